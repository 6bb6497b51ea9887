"""The upwind scheme's differences: a front that reads φ only from where it comes."""

import itertools

import torch
from torch import Tensor

from .stencils import neighbours, total
from .terms import RIDGE_SLOPE, WALL_RATIO

TINY = 1e-20  # under a root, whose slope at zero would be infinite


def diagonals(ndim: int) -> list[tuple[int, ...]]:
    """The sets of axes along which a neighbour across a corner is displaced."""
    return [axes for n in range(2, ndim + 1) for axes in itertools.combinations(range(ndim), n)]


def _higher(first: Tensor, second: Tensor) -> Tensor:
    """On a tie, the first has all of the gradient, as in the kernels."""
    return torch.where(second > first, second, first)


def upwind_steepness(
    phi: Tensor, growing: Tensor, spacing: tuple[float, ...], *, corners: bool
) -> Tensor:
    """Godunov's |∇φ|², for a front that grows where ``growing`` and shrinks elsewhere.

    With ``corners``, the slope toward a diagonal neighbour counts if it is steeper. No slope of a
    smooth φ is steeper than |∇φ|, so that only matters in a channel that is joined at corners.
    """
    faces = [(axis,) for axis in range(len(spacing))]
    across = diagonals(len(spacing)) if corners else []
    highest: dict[tuple[int, ...], Tensor] = {(): torch.cat([phi, -phi], 1)}
    for axes in faces + across:
        highest[axes] = _higher(*neighbours(highest[axes[1:]], axes[0]))

    def squared_slope(axes: tuple[int, ...]) -> Tensor:
        up, down = (highest[axes] - highest[()]).split(1, 1)
        rise = torch.where(growing, up, down).relu()
        return rise * rise / sum([spacing[axis] ** 2 for axis in axes])

    steepness = total([squared_slope(axes) for axes in faces])
    for axes in across:
        steepness = _higher(steepness, squared_slope(axes))
    return steepness


def upwind_change(
    phi: Tensor, push: Tensor, curvature: tuple[Tensor, Tensor] | None, spacing: tuple[float, ...]
) -> Tensor:
    """What the speed and the curvature add to φ. The latter comes as its term, and a central |∇φ|.

    Along a ridge of φ there is little slope upwind, so curvature would wear it down against any
    speed. Where that slope is below the central one, the two therefore act through their sum.
    """
    growing = push > 0
    steepness = upwind_steepness(phi, growing, spacing, corners=True)
    slope = steepness * steepness.clamp(min=TINY).rsqrt()  # the ONNX optimiser would drop a sum
    if curvature is None:
        return push * slope
    smoothing, gate = curvature[0], curvature[1].clamp(min=RIDGE_SLOPE)
    net = push * gate + smoothing
    on_ridge = (push * smoothing < 0) & (slope < gate)
    held = torch.where(push * net > 0, net * (slope / gate), net)
    return torch.where(on_ridge, held, push * slope + smoothing)


def walled_laplacian(phi: Tensor, speed: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Δφ, with no flux between two pixels whose speeds are opposed, or of very different size."""
    parts, speed = [], speed.detach().expand(-1, -1, *phi.shape[2:])
    for axis, h in enumerate(spacing):
        for value, other in zip(neighbours(phi, axis), neighbours(speed, axis), strict=True):
            wall = (other - speed).square() > WALL_RATIO * other * speed
            parts.append((value - phi).masked_fill(wall, 0.0) / h**2)
    return total(parts)
