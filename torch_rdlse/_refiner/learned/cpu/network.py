"""The network's layers as kernels: from the nodes' states and links to the predicted terms.

A pixel's state is a row of 48 channels, or 6 ``Lanes``; a narrower network is padded with zeros.
The products work on panels of 24 columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch.utils._pytree import tree_map

from ...._runtime.kernels import f32, helper, in_float32, kernel
from ...._runtime.lanes import (
    LANES,
    WIDE,
    address,
    as_floats,
    as_lanes,
    gather,
    lanes,
    load,
    load_wide,
    sigmoid,
    silu,
    stack,
    store,
)
from ...._runtime.memory import empty
from ..constants import LEARNED
from ..network import Network

_LEARNED = in_float32(LEARNED)
WIDTH, PANEL, SHARES = 48, 24, 3
TILE = 16  # pixels
_NEXT_BLOCK = tuple(f32(LEARNED.next_block**axes) for axes in range(4))
_ROWS = tuple(range(0, LANES * PANEL, PANEL))


class Weights(NamedTuple):
    """Each matrix is ``(panels, 1 + inputs, PANEL)``, and begins with its bias."""

    read: np.ndarray
    hidden: list[np.ndarray]  # of a pixel's state, and then of its messages
    update: list[np.ndarray]  # the last is empty if it is folded into ``write``
    summarize: np.ndarray
    recall: np.ndarray  # a plain (summary, WIDTH)
    write: np.ndarray  # of the last state; or folded, of the one before and of the hidden channels


def _matrix(layer: Any, inputs: int = WIDTH) -> np.ndarray:
    """``(1 + inputs, WIDTH)``."""
    matrix, weight = np.zeros((1 + inputs, WIDTH), f32), layer.weight.float().numpy(force=True)
    matrix[1 : 1 + weight.shape[1], : len(weight)] = weight.T
    if layer.bias is not None:
        matrix[0, : len(weight)] = layer.bias.float().numpy(force=True)
    return matrix


class Matrices(NamedTuple):
    """Each is ``(1 + inputs, WIDTH)``, and begins with its bias."""

    read: np.ndarray
    hidden: list[np.ndarray]
    update: list[np.ndarray]
    summarize: np.ndarray
    recall: np.ndarray
    write: np.ndarray

    def zeros(self) -> "Matrices":
        return tree_map(np.zeros_like, self)

    def parameter(self, name: str, shape: Sequence[int]) -> np.ndarray:
        """The part that stands for one of the network's parameters."""
        layer, *index, kind = name.split(".")
        matrix = self.hidden if layer in ("own", "heard") else getattr(self, layer)
        matrix = np.asarray(matrix[int(index[0])] if index else matrix)
        if kind == "bias":
            return matrix[0, : shape[0]].copy()
        return matrix[1 + WIDTH * (layer == "heard") :][: shape[1], : shape[0]].T.copy()


def matrices_of(network: Network) -> Matrices:
    pairs = zip(network.own, network.heard, strict=True)
    return Matrices(
        _matrix(network.read, network.read.in_features),
        [np.vstack([_matrix(own), _matrix(other)[1:]]) for own, other in pairs],
        [*map(_matrix, network.update)],
        _matrix(network.summarize),
        _matrix(network.recall, LEARNED.summary),
        _matrix(network.write),
    )


