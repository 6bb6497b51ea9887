"""Weighted sums of the neighbours' states: ``messages.gathered_sums`` with no copy of those."""

import triton
import triton.language as tl
from torch import Tensor

from ...._runtime import gpu

_PIXELS = 8


@gpu.kernel
def _aggregate(
    state: tl.tensor,
    neighbours: tl.tensor,
    weights: tl.tensor,
    sums: tl.tensor,
    count: tl.int64,
    AROUND: tl.constexpr,
    WIDTH: tl.constexpr,
    SHARES: tl.constexpr,
    PIXELS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    pixel = tl.program_id(0).to(tl.int64) * PIXELS + tl.arange(0, PIXELS)[:, None]
    channel = tl.arange(0, CHANNELS)[None, :]
    inside, share = (pixel < count) & (channel < WIDTH), channel // (WIDTH // SHARES)
    total = tl.zeros([PIXELS, CHANNELS], state.dtype.element_ty)
    for n in range(AROUND):
        other = tl.load(neighbours + pixel * AROUND + n, pixel < count, 0).to(tl.int64)
        weight = tl.load(weights + (pixel * SHARES + share) * AROUND + n, inside, 0.0)
        total += weight * tl.load(state + other * WIDTH + channel, inside, 0.0)
    tl.store(sums + pixel * WIDTH + channel, total, inside)


def aggregate(state: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    (count, width), sums = state.shape, state.new_empty(state.shape)
    tensors = (x.contiguous() for x in (state, neighbours, weights, sums))
    sizes = weights.shape[2], width, weights.shape[1], _PIXELS, triton.next_power_of_2(width)
    gpu.launch(_aggregate, triton.cdiv(count, _PIXELS), state, *tensors, count, *sizes)
    return sums
