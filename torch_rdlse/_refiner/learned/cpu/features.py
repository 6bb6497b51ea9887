"""Node features, links and the network's first layer, from the image's table and φ."""

from typing import Any

from ...._runtime.kernels import f32, helper, in_float32, kernel
from ...._runtime.lanes import (
    LANES,
    WIDE,
    absolute,
    address,
    as_floats,
    as_lanes,
    eight,
    gather,
    gather_fields,
    lanes,
    load,
    maximum,
    minimum,
    stack,
    store_within,
)
from ..constants import LEARNED
from ..levels import COLOURS, EDGE, TEXTURE, VALID
from .network import SHARES, TILE, WIDTH, activate, product
from .rings import AFFINITY, MEANS, ROWS, SIDE, START, forces_and_features, ring_means

_LEARNED = in_float32(LEARNED)
IN_PHI, IN_TABLE, IN_COARSER, IN_BLOCKS, IN_SCALE = range(5)  # the rows of ``places``
KINDS = ("colour", "along", "across")
_COLOUR, _ALONG = range(2)


@helper
def _moved(places: Any, offset: int, size: int, spare: Any) -> Any:
    """Eight places, kept within a field. Past a border, no neighbour is valid anyway."""
    for lane in range(LANES):
        spare[lane] = min(max(places[lane] + offset, 0), size - 1)
    return eight(spare)


@helper
def _gather_all(values: Any, places: Any, offsets: Any, reach: int, spare: Any, out: Any) -> None:
    """A field at each offset, up to ``reach``, from eight rising places."""
    if places[0] >= reach and places[LANES - 1] + reach < len(values):
        for n in range(len(offsets)):
            out[n] = gather(address(values, offsets[n]), places)
    else:
        for n in range(len(offsets)):
            out[n] = gather(address(values, 0), _moved(places, offsets[n], len(values), spare))


@helper
def _weigh_links(
    work: Any, count: int, span: Any, own: int, present: Any, kinds: Any, out: Any
) -> None:
    """``links_of``, for the neighbours of one ring."""
    for share in range(SHARES):
        total, kind = lanes(_LEARNED.link_floor), kinds[share]
        for n in range(span[0], span[1]):
            weight = work[SIDE * count + n] - work[SIDE * count + own]
            if kind == _COLOUR:
                weight = work[AFFINITY * count + n]
            elif kind == _ALONG:
                weight = 1.0 / (1.0 + _LEARNED.along_sharpness * weight * weight)
            out[(n - span[0]) * SHARES + share] = present[n] * weight
            total += absolute(present[n] * weight)
        scale = 1.0 / total
        for n in range(span[1] - span[0]):
            out[n * SHARES + share] *= scale


@kernel
def extract(
    table: Any,
    phi: Any,
    start: Any,
    numbers: Any,
    places: Any,
    offsets: Any,
    sizes: Any,
    kinds: Any,
    bias: Any,
    context: Any,
    coarser: Any,
    carried: Any,
    to_state: Any,
    states: Any,
    features: Any,
    neighbours: Any,
    weights: Any,
    lo: int,
    hi: int,
) -> None:
    """For tiles of the pixels whose ``numbers`` lie in a range.

    ``features`` takes as many of the inputs as it has room for. If there are no ``states``, the
    weights of a link are its affinity and its rise, as in ``Rings``.
    """
    colours, votes, span, rings = sizes[0], sizes[1], (sizes[2] + 1, sizes[3]), sizes[4]
    own, linked, zero = offsets.shape[1] - 1, _LEARNED.linked_rings, lanes(0)
    around, count, depth = own // rings, -(-(own + 1) // WIDE) * WIDE, to_state.shape[1] - 1
    fields = -(-(COLOURS + colours) // 4) * 4
    image, work = stack(fields * count, zero), stack(ROWS * count, zero)
    means, present = stack(rings * (MEANS + 3 * colours), zero), stack(count, zero)
    tile, spare = stack(TILE // LANES * depth, zero), stack(LANES, 0)
    around_phi, around_links, reach = offsets[1], offsets[1, : linked * around], offsets[1].max()
    number_bits = numbers.view(f32)
    for k in range(ROWS * count):
        work[k] = zero
    for block in range(lo * TILE // LANES, hi * TILE // LANES):
        first, inputs = block * LANES, address(tile, block % (TILE // LANES) * depth)
        in_phi = eight(address(places, IN_PHI * places.shape[1] + first))
        in_table = eight(address(places, IN_TABLE * places.shape[1] + first))
        for field in range(0, fields, 4):
            for n in range(own + 1):
                row = address(table, offsets[0, n] + field)
                gather_fields(address(image, field * count + n), count, row, in_table)
        _gather_all(phi, in_phi, around_phi, reach, spare, address(work, SIDE * count))
        _gather_all(start, in_phi, around_phi, reach, spare, address(work, START * count))
        _gather_all(number_bits, in_phi, around_links, reach, spare, present)
        for ring in range(linked):
            target = address(neighbours, (ring * neighbours.shape[1] + block) * around * LANES)
            for n in range(ring * around, (ring + 1) * around):
                present[n] = store_within(target, present[n], span, image[VALID * count + n])
                target = address(target, LANES)
        own_phi = work[SIDE * count + own]
        typical = ring_means(image, work, (count, rings, around, colours), means)
        here = (
            image[EDGE * count + own],
            image[TEXTURE * count + own],
            work[SIDE * count + own],
            work[START * count + own],
        )
        rest = address(
            inputs,
            forces_and_features(means, MEANS + 3 * colours, rings, typical, here, votes, inputs),
        )
        for k in range(_LEARNED.forces if len(bias) else 0):
            inputs[k] = minimum(maximum(inputs[k] + load(address(bias, first)) / 3.0, -1.0), 1.0)
        for k in range(features.shape[1]):
            as_lanes(features)[block * features.shape[1] + k] = inputs[k]
        for ring in range(linked):
            out = address(as_lanes(weights), (ring * neighbours.shape[1] + block) * around * SHARES)
            if len(states):
                _weigh_links(
                    work, count, (ring * around, (ring + 1) * around), own, present, kinds, out
                )
                continue
            for n in range(ring * around, (ring + 1) * around):
                raw = address(out, (n - ring * around) * SHARES)
                raw[0], raw[1], raw[2] = (
                    work[AFFINITY * count + n],
                    work[SIDE * count + n] - here[2],
                    present[n],
                )
        if len(states) == 0:
            continue

        rest[0] = 0.25 * own_phi
        for k in range(len(context)):
            cells = eight(address(places, IN_SCALE * places.shape[1] + first))
            rest[1 + k] = gather(address(context, k * context.shape[1]), cells)
        for lane in range(LANES):
            spare[lane] = (
                coarser[places[IN_COARSER, first + lane]] * carried.shape[1] if len(coarser) else 0
            )
        for k in range(0, carried.shape[1], 4):
            gather_fields(address(rest, 1 + len(context) + k), 1, address(carried, k), eight(spare))
        if (first + LANES) % TILE == 0:
            state = address(as_lanes(states), 6 * (first + LANES - TILE))
            for k in range(TILE // LANES):
                out, given = (
                    as_floats(address(state, 6 * LANES * k)),
                    as_floats(address(tile, k * depth)),
                )
                product(out, LANES, given, (1, LANES), depth, to_state, WIDTH)
            activate(state, 6 * TILE)