def packed(matrix: np.ndarray, columns: int = WIDTH) -> np.ndarray:
    panels = empty(columns // PANEL, len(matrix), PANEL).numpy()
    panels[:] = matrix[:, :columns].reshape(len(matrix), columns // PANEL, PANEL).swapaxes(0, 1)
    return panels


def weights_of(matrices: Matrices, *, fold: bool) -> Weights:
    """To ``fold`` the last update into the head saves a product, but leaves no last state."""
    (*updates, last), write = matrices.update, matrices.write
    if fold:
        write = np.vstack([write, np.einsum("hs,so->ho", last[1:], write[1:])])
    return Weights(
        packed(matrices.read),
        [*map(packed, matrices.hidden)],
        [*map(packed, updates), packed(last, 0 if fold else WIDTH)],
        packed(matrices.summarize, PANEL),
        matrices.recall[1:],
        packed(write, PANEL),
    )


@helper
def panel(floats: Any) -> Any:
    return load(floats), load(address(floats, LANES)), load(address(floats, 2 * LANES))


@helper
def plus(sums: Any, value: Any, weights: Any) -> Any:
    return sums[0] + value * weights[0], sums[1] + value * weights[1], sums[2] + value * weights[2]


@helper
def put(floats: Any, sums: Any) -> None:
    for k in range(3):
        store(address(floats, k * LANES), sums[k])


@helper
def product(
    out: Any, pixels: int, inputs: Any, steps: Any, depth: int, matrix: Any, columns: int
) -> None:
    """Rows of so many ``columns``. ``steps`` lead to the next pixel's inputs, and the next input.

    Four pixels by one panel fill the registers, and so need the fewest loads for each product.
    """
    for column in range(0, columns, PANEL):
        bias = address(matrix, column * (1 + depth))
        for pixel in range(0, pixels, 4):
            a = b = c = d = panel(bias)
            for k in range(depth):
                x = address(inputs, pixel * steps[0] + k * steps[1])
                weights = panel(address(bias, (1 + k) * PANEL))
                a, b = plus(a, x[0], weights), plus(b, x[steps[0]], weights)
                c, d = plus(c, x[2 * steps[0]], weights), plus(d, x[3 * steps[0]], weights)
            row = address(out, pixel * columns + column)
            put(row, a)
            put(address(row, columns), b)
            put(address(row, 2 * columns), c)
            put(address(row, 3 * columns), d)


@helper
def activate(values: Any, count: int) -> None:
    for k in range(0, count, WIDE):
        store(address(values, k), silu(load_wide(address(values, k))))


@helper
def _aggregate(out: Any, state: Any, neighbours: Any, weights: Any, around: int) -> None:
    """One pixel's messages. Its links lie ``LANES`` entries apart."""
    a = b = c = d = e = f = lanes(0)
    for n in range(around):
        row, weight = (
            address(state, 6 * neighbours[n * LANES]),
            address(weights, n * SHARES * LANES),
        )
        a, b = a + weight[0] * row[0], b + weight[0] * row[1]
        c, d = c + weight[LANES] * row[2], d + weight[LANES] * row[3]
        e, f = e + weight[2 * LANES] * row[4], f + weight[2 * LANES] * row[5]
    out[0], out[1], out[2], out[3], out[4], out[5] = a, b, c, d, e, f


@helper
def with_messages(
    both: Any, state: Any, neighbours: Any, weights: Any, first: int, count: int
) -> None:
    """Rows of some pixels' own states and their messages."""
    around = neighbours.shape[1]
    for j in range(count):
        links, lane = (first + j) // LANES * around * LANES, j % LANES
        for k in range(6):
            both[12 * j + k] = state[6 * (first + j) + k]
        linked, shares = address(neighbours, links + lane), address(weights, SHARES * links + lane)
        _aggregate(address(both, 12 * j + 6), state, linked, shares, around)


@kernel
def layer(
    states: Any,
    neighbours: Any,
    weights: Any,
    to_hidden: Any,
    to_update: Any,
    to_head: Any,
    results: Any,
    heads: Any,
    skipped: int,
    lo: int,
    hi: int,
) -> None:
    """One round of messages and its update, for tiles past the ``skipped`` ones.

    If ``to_head`` has a panel, it makes ``heads`` of the results.
    """
    both, hidden = stack(12 * TILE, lanes(0)), stack(6 * TILE, lanes(0))
    state = as_lanes(states)
    for first in range((skipped + lo) * TILE, (skipped + hi) * TILE, TILE):
        with_messages(both, state, neighbours, weights, first, TILE)
        product(
            as_floats(hidden), TILE, as_floats(both), (2 * WIDTH, 1), 2 * WIDTH, to_hidden, WIDTH
        )
        activate(hidden, 6 * TILE)
        result, head = address(as_lanes(results), 6 * first), address(heads, first * PANEL)
        if len(to_update) == 0:
            for j in range(TILE):
                for k in range(6):
                    both[12 * j + 6 + k] = hidden[6 * j + k]
            product(head, TILE, as_floats(both), (2 * WIDTH, 1), 2 * WIDTH, to_head, PANEL)
            continue
        product(as_floats(result), TILE, as_floats(hidden), (WIDTH, 1), WIDTH, to_update, WIDTH)
        for k in range(6 * TILE):
            result[k] += state[6 * first + k]
        if len(to_head):
            product(head, TILE, as_floats(result), (WIDTH, 1), WIDTH, to_head, PANEL)


@helper
def _beside(index: int, step: int, size: int) -> int:
    return min(max(index + step, 0), size - 1)


@kernel
def pool(heads: Any, blocks: Any, matrix: Any, ndim: int, pooled: Any, lo: int, hi: int) -> None:
    """``Blocks.means`` of the summaries, times a matrix, added to each block with a pixel."""
    (sets, depth, height, width, _), means = pooled.shape, np.empty(1 + 2 * LANES, f32)
    sums = np.zeros((sets, depth, height, width, len(means)), f32)
    for j in range(len(blocks)):
        row = address(sums, blocks[j] * len(means))
        row[0] += 1
        for k in (0, LANES):
            summary = silu(load(address(heads, j * PANEL + k)))
            store(address(row, 1 + k), load(address(row, 1 + k)) + summary)
    for n, z, y, x in np.ndindex(sets, depth, height, width):
        if sums[n, z, y, x, 0] == 0:
            continue
        means[:] = 0
        for i in range(-1, 2):
            for j in range(2 - ndim, ndim - 1):
                for k in range(-1, 2):
                    weight = _NEXT_BLOCK[abs(i) + abs(j) + abs(k)]
                    other = sums[
                        n, _beside(z, i, depth), _beside(y, j, height), _beside(x, k, width)
                    ]
                    for field in range(len(means)):
                        means[field] += weight * other[field]
        for field in range(len(matrix)):
            mean = means[1 + field] / max(means[0], f32(1))
            for k in range(WIDTH):
                pooled[n, z, y, x, k] += mean * matrix[field, k]


@kernel
def add_pooled(states: Any, blocks: Any, pooled: Any, lo: int, hi: int) -> None:
    state = as_lanes(states)
    for j in range(lo, hi):
        for k in range(6):
            state[6 * j + k] += load(address(pooled, blocks[j] * WIDTH + k * LANES))


@kernel
def output_terms(heads: Any, forces: Any, outputs: Any, lo: int, hi: int) -> None:
    """The fields of ``PredictedTerms``, from the last layer's ``heads``."""
    rows, count = _ROWS, _LEARNED.forces
    for block in range(lo, hi):
        head = address(heads, block * LANES * PANEL)
        force = 2.0 * gather(address(head, count), rows)
        for k in range(count):
            force += gather(address(head, k), rows) * as_lanes(forces)[block * count + k]
        edge = sigmoid(2.0 * gather(address(head, count + 1), rows) + 1.0)
        edge = _LEARNED.min_edge + (1.0 - _LEARNED.min_edge) * edge
        terms = 3.0 * force, edge, sigmoid(2.0 * gather(address(head, count + 2), rows))
        for k in range(3):
            store(address(outputs, k * outputs.shape[1] + block * LANES), terms[k])
