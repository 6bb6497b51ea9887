"""The backward pass of ``features.extract``, which it runs again for eight pixels at a time."""

from typing import Any

from ...._runtime.kernels import helper, in_float32, kernel
from ...._runtime.lanes import (
    LANES,
    absolute,
    address,
    as_floats,
    as_lanes,
    gather,
    lanes,
    load,
    maximum,
    minimum,
    stack,
)
from ..constants import LEARNED
from .features import ALONG, COLOUR, biased, layout_of, link_weight, read_inputs
from .network import PANEL, SHARES, WIDTH, product
from .network_adjoint import CHUNK, add_outer, through_silu
from .rings import MEANS, ROWS, SIDE
from .rings_adjoint import to_means, to_neighbours, to_phi

_LEARNED = in_float32(LEARNED)
COLUMNS = 5 * PANEL  # room for the inputs of any design
_BY_PIXEL = tuple(range(0, LANES * COLUMNS, COLUMNS))


@helper
def _sign(x: Any) -> Any:
    return minimum(maximum(x * 1e30, -1.0), 1.0)


@helper
def _links(
    work: Any, count: int, span: Any, own: int, present: Any, kinds: Any, grads: Any, of_sides: Any
) -> None:
    """Add what the ``grads`` of one ring's link weights bring to those of the sides."""
    for share in range(SHARES):
        kind, total, weighted = kinds[share], lanes(_LEARNED.link_floor), lanes(0)
        if kind == COLOUR:
            continue
        for n in range(span[0], span[1]):
            weight = present[n] * link_weight(work, count, n, own, kind)
            total += absolute(weight)
            weighted += weight * grads[(n - span[0]) * SHARES + share]
        scale = 1.0 / total
        for n in range(span[0], span[1]):
            weight = link_weight(work, count, n, own, kind)
            grad = grads[(n - span[0]) * SHARES + share] - _sign(weight) * weighted * scale
            grad *= present[n] * scale
            if kind == ALONG:
                rise = work[SIDE * count + n] - work[SIDE * count + own]
                grad *= -2.0 * _LEARNED.along_sharpness * rise * weight * weight
            of_sides[n] += grad
            of_sides[own] -= grad


@kernel
def extract_adjoint(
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
    from_state: Any,
    neighbours: Any,
    grads: Any,
    of_forces: Any,
    of_links: Any,
    of_matrix: Any,
    of_rings: Any,
    of_others: Any,
    lo: int,
    hi: int,
) -> None:
    """For chunks of pixels, from the ``grads`` of the first states, which it overwrites.

    ``of_rings`` takes those of φ and φ₀ at each offset, unless it is empty. ``of_others`` takes
    that of the bias, and then those of the context and of the carried channels.
    """
    sources, zero, depth = (
        (table, phi, start, numbers, places, offsets),
        lanes(0),
        to_state.shape[1] - 1,
    )
    (count, rings, around, colours), fields = layout = layout_of(offsets, sizes)
    own, width, features = rings * around, MEANS + 3 * colours, depth + 1 - of_others.shape[1]
    image, work, present = (
        stack(fields * count, zero),
        stack(ROWS * count, zero),
        stack(count, zero),
    )
    means, of_means = stack(rings * width, zero), stack(rings * width, zero)
    inputs, of_inputs, plain = (
        stack(COLUMNS, zero),
        stack(COLUMNS, zero),
        stack(_LEARNED.forces, zero),
    )
    hidden, by_pixel = stack(6 * LANES, zero), as_floats(stack(COLUMNS, zero))
    room = image, work, means, present, stack(LANES, 0)
    for k in range(ROWS * count):
        work[k] = zero
    for k in range(COLUMNS):
        inputs[k] = zero
    for block in range(lo * CHUNK // LANES, min(hi * CHUNK, places.shape[1]) // LANES):
        first, grad = block * LANES, address(as_lanes(grads), 6 * LANES * block)
        sums = address(of_matrix, first // CHUNK * of_matrix.shape[1] * WIDTH)
        extra = context, coarser, carried
        edge = read_inputs(sources, sizes, layout, extra, block, room, neighbours, inputs)
        for k in range(_LEARNED.forces):
            plain[k] = inputs[k]
            inputs[k] = biased(plain[k], bias, first)
        product(as_floats(hidden), LANES, as_floats(inputs), (1, LANES), depth, to_state, WIDTH)
        through_silu(hidden, grad, as_lanes(sums), LANES)
        add_outer(
            address(sums, WIDTH), depth, as_floats(inputs), (1, LANES), as_floats(grad), LANES
        )
        product(by_pixel, LANES, as_floats(grad), (WIDTH, 1), WIDTH, from_state, COLUMNS)
        for k in range(depth):
            of_inputs[k] = gather(address(by_pixel, k), _BY_PIXEL)

        others = address(as_lanes(of_others), block * of_others.shape[1])
        others[0] = zero
        for k in range(_LEARNED.forces):
            of_inputs[k] += as_lanes(of_forces)[block * _LEARNED.forces + k]
            if len(bias):
                beyond = absolute(plain[k] + load(address(bias, first)) / 3.0) - 1.0
                of_inputs[k] *= 1.0 - maximum(_sign(beyond), 0.0)
            inputs[k], others[0] = plain[k], others[0] + of_inputs[k] / 3.0
        for k in range(features, depth):
            others[1 + k - features] = of_inputs[k]
        if len(of_rings) == 0:
            continue

        of_sides = address(as_lanes(of_rings), block * 2 * (own + 1))
        of_starts, single = address(of_sides, own + 1), _LEARNED.forces + 10 * rings + 2
        to_means(means, width, rings, edge, sizes[1], inputs, of_inputs, of_means)
        to_neighbours(image, work, layout[0], of_means, of_sides, of_starts)
        of_sides[own], of_starts[own] = of_inputs[single], 0.25 * of_inputs[single + 1]
        for ring in range(len(of_links)):
            links = address(
                as_lanes(of_links), (ring * of_links.shape[1] + block) * around * SHARES
            )
            span = ring * around, (ring + 1) * around
            _links(work, count, span, own, present, kinds, links, of_sides)
        to_phi(work, count, own, of_sides)


@kernel
def scatter(values: Any, row: int, places: Any, offsets: Any, target: Any) -> None:
    """Add ``(blocks, rows, LANES)`` values, from one ``row`` on, each row at its offset."""
    last, out = len(target) - 1, address(target, 0)
    for block in range(len(values)):
        own = address(places, block * LANES)
        for k in range(len(offsets)):
            given = address(values, (block * values.shape[1] + row + k) * LANES)
            for lane in range(LANES):  # past a border the value is zero
                out[min(max(own[lane] + offsets[k], 0), last)] += given[lane]
