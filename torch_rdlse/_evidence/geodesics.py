"""Distances along paths that pay for each change in an image."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np


def geodesic_distances(
    looks: np.ndarray,
    sources: Iterable[np.ndarray],
    spacing: tuple[float, ...],
    valid: np.ndarray | None,
) -> np.ndarray:
    """``(K, *S)`` distances from each source mask, or infinity where no valid path leads.

    A step costs the root of its squared length, by ``spacing``, plus its squared change in the
    ``(C, *S)`` looks.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    shape = looks.shape[1:]
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    steps = [
        step
        for step in itertools.product((-1, 0, 1), repeat=len(shape))
        if (any(step) and not any(step[:-2])) or sum(map(abs, step)) == 1  # diagonals within slices
    ]
    ends = np.repeat(numbers[..., None], len(steps), -1)
    costs = np.ones(ends.shape)  # a step that cannot be taken leads back to its own pixel
    for column, step in enumerate(steps):
        here: Any = tuple(
            slice(max(-s, 0), n - max(s, 0)) for s, n in zip(step, shape, strict=True)
        )
        there = tuple(slice(max(s, 0), n - max(-s, 0)) for s, n in zip(step, shape, strict=True))
        change = np.square(looks[:, *here] - looks[:, *there]).sum(0)
        costs[*here, column] = np.sqrt(change + np.square(np.multiply(step, spacing)).sum())
        ends[*here, column] = (
            numbers[there]
            if valid is None
            else np.where(valid[there], numbers[there], numbers[here])
        )
    rows = np.arange(0, ends.size + 1, len(steps))
    graph = csr_matrix((costs.ravel(), ends.ravel(), rows), shape=(numbers.size,) * 2)
    distances = [
        dijkstra(graph, indices=numbers[source], min_only=True)
        if source.any()
        else np.full(numbers.size, np.inf)
        for source in sources
    ]
    return np.reshape(distances, (-1, *shape)).astype(np.float32)
