"""A layer of the network in one launch, for inference: links, messages and both products.

The channels come in three tiles of 16, which are the shares of the links.
"""

import triton
import triton.language as tl
from torch import Tensor

from ...._runtime import gpu
from ..constants import LEARNED
from ..messages import KINDS
from ..network import Layer

_PIXELS = 32
TILE = tl.constexpr(16)
COLOUR, ALONG = (tl.constexpr(KINDS.index(kind)) for kind in ("colour", "along"))
SHARPNESS, FLOOR = map(tl.constexpr, (LEARNED.along_sharpness, LEARNED.link_floor))


@triton.jit
def _product(
    x: tl.tensor,
    weight: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    total: tl.tensor,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """``total`` plus ``x`` times a tile of a linear layer's weight, in full float32."""
    column, row = outputs + tl.arange(0, TILE)[None, :], inputs + tl.arange(0, TILE)[:, None]
    tile = tl.load(weight + column * WIDTH + row, (column < WIDTH) & (row < WIDTH), 0.0)
    return tl.dot(x, tile, total, input_precision="ieee")


@triton.jit
def _bias(
    bias: tl.tensor, first: tl.tensor, WIDTH: tl.constexpr, PIXELS: tl.constexpr
) -> tl.tensor:
    channel = first + tl.arange(0, TILE)[None, :]
    return tl.load(bias + channel, channel < WIDTH, 0.0) + tl.zeros([PIXELS, TILE], tl.float32)


@gpu.kernel
def _layer(
    state: tl.tensor,
    affinity: tl.tensor,
    rise: tl.tensor,
    linked: tl.tensor,
    bias: tl.tensor,
    own: tl.tensor,
    of_messages: tl.tensor,
    update: tl.tensor,
    result: tl.tensor,
    count: tl.int64,
    kinds: tl.int32,
    around: tl.int32,
    WIDTH: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """``kinds`` has two bits for each tile's kind of link."""
    count = tl.cast(count, tl.int64)
    # Threads beyond the last pixel repeat its work, so that no access needs a mask for them.
    pixel = tl.minimum(
        tl.program_id(0).to(tl.int64) * PIXELS + tl.arange(0, PIXELS)[:, None], count - 1
    )
    a, b, c = (
        _bias(bias, 0, WIDTH, PIXELS),
        _bias(bias, TILE, WIDTH, PIXELS),
        _bias(bias, 2 * TILE, WIDTH, PIXELS),
    )
    for share in range(3):
        first, kind = share * TILE, (kinds >> 2 * share) & 3
        channel = first + tl.arange(0, TILE)[None, :]
        sums, total = tl.zeros([PIXELS, TILE], tl.float32), tl.full([PIXELS, 1], FLOOR, tl.float32)
        for n in range(around):
            link = n * count + pixel
            number, slope = tl.load(linked + link).to(tl.int64), tl.load(rise + link)
            weight = tl.where(kind == ALONG, 1 / (1 + SHARPNESS * slope * slope), slope)
            weight = tl.where(
                number > 0, tl.where(kind == COLOUR, tl.load(affinity + link), weight), 0.0
            )
            other = tl.load(
                state + (number - 1) * WIDTH + channel, (number > 0) & (channel < WIDTH), 0.0
            )
            sums, total = sums + weight * other, total + tl.abs(weight)
        x, messages = tl.load(state + pixel * WIDTH + channel, channel < WIDTH, 0.0), sums / total
        a = _product(messages, of_messages, first, 0, _product(x, own, first, 0, a, WIDTH), WIDTH)
        b = _product(
            messages, of_messages, first, TILE, _product(x, own, first, TILE, b, WIDTH), WIDTH
        )
        c = _product(
            messages,
            of_messages,
            first,
            2 * TILE,
            _product(x, own, first, 2 * TILE, c, WIDTH),
            WIDTH,
        )
    a, b, c = a * tl.sigmoid(a), b * tl.sigmoid(b), c * tl.sigmoid(c)
    for share in range(3):
        first = share * TILE
        channel = first + tl.arange(0, TILE)[None, :]
        x = tl.load(state + pixel * WIDTH + channel, channel < WIDTH, 0.0)
        x = _product(b, update, TILE, first, _product(a, update, 0, first, x, WIDTH), WIDTH)
        x = _product(c, update, 2 * TILE, first, x, WIDTH)
        tl.store(result + pixel * WIDTH + channel, x, channel < WIDTH)


def updated(
    kinds: tuple[str, ...],
    affinity: Tensor,
    rise: Tensor,
    linked: Tensor,
    layer: Layer,
    state: Tensor,
) -> Tensor:
    """``network.updated``, from one ring's ``(R, P)`` fields of ``Rings``."""
    (count, width), result = state.shape, state.new_empty(state.shape)
    code = sum(KINDS.index(kinds[k % len(kinds)]) << 2 * k for k in range(3))
    tensors = (x.contiguous() for x in (state, affinity, rise, linked, *layer, result))
    sizes = count, code, len(linked), width, _PIXELS
    gpu.launch(_layer, triton.cdiv(count, _PIXELS), state, *tensors, *sizes)
    return result
