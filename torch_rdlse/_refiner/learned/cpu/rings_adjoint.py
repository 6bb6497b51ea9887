"""The backward pass of ``rings.py``: from the features' gradients to those of φ and φ₀ around.

The image has none. A name that begins with ``of_`` is a gradient.
"""

from typing import Any

from ...._runtime.kernels import f32, helper, in_float32
from ...._runtime.lanes import address, lanes
from ..constants import LEARNED
from ..levels import COLOURS, EDGE, VALID
from .rings import (
    DENSITIES,
    EDGE_SIDES,
    EDGES,
    MEANS,
    OUTLINE,
    OUTLINE_EDGE,
    OUTLINED,
    SIDE,
    SIDES,
    START,
    START_VOTES,
    STARTS,
    UNSHADED,
    VOTES,
    WIDE_KERNEL,
    ring_sum,
    two_means_sums,
)

_LEARNED = in_float32(LEARNED)


@helper
def _add(of_means: Any, width: int, field: int, first: int, end: int, value: Any) -> None:
    for ring in range(first, end):
        of_means[ring * width + field] += value


@helper
def _two_means(means: Any, width: int, rings: int, span: Any, grads: Any, of_means: Any) -> Any:
    """The ``grads`` are those of the three results. It returns the last result."""
    (first, end), (of_place, of_clarity, of_past) = span, grads
    side, balance, power, variance, place, past = two_means_sums(means, width, rings, first, end)
    share, scale = f32(1 / (end - first)), 1.0 / (power + 0.05 / 4 * variance)
    of_power = of_clarity * balance / variance - (of_place * place + of_past * past) * scale * scale
    of_balance, of_side = of_clarity * power / variance, lanes(0)
    for field in range(MEANS, width, 3):
        gap = ring_sum(means, width, field, first, end) * share
        half = (ring_sum(means, width, field + 1, first, end) * share - side * gap) / balance
        outlined = ring_sum(means, width, field + 2, 0, rings)
        through_sums = of_place * (gap - 2.0 * side * half) + of_past * outlined
        of_moment = (2.0 * half * of_power + scale * through_sums) / balance
        of_side -= of_place * scale * half * half + of_moment * gap
        of_balance -= of_moment * half
        _add(of_means, width, field + 1, first, end, of_moment * share)
        _add(of_means, width, field + 2, 0, rings, of_past * scale * half)
    _add(of_means, width, SIDES, first, end, (of_side - 2.0 * side * of_balance) * share)
    return past * scale


@helper
def to_means(
    means: Any, width: int, rings: int, edge: Any, votes: int, found: Any, grads: Any, of_means: Any
) -> None:
    """From the ``grads`` of what ``forces_and_features`` has ``found``. ``edge`` is typical."""
    of_features = address(grads, _LEARNED.forces)
    by_ring, single = address(of_features, 6 * rings + 2), address(of_features, 10 * rings + 2)
    for ring in range(rings):
        sums, out = address(means, ring * width), address(of_means, ring * width)
        for field in range(width):
            out[field] = lanes(0)
        for k in range(3):
            scale = 1.0 / (sums[DENSITIES + k] + 0.02)
            out[VOTES + k] = of_features[2 * k * rings + ring] * scale
            if k < votes:
                out[START_VOTES + k] = 0.25 * single[8 + k * rings + ring] * scale
        out[STARTS], out[EDGE_SIDES] = 0.25 * by_ring[rings + ring], by_ring[3 * rings + ring]
        out[SIDES] = by_ring[ring] - sums[EDGES] * out[EDGE_SIDES]
    for k in range(3):
        densities = ring_sum(means, width, DENSITIES + k, 1, rings)
        _add(of_means, width, VOTES + k, 1, rings, grads[k] / (densities + 0.01))

    by_outline = 1.0 / (ring_sum(means, width, OUTLINE, 0, rings) + 1e-3)
    of_past, past = -2.0 * grads[7] * (1.0 - found[7] * found[7]) * by_outline, lanes(0)
    for k in range(2):
        soft, sharp = found[3 + 2 * k], found[4 + 2 * k]
        of_place = grads[3 + 2 * k] * (soft * soft - 1.0)
        of_place += 4.0 * grads[4 + 2 * k] * (sharp * sharp - 1.0)
        own = of_place, 2.0 * of_features[6 * rings + k], f32(k) * of_past
        past = _two_means(means, width, rings, (k, 2 + 2 * k), own, of_means)
    on_outline = edge + found[_LEARNED.forces + 10 * rings + 5]
    _add(of_means, width, OUTLINE_EDGE, 0, rings, single[3] * by_outline)
    of_outline = (single[3] * on_outline + of_past * past) * by_outline
    _add(of_means, width, OUTLINE, 0, rings, 0.0 - of_outline)


@helper
def to_neighbours(
    image: Any, work: Any, sizes: Any, of_means: Any, of_sides: Any, of_starts: Any
) -> None:
    """Of each neighbour's side and φ₀, from the gradients of what ``ring_means`` has filled."""
    count, rings, around, colours = sizes
    valid, own = address(image, VALID * count), rings * around
    for ring in range(rings):
        grads, counted = (
            address(of_means, ring * (MEANS + 3 * colours)),
            lanes(_LEARNED.count_floor),
        )
        for n in range(ring * around, (ring + 1) * around):
            counted += valid[n]
        share = 1.0 / counted
        for n in range(ring * around, (ring + 1) * around):
            edge, wide = image[EDGE * count + n], work[WIDE_KERNEL * count + n]
            kernels = wide, wide * (wide * wide) * (wide * wide), work[UNSHADED * count + n]
            of_side, of_start = grads[SIDES] + edge * grads[EDGE_SIDES], grads[STARTS]
            of_outlined = grads[OUTLINE] + edge * grads[OUTLINE_EDGE]
            for k in range(3):
                of_side += kernels[k] * grads[VOTES + k]
                of_start += kernels[k] * grads[START_VOTES + k]
            for colour in range(colours):
                values = address(image, (COLOURS + colour) * count)
                of_side += (values[n] - values[own]) * grads[MEANS + 3 * colour + 1]
                of_outlined += (values[n] - values[own]) * grads[MEANS + 3 * colour + 2]
            steep = _LEARNED.outline_sharpness * work[START * count + n]
            far = 1.0 + steep * work[START * count + n]
            of_start -= 4.0 * of_outlined * steep * work[OUTLINED * count + n] / far
            of_sides[n], of_starts[n] = valid[n] * share * of_side, valid[n] * share * of_start


@helper
def to_phi(work: Any, count: int, own: int, of_sides: Any) -> None:
    """In place. A side is tanh(φ / 2)."""
    for n in range(own + 1):
        of_sides[n] *= 0.5 - 0.5 * work[SIDE * count + n] * work[SIDE * count + n]
