"""Ring means, forces and features of eight pixels, from their neighbours' gathered values.

These are ``rings.py`` and ``densities.py`` of the folder above, with sums that stay in the cache.
"""

from typing import Any

from ...._runtime.kernels import f32, helper, in_float32
from ...._runtime.lanes import WIDE, address, decay, lanes, load_wide, log, maximum, store, tanh
from ..constants import LEARNED
from ..levels import COLOURS, EDGE, ENERGY, TEXTURE, VALID

_LEARNED = in_float32(LEARNED)
_SPREAD_FLOOR = f32(10 * LEARNED.variance_floor)
# What is worked out for each neighbour. Each of these, like each field of the image, is a row with
# an entry for every neighbour; there are ``count`` of them, with the pixel itself last.
SIDE, START, OUTLINED, _BRIGHTNESS, _HUE, WIDE_KERNEL, UNSHADED, AFFINITY = range(8)
ROWS = 8
# The means of each ring. The kernels have three each, and each colour three after all of those.
_COUNT, _DISTANCE, SIDES, STARTS, EDGES, EDGE_SIDES, OUTLINE, OUTLINE_EDGE = range(8)
DENSITIES, VOTES, START_VOTES, MEANS = 8, 11, 14, 17


@helper
def _decay_all(values: Any, count: int) -> None:
    for n in range(0, count, WIDE):
        store(address(values, n), decay(load_wide(address(values, n)), _LEARNED.min_exponent))


@helper
def _sides(work: Any, count: int) -> None:
    """``SIDE`` comes as φ."""
    for n in range(0, count, WIDE):
        side, start = address(work, SIDE * count + n), load_wide(address(work, START * count + n))
        far = 1.0 + _LEARNED.outline_sharpness * start * start
        store(side, tanh(0.5 * load_wide(side)))
        store(address(work, OUTLINED * count + n), 1.0 / (far * far))


@helper
def _plain_sums(image: Any, work: Any, count: int, first: int, end: int, sums: Any) -> None:
    valids = sides = starts = edges = edge_sides = outline = outline_edge = lanes(0)
    for n in range(first, end):
        valid, edge = image[VALID * count + n], image[EDGE * count + n]
        sided, outlined = valid * work[SIDE * count + n], valid * work[OUTLINED * count + n]
        valids, sides, outline = valids + valid, sides + sided, outline + outlined
        starts, edges = starts + valid * work[START * count + n], edges + valid * edge
        edge_sides, outline_edge = edge_sides + sided * edge, outline_edge + outlined * edge
        work[_BRIGHTNESS * count + n] = work[_HUE * count + n] = lanes(0)
    sums[_COUNT], sums[SIDES], sums[STARTS] = valids + _LEARNED.count_floor, sides, starts
    sums[EDGES], sums[EDGE_SIDES] = edges, edge_sides
    sums[OUTLINE], sums[OUTLINE_EDGE] = outline, outline_edge


@helper
def _gap_sums(
    values: Any, own: Any, valid: Any, work: Any, count: int, ring: Any, squares: Any
) -> Any:
    """The sums of a gap, plainly, by side and by outline, and of its square, which is also kept."""
    plain = sided = outlined = squared = lanes(0)
    for n in range(ring[0], ring[1]):
        gap = values[n] - own
        counted = valid[n] * gap
        plain, squared, squares[n] = (
            plain + counted,
            squared + counted * gap,
            squares[n] + gap * gap,
        )
        sided += counted * work[SIDE * count + n]
        outlined += counted * work[OUTLINED * count + n]
    return plain, sided, outlined, squared


@helper
def _kernel_sums(valid: Any, work: Any, count: int, first: int, end: int, sums: Any) -> None:
    wides = narrows = others = (lanes(0), lanes(0), lanes(0))
    for n in range(first, end):
        wide, side, start = (
            work[WIDE_KERNEL * count + n],
            work[SIDE * count + n],
            work[START * count + n],
        )
        wides = _voted(wides, valid[n] * wide, side, start)
        narrows = _voted(narrows, valid[n] * wide * (wide * wide) * (wide * wide), side, start)
        others = _voted(others, valid[n] * work[UNSHADED * count + n], side, start)
    for k in range(3):
        field = address(sums, DENSITIES + 3 * k)
        field[0], field[1], field[2] = wides[k], narrows[k], others[k]


@helper
def _voted(sums: Any, weight: Any, side: Any, start: Any) -> Any:
    return sums[0] + weight, sums[1] + weight * side, sums[2] + weight * start


