"""Node features, links and the network's first layer, from the image's table and φ."""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.kernels import helper, in_float32, kernel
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
from ..messages import KINDS
from .network import SHARES, TILE, WIDTH, activate, product
from .rings import AFFINITY, MEANS, ROWS, SIDE, START, forces_and_features, ring_means

_LEARNED = in_float32(LEARNED)
IN_PHI, IN_TABLE, IN_COARSER, IN_BLOCKS, IN_SCALE = range(5)  # the rows of ``places``
COLOUR, ALONG = map(KINDS.index, ("colour", "along"))


class Sources(NamedTuple):
    """The first arguments of ``extract`` and of its adjoint."""

    table: np.ndarray
    phi: np.ndarray
    start: np.ndarray
    numbers: np.ndarray  # the band's, with their bits taken for floats
    places: np.ndarray
    offsets: np.ndarray  # of each neighbour and last of the pixel, in the table and in φ
    sizes: np.ndarray  # colours, start votes, the part's first pixel and its count, and rings
    kinds: np.ndarray  # of each share's links
    bias: np.ndarray
    context: np.ndarray
    coarser: np.ndarray  # the coarser band's numbers
    carried: np.ndarray


@helper
def _moved(places: Any, offset: int, size: int, spare: Any) -> Any:
    """Eight places, kept within a field. Past a border, no neighbour is valid anyway."""
    for lane in range(LANES):
        spare[lane] = min(max(places[lane] + offset, 0), size - 1)
    return eight(spare)


@helper
def _gather_all(
    values: Any, places: Any, offsets: Any, count: int, reach: int, spare: Any, out: Any
) -> None:
    """A field at so many offsets, up to ``reach``, from eight rising places."""
    if places[0] >= reach and places[LANES - 1] + reach < len(values):
        for n in range(count):
            out[n] = gather(address(values, offsets[n]), places)
    else:
        for n in range(count):
            out[n] = gather(address(values, 0), _moved(places, offsets[n], len(values), spare))


@helper
def link_weight(work: Any, count: int, n: int, own: int, kind: int) -> Any:
    rise = work[SIDE * count + n] - work[SIDE * count + own]
    if kind == COLOUR:
        return work[AFFINITY * count + n]
    return 1.0 / (1.0 + _LEARNED.along_sharpness * rise * rise) if kind == ALONG else rise


@helper
def _weigh_links(
    work: Any, count: int, span: Any, own: int, present: Any, kinds: Any, out: Any
) -> None:
    """``links_of``, for the neighbours of one ring."""
    for share in range(SHARES):
        total, kind = lanes(_LEARNED.link_floor), kinds[share]
        for n in range(span[0], span[1]):
            weight = link_weight(work, count, n, own, kind)
            out[(n - span[0]) * SHARES + share] = present[n] * weight
            total += absolute(present[n] * weight)
        scale = 1.0 / total
        for n in range(span[1] - span[0]):
            out[n * SHARES + share] *= scale


