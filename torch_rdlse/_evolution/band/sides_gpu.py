"""Which sides of the contour are near, as a byte a pixel: bit 0 for inside, and bit 1 for outside.

In torch that takes a float for each, since CUDA pools no bytes.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._runtime import gpu
from ..._runtime.memory import three

OUTSIDE, BOTH = 2, 3


@gpu.kernel
def _dilate_bits(
    source: tl.tensor,
    within: tl.tensor,
    target: tl.tensor,
    count: tl.int64,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    planes: tl.int32,
    rows: tl.int32,
    columns: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """The bits that are set within so many planes, rows and columns, and in ``within`` if given."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line, exists = index // width, index < count
    z, y, x = (
        (line // height % depth).to(tl.int32),
        (line % height).to(tl.int32),
        (index % width).to(tl.int32),
    )
    bits = tl.zeros([BLOCK], tl.uint8)
    for k in range(-planes, planes + 1):
        for j in range(-rows, rows + 1):
            row = source + index + (tl.cast(k, tl.int64) * height + j) * width
            inside = exists & (z + k >= 0) & (z + k < depth) & (y + j >= 0) & (y + j < height)
            for i in range(-columns, columns + 1):
                bits |= tl.load(row + i, inside & (x + i >= 0) & (x + i < width), 0)
    if within is not None:
        bits &= tl.load(within + index, exists)
    tl.store(target + index, bits, exists)


def _bits_of(phi: Tensor) -> Tensor:
    return OUTSIDE - (phi > 0).contiguous().view(torch.uint8)


def _dilated(bits: Tensor, radii: Sequence[int], within: Tensor | None = None) -> Tensor:
    result, programs = torch.empty_like(bits), triton.cdiv(bits.numel(), gpu.THREADS)
    sizes = bits.numel(), *three(bits.shape[2:], 1), *three(radii, 0)
    gpu.launch(_dilate_bits, programs, bits, bits, within, result, *sizes, gpu.THREADS)
    return result


def has_both_sides(phi: Tensor, radii: Sequence[int]) -> Tensor:
    """``pixels.has_both_sides``."""
    bits = _bits_of(phi)
    if len(radii) == 3:  # a cube is large, so its first axis goes alone
        bits, radii = _dilated(bits, [radii[0], 0, 0]), [0, *radii[1:]]
    return _dilated(bits, radii) == BOTH


def reached(before: Tensor, after: Tensor, steps: int, new_holes: bool) -> Tensor:
    """``front.reached``."""
    bits, won = _bits_of(before), _bits_of(after)
    bits = bits | OUTSIDE if new_holes else bits
    for _ in range(steps):
        bits = _dilated(bits, [1] * (before.ndim - 2), won)
    return bits > 0
