"""Simple shapes as level sets."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks


def _offsets(
    shape: Sequence[int], point: Sequence[float], spacing: _checks.Spacing
) -> list[Tensor]:
    """Each axis' distance from a point given in pixels, shaped to broadcast."""
    _checks.choice("The number of axes in shape", len(shape), (2, 3))
    if len(point) != len(shape):
        raise ValueError(f"{tuple(point)} needs one coordinate for each axis of {tuple(shape)}.")
    steps = _checks.spacing(spacing, len(shape))
    return [
        ((torch.arange(size) - float(point[axis])) * steps[axis]).view(
            [-1 if other == axis else 1 for other in range(len(shape))]
        )
        for axis, size in enumerate(shape)
    ]


def _length(vector: list[Tensor]) -> Tensor:
    return functools.reduce(torch.add, (part * part for part in vector)).sqrt_()


def disk(
    shape: Sequence[int],
    center: Sequence[float] | None = None,
    radius: float | None = None,
    *,
    spacing: _checks.Spacing = None,
) -> Tensor:
    """The signed distance to a disk or ball.

    Args:
        shape: ``S``.
        center: In pixels. The default is the middle.
        radius: In the units of ``spacing``. The default is a quarter of the shortest side.
        spacing: The pixel size along each axis. The distance is in its units.

    Returns:
        A float tensor ``(*S)``, positive inside.

    Raises:
        ValueError: If the shape has not 2 or 3 axes, ``center`` another number, or the radius is
            not positive.

    Example:
        >>> int((disk((9, 9), radius=1.2) > 0).sum())
        5
    """
    offsets = _offsets(shape, [(n - 1) / 2 for n in shape] if center is None else center, spacing)
    if radius is None:
        steps = _checks.spacing(spacing, len(shape))
        radius = min(n * h for n, h in zip(shape, steps, strict=True)) / 4
    _checks.positive("radius", radius)
    return radius - _length(offsets)


def box(
    shape: Sequence[int],
    start: Sequence[float],
    stop: Sequence[float],
    *,
    spacing: _checks.Spacing = None,
) -> Tensor:
    """The signed distance to the box of the pixels ``start <= index < stop``.

    Args:
        shape: ``S``.
        start: An index for each axis, like ``stop``.
        spacing: The pixel size along each axis. The distance is in its units.

    Returns:
        A float tensor ``(*S)``, positive inside.

    Raises:
        ValueError: If the box is empty, or has other axes than the shape's 2 or 3.

    Example:
        >>> int((box((9, 9), (2, 3), (4, 8)) > 0).sum())
        10
    """
    lower = _offsets(shape, [index - 0.5 for index in start], spacing)
    upper = _offsets(shape, [index - 0.5 for index in stop], spacing)
    if any(first >= last for first, last in zip(start, stop, strict=True)):
        raise ValueError(f"The box is empty: {tuple(stop)} must lie past {tuple(start)}.")
    gaps = [torch.maximum(-below, above) for below, above in zip(lower, upper, strict=True)]
    nearest = gaps[0]
    for gap in gaps[1:]:
        nearest = torch.maximum(nearest, gap)
    outside = _length([gap.clamp(min=0) for gap in gaps])
    return outside.add_(nearest.clamp_(max=0)).neg_()


def checkerboard(shape: Sequence[int], size: int = 5) -> Tensor:
    """A smooth φ whose sign alternates, which starts Chan-Vese everywhere at once.

    Args:
        shape: ``S``.
        size: The pixels between two changes of sign, along each axis.

    Returns:
        A float tensor ``(*S)`` in [−1, 1].

    Raises:
        ValueError: If the shape has not 2 or 3 axes, or ``size`` is below 1.
    """
    _checks.count("size", size, minimum=1)
    phi = torch.ones(())
    for offset in _offsets(shape, [-0.5] * len(shape), None):
        phi = phi * torch.sin(offset * (math.pi / size))
    return phi
