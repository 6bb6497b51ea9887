"""The forces and features of ``densities.py`` in one launch, for inference."""

import triton
import triton.language as tl
from torch import Tensor

from ...._runtime import gpu
from .. import rings as definition
from ..constants import LEARNED, Design
from ..rings import Rings

PLAIN, SIDED, STARTED, OUTLINED = map(
    tl.constexpr, (definition.PLAIN, definition.SIDED, definition.STARTED, definition.OUTLINED)
)
ONE, EDGES = map(tl.constexpr, (definition.ONE, definition.EDGES))
KERNELS, GAPS = map(tl.constexpr, (definition.KERNELS.start, definition.GAPS.start))
FORCES, FLOOR = map(tl.constexpr, (LEARNED.forces, LEARNED.variance_floor))


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    return 2 * tl.sigmoid(2 * x) - 1


@triton.jit
def _sum(
    means: tl.tuple, how: tl.tensor, what: tl.tensor, first: tl.constexpr, end: tl.constexpr
) -> tl.tensor:
    """Over some rings. ``means`` is their address, and the steps of its three axes."""
    place = means[0] + how * means[1] + what * means[2]
    total = tl.load(place + first * means[3])
    for ring in tl.static_range(first + 1, end):
        total += tl.load(place + ring * means[3])
    return total


@triton.jit
def _two_means(
    means: tl.tuple,
    distance: tl.tensor,
    colours: tl.tensor,
    FIRST: tl.constexpr,
    END: tl.constexpr,
    RINGS: tl.constexpr,
) -> tl.tuple:
    """The place and the clarity, and how far past the outline the pixel is."""
    side = _sum(means, SIDED, ONE, FIRST, END) / (END - FIRST)
    variance = _sum((distance, 0, 0, means[3]), 0, 0, FIRST, END) / (END - FIRST)
    balance, power = 1.02 - side * side, tl.zeros_like(side)
    place, past = power, power
    for field in range(GAPS, GAPS + colours):
        gap = _sum(means, PLAIN, field, FIRST, END) / (END - FIRST)
        half = (_sum(means, SIDED, field, FIRST, END) / (END - FIRST) - side * gap) / balance
        power, variance = power + half * half, variance - gap * gap
        place += (gap - side * half) * half
        past += _sum(means, OUTLINED, field, 0, RINGS) * half
    variance = tl.maximum(variance, 0.0) + FLOOR
    scale = 1 / (power + 0.05 / 4 * variance)
    return place * scale, power * balance / variance, past * scale


@gpu.kernel
def _inputs(
    averages: tl.tensor,
    weight: tl.tensor,
    distance: tl.tensor,
    spreads: tl.tensor,
    own_image: tl.tensor,
    own_side: tl.tensor,
    own_start: tl.tensor,
    result: tl.tensor,
    count: tl.int64,
    colours: tl.int32,
    RINGS: tl.constexpr,
    VOTES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    count = tl.cast(count, tl.int64)
    pixel = tl.minimum(tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK), count - 1)
    means = (averages + pixel, (GAPS + colours) * RINGS * count, RINGS * count, count)
    forces, features = result + pixel, result + pixel + FORCES * count
    by_ring, single = features + (6 * RINGS + 2) * count, features + (10 * RINGS + 2) * count

    for k in tl.static_range(3):
        votes, densities = (
            _sum(means, SIDED, KERNELS + k, 1, RINGS),
            _sum(means, PLAIN, KERNELS + k, 1, RINGS),
        )
        tl.store(forces + k * count, votes / (densities + 0.01))
    for k in tl.static_range(2):
        place, clarity, past = _two_means(means, distance + pixel, colours, k, 2 + 2 * k, RINGS)
        tl.store(forces + (3 + 2 * k) * count, _tanh(-place))
        tl.store(forces + (4 + 2 * k) * count, _tanh(-4 * place))
        tl.store(features + (6 * RINGS + k) * count, 2 * clarity)
    outline = _sum(means, OUTLINED, ONE, 0, RINGS)
    tl.store(forces + 7 * count, _tanh(-2 * past / (outline + 1e-3)))

    typical = tl.zeros_like(outline)
    for ring in tl.static_range(RINGS):
        typical += _sum(means, PLAIN, EDGES, ring, ring + 1) * tl.load(
            weight + ring * count + pixel
        )
    for ring in range(RINGS):
        own = (means[0] + ring * count, means[1], means[2], count)
        for k in tl.static_range(3):
            density = _sum(own, PLAIN, KERNELS + k, 0, 1)
            tl.store(
                features + (2 * k * RINGS + ring) * count,
                _sum(own, SIDED, KERNELS + k, 0, 1) / (density + 0.02),
            )
            tl.store(features + ((2 * k + 1) * RINGS + ring) * count, 2 * density - 1)
            if k < VOTES:
                vote = _sum(own, STARTED, KERNELS + k, 0, 1) / (density + 0.02)
                tl.store(single + (8 + k * RINGS + ring) * count, vote / 4)
        side, edge = _sum(own, SIDED, ONE, 0, 1), _sum(own, PLAIN, EDGES, 0, 1)
        start, placed = _sum(own, STARTED, ONE, 0, 1), _sum(own, SIDED, EDGES, 0, 1) - edge * side
        found = (side, start / 4, (edge - typical) / 2, placed)
        for k in tl.static_range(4):
            tl.store(by_ring + (k * RINGS + ring) * count, found[k])

    own_edge, own_texture = tl.load(own_image + pixel), tl.load(own_image + count + pixel)
    spread = tl.load(spreads + pixel) + 10 * FLOOR
    singles = (
        tl.load(own_side + pixel),
        tl.load(own_start + pixel) / 4,
        (own_edge - typical) / 2,
        (_sum(means, OUTLINED, EDGES, 0, RINGS) - typical * outline) / (outline + 1e-3),
        (own_texture - own_edge) / 2,
        (tl.log(spread) - typical) / 2 - 1,
        tl.log(spread) / 3,
        tl.log(tl.load(spreads + count + pixel) / spread + 1e-3) / 3 + 1,
    )
    for k in tl.static_range(8):
        tl.store(single + k * count, singles[k])


def inputs_of(rings: Rings, design: Design) -> Tensor:
    """``(F, P)``: the forces, and then the features as the network reads them."""
    _, values, count, pixels = rings.means.shape
    result = rings.means.new_empty(design.inputs - design.context - design.carried, pixels)
    tensors = (x.contiguous() for x in (*rings[:-3], result))
    sizes = pixels, values - definition.GAPS.start, count, design.start_votes, gpu.THREADS
    gpu.launch(_inputs, triton.cdiv(pixels, gpu.THREADS), result, *tensors, *sizes)
    return result
