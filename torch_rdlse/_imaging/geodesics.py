"""Distances along paths that pay for each change in an image.

A step costs the root of its squared length plus its squared change in the features.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation import stencils

FAR = 1e3  # in place of infinity


def geodesic_distances(
    features: np.ndarray,
    sources: Iterable[np.ndarray],
    spacing: tuple[float, ...],
    valid: np.ndarray | None,
) -> np.ndarray:
    """Exact ``(K, *S)`` distances from each source mask, by Dijkstra's algorithm on the host.

    ``features`` is ``(C, *S)``. Where no valid path leads, the distance is infinite.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    shape = features.shape[1:]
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
        change = np.square(features[:, *here] - features[:, *there]).sum(0)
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


def swept_distances(
    features: Tensor, sources: Tensor, lengths: tuple[float, ...], rounds: int
) -> Tensor:
    """Distances along paths with few turns, by raster scans of a batch on any device.

    ``features`` is ``(B, C, *S)``, and ``sources`` are ``(B, K, *S)`` masks; from an empty one, all
    is ``FAR``. A round extends each path by one straight run along each axis.
    """
    costs = []
    for axis, h in enumerate(lengths):
        changes = features.diff(dim=axis + 2).split(1, 1)
        costs.append((stencils.squared_norm(changes) + h**2).sqrt())
    distances = torch.where(sources, 0.0, FAR).to(features.dtype)
    for _ in range(rounds):
        for dim, cost in enumerate(costs, 2):
            distances = _sweep(distances, cost, dim)
    return distances


def _sweep(distances: Tensor, cost: Tensor, dim: int) -> Tensor:
    """min over j of distance[j] + the cost between j and i, by two running minima."""
    travelled = torch.cat([torch.zeros_like(distances[:, :1].narrow(dim, 0, 1)), cost], dim)
    travelled = stencils.running_sum(travelled, dim)
    onward = (distances - travelled).cummin(dim).values + travelled
    back = (onward + travelled).flip(dim).cummin(dim).values.flip(dim) - travelled
    return back.clamp(min=0.0)