@helper
def layout_of(offsets: Any, sizes: Any) -> Any:
    """The length of a row of neighbours, the rings, their size and the colours; and the fields."""
    colours, rings, own = sizes[0], sizes[4], offsets.shape[1] - 1
    count, fields = -(-(own + 1) // WIDE) * WIDE, -(-(COLOURS + colours) // 4) * 4
    return (count, rings, own // rings, colours), fields


@helper
def read_inputs(
    sources: Any,
    sizes: Any,
    layout: Any,
    extra: Any,
    block: int,
    room: Any,
    neighbours: Any,
    inputs: Any,
) -> Any:
    """Fill a block's ``inputs`` and ``neighbours``. Returns the typical log energy around it."""
    (table, phi, start, numbers, places, offsets), (context, coarser, carried) = sources, extra
    ((count, rings, around, colours), fields), (image, work, means, present, spare) = layout, room
    own, linked, first = rings * around, _LEARNED.linked_rings, block * LANES
    span, reach = (sizes[2] + 1, sizes[3]), 0
    in_phi = eight(address(places, IN_PHI * places.shape[1] + first))
    in_table = eight(address(places, IN_TABLE * places.shape[1] + first))
    for field in range(0, fields, 4):
        for n in range(own + 1):
            row = address(table, offsets[0, n] + field)
            gather_fields(address(image, field * count + n), count, row, in_table)
    steps = address(offsets, own + 1)
    for n in range(own):
        reach = max(reach, steps[n])
    _gather_all(phi, in_phi, steps, own + 1, reach, spare, address(work, SIDE * count))
    _gather_all(start, in_phi, steps, own + 1, reach, spare, address(work, START * count))
    _gather_all(numbers, in_phi, steps, linked * around, reach, spare, present)
    for ring in range(linked):
        target = address(neighbours, (ring * neighbours.shape[1] + block) * around * LANES)
        for n in range(ring * around, (ring + 1) * around):
            present[n] = store_within(target, present[n], span, image[VALID * count + n])
            target = address(target, LANES)
    own_phi = work[SIDE * count + own]
    typical = ring_means(image, work, layout[0], means)
    edge, texture = image[EDGE * count + own], image[TEXTURE * count + own]
    here = edge, texture, work[SIDE * count + own], work[START * count + own]
    written = forces_and_features(
        means, MEANS + 3 * colours, rings, typical, here, sizes[1], inputs
    )

    rest, cells = (
        address(inputs, written),
        eight(address(places, IN_SCALE * places.shape[1] + first)),
    )
    rest[0] = 0.25 * own_phi
    for k in range(len(context)):
        rest[1 + k] = gather(address(context, k * context.shape[1]), cells)
    for lane in range(LANES):
        number = coarser[places[IN_COARSER, first + lane]] if len(coarser) else 0
        spare[lane] = number * carried.shape[1]
    for k in range(0, carried.shape[1], 4):
        gather_fields(address(rest, 1 + len(context) + k), 1, address(carried, k), eight(spare))
    return typical[2]


@helper
def biased(force: Any, bias: Any, first: int) -> Any:
    if len(bias) == 0:
        return force
    return minimum(maximum(force + load(address(bias, first)) / 3.0, -1.0), 1.0)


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
    forces: Any,
    neighbours: Any,
    weights: Any,
    lo: int,
    hi: int,
) -> None:
    """For tiles of a part's pixels: their first ``states``, their ``forces`` and their links."""
    sources, zero, depth = (
        (table, phi, start, numbers, places, offsets),
        lanes(0),
        to_state.shape[1] - 1,
    )
    (count, rings, around, colours), fields = layout = layout_of(offsets, sizes)
    image, work, present = (
        stack(fields * count, zero),
        stack(ROWS * count, zero),
        stack(count, zero),
    )
    room = image, work, stack(rings * (MEANS + 3 * colours), zero), present, stack(LANES, 0)
    tile, extra = stack(TILE // LANES * depth, zero), (context, coarser, carried)
    for k in range(ROWS * count):
        work[k] = zero
    for block in range(lo * TILE // LANES, hi * TILE // LANES):
        first, inputs = block * LANES, address(tile, block % (TILE // LANES) * depth)
        read_inputs(sources, sizes, layout, extra, block, room, neighbours, inputs)
        for k in range(_LEARNED.forces):
            inputs[k] = as_lanes(forces)[block * _LEARNED.forces + k] = biased(
                inputs[k], bias, first
            )
        for ring in range(_LEARNED.linked_rings):
            out = address(as_lanes(weights), (ring * neighbours.shape[1] + block) * around * SHARES)
            span = ring * around, (ring + 1) * around
            _weigh_links(work, count, span, rings * around, present, kinds, out)
        if (first + LANES) % TILE == 0:
            state = address(as_lanes(states), 6 * (first + LANES - TILE))
            for k in range(TILE // LANES):
                out, given = (
                    as_floats(address(state, 6 * LANES * k)),
                    as_floats(address(tile, k * depth)),
                )
                product(out, LANES, given, (1, LANES), depth, to_state, WIDTH)
            activate(state, 6 * TILE)