@helper
def ring_means(image: Any, work: Any, sizes: Any, means: Any) -> tuple[Any, Any, Any]:
    """Fill the ``means``, and return the typical distance, hue and log energy."""
    count, rings, around, colours = sizes
    width, own, valid = MEANS + 3 * colours, rings * around, address(image, VALID * count)
    brightness, hue = address(work, _BRIGHTNESS * count), address(work, _HUE * count)
    texture, energy = address(image, TEXTURE * count), address(image, ENERGY * count)
    _sides(work, count)
    total = spread = hues = grain = edges = lanes(0)
    for ring in range(rings):
        sums, span, distance = (
            address(means, ring * width),
            (ring * around, (ring + 1) * around),
            lanes(0),
        )
        _plain_sums(image, work, count, span[0], span[1], sums)
        for colour in range(colours):
            values, out = (
                address(image, (COLOURS + colour) * count),
                address(sums, MEANS + 3 * colour),
            )
            found = _gap_sums(
                values, values[own], valid, work, count, span, hue if colour else brightness
            )
            out[0], out[1], out[2] = found[:3]
            distance, hues = distance + found[3], hues + found[3] * f32(colour > 0)
        for n in range(span[0], span[1]):
            gap = texture[n] - texture[own]
            grain += valid[n] * gap * gap
        sums[_DISTANCE] = distance
        total, spread, edges = total + sums[_COUNT], spread + distance, edges + sums[EDGES]

    spread, hues = spread / total + _SPREAD_FLOOR, hues / total
    by_colour, by_shading = -_LEARNED.wide_rate / spread, -_LEARNED.shading_rate / spread
    by_hue = -_LEARNED.hue_rate / (hues + _LEARNED.hue_floor * spread)
    by_grain = -1.0 / (grain / total + _LEARNED.texture_floor)
    for n in range(own):
        gap, work[WIDE_KERNEL * count + n] = (
            texture[n] - texture[own],
            (brightness[n] + hue[n]) * by_colour,
        )
        work[UNSHADED * count + n] = (
            hue[n] * by_hue + gap * gap * by_grain + brightness[n] * by_shading
        )
    for n in range(_LEARNED.linked_rings * around):
        exponent = (brightness[n] + hue[n]) / (energy[n] + energy[own])
        work[AFFINITY * count + n] = -_LEARNED.affinity_rate * exponent
    for row in (WIDE_KERNEL, UNSHADED, AFFINITY):
        _decay_all(
            address(work, row * count), _LEARNED.linked_rings * around if row == AFFINITY else own
        )
    for ring in range(rings):
        sums = address(means, ring * width)
        _kernel_sums(valid, work, count, ring * around, (ring + 1) * around, sums)
        share = 1.0 / sums[_COUNT]
        for k in range(width):
            sums[k] *= share
    return spread, hues, edges / total


@helper
def ring_sum(means: Any, width: int, field: int, first: int, end: int) -> Any:
    total = lanes(0)
    for ring in range(first, end):
        total += means[ring * width + field]
    return total


@helper
def two_means_sums(means: Any, width: int, rings: int, first: int, end: int) -> Any:
    share = f32(1 / (end - first))
    side = ring_sum(means, width, SIDES, first, end) * share
    variance, balance = ring_sum(means, width, _DISTANCE, first, end) * share, 1.02 - side * side
    power, place, past = lanes(0), lanes(0), lanes(0)
    for field in range(MEANS, width, 3):
        gap = ring_sum(means, width, field, first, end) * share
        half = (ring_sum(means, width, field + 1, first, end) * share - side * gap) / balance
        power, variance = power + half * half, variance - gap * gap
        place += (gap - side * half) * half
        past += ring_sum(means, width, field + 2, 0, rings) * half
    return side, balance, power, maximum(variance, 0.0) + _LEARNED.variance_floor, place, past


@helper
def _two_means(means: Any, width: int, rings: int, first: int, end: int) -> tuple[Any, Any, Any]:
    """The place and the clarity of ``densities._two_means``, and how far past the outline it is."""
    _, balance, power, variance, place, past = two_means_sums(means, width, rings, first, end)
    scale = 1.0 / (power + 0.05 / 4 * variance)
    return place * scale, power * balance / variance, past * scale


@helper
def forces_and_features(
    means: Any, width: int, rings: int, typical: Any, own: Any, votes: int, out: Any
) -> int:
    """Write the forces and the features, with so many kernels' start ``votes``, and count them."""
    (spread, hue, edge), (own_edge, own_texture, own_side, own_start) = typical, own
    features = address(out, _LEARNED.forces)
    for k in range(3):
        densities = ring_sum(means, width, DENSITIES + k, 1, rings)
        out[k] = ring_sum(means, width, VOTES + k, 1, rings) / (densities + 0.01)
    past = lanes(0)
    for k in range(2):
        place, clarity, past = _two_means(means, width, rings, k, 2 + 2 * k)
        out[3 + 2 * k], out[4 + 2 * k] = tanh(-1.0 * place), tanh(-4.0 * place)
        features[6 * rings + k] = 2.0 * clarity
    outline = ring_sum(means, width, OUTLINE, 0, rings)
    out[7] = tanh(-2.0 * past / (outline + 1e-3))

    by_ring, single = address(features, 6 * rings + 2), address(features, 10 * rings + 2)
    for ring in range(rings):
        sums = address(means, ring * width)
        for k in range(3):
            density = sums[DENSITIES + k]
            features[2 * k * rings + ring] = sums[VOTES + k] / (density + 0.02)
            features[(2 * k + 1) * rings + ring] = 2.0 * density - 1.0
            if k < votes:
                single[8 + k * rings + ring] = 0.25 * sums[START_VOTES + k] / (density + 0.02)
        by_ring[ring], by_ring[rings + ring] = sums[SIDES], 0.25 * sums[STARTS]
        by_ring[2 * rings + ring] = 0.5 * (sums[EDGES] - edge)
        by_ring[3 * rings + ring] = sums[EDGE_SIDES] - sums[EDGES] * sums[SIDES]
    single[0], single[1], single[2] = own_side, 0.25 * own_start, 0.5 * (own_edge - edge)
    single[3] = (ring_sum(means, width, OUTLINE_EDGE, 0, rings) - edge * outline) / (outline + 1e-3)
    single[4], single[5] = 0.5 * (own_texture - own_edge), 0.5 * (log(spread) - edge) - 1.0
    single[6], single[7] = log(spread) / 3.0, log(hue / spread + 1e-3) / 3.0 + 1.0
    return _LEARNED.forces + (10 + votes) * rings + 10
