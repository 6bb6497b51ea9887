"""``crumbs.first_places`` with no table of each pixel's neighbours."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._runtime import gpu
from .._runtime.memory import three


@gpu.kernel
def _lowest_linked(
    joined: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    count: tl.int32,
    area: tl.int32,
    width: tl.int32,
    FACES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``joined`` has a bit for each face, set where the pixel across it is of its part."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    faces, lowest = (
        tl.load(joined + index, index < count, 0),
        tl.load(source + index, index < count),
    )
    for face in tl.static_range(FACES):
        stride = area if face < 2 else (1 if face >= FACES - 2 else width)
        other = source + index + (2 * (face % 2) - 1) * stride
        lowest = tl.minimum(lowest, tl.load(other, (faces >> face) & 1 != 0, count))
    tl.store(target + index, lowest, index < count)


def first_places(places: Tensor, linked: Tensor, steps: int) -> Tensor:
    firsts, faces, (_, height, width) = (
        places.flatten(),
        len(linked) - 1,
        three(places.shape[2:], 1),
    )
    shifts = torch.arange(faces, dtype=torch.uint8, device=linked.device)[:, None]
    joined = ((linked[1:] != firsts).view(torch.uint8) << shifts).sum(0, dtype=torch.uint8)
    sizes, programs = (
        (len(firsts), height * width, width, faces),
        triton.cdiv(len(firsts), gpu.THREADS),
    )
    for _ in range(steps):
        source, firsts = firsts, torch.empty_like(firsts)
        gpu.launch(_lowest_linked, programs, joined, joined, source, firsts, *sizes, gpu.THREADS)
    return firsts
