"""Geodesic distances for a batch on any device, along paths with a few turns."""

import torch
from torch import Tensor

from .._equation import stencils

FAR = 1e3


def swept_distances(
    looks: Tensor, sources: Tensor, lengths: tuple[float, ...], rounds: int
) -> Tensor:
    """From each of the ``(B, K, *S)`` source masks, or ``FAR`` from an empty one.

    A step costs the root of its squared length plus its squared change in the ``(B, C, *S)`` looks.
    A round extends each path by one straight run along each axis.
    """
    costs = []
    for axis, h in enumerate(lengths):
        changes = looks.diff(dim=axis + 2).split(1, 1)
        costs.append((stencils.squared_norm(changes) + h**2).sqrt())
    distances = torch.where(sources, 0.0, FAR).to(looks.dtype)
    for _ in range(rounds):
        for dim, cost in enumerate(costs, 2):
            distances = _sweep(distances, cost, dim)
    return distances


def _sweep(distances: Tensor, cost: Tensor, dim: int) -> Tensor:
    """min over j of distance[j] + the cost between j and i, by two running minima."""
    travelled = torch.cat([torch.zeros_like(distances[:, :1].narrow(dim, 0, 1)), cost], dim)
    travelled = travelled.cumsum(dim)
    onward = (distances - travelled).cummin(dim).values + travelled
    back = (onward + travelled).flip(dim).cummin(dim).values.flip(dim) - travelled
    return back.clamp(min=0.0)
