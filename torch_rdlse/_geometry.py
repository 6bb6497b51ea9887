"""Between shapes and level sets: starts, signed distances, contours and surfaces."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from . import _checks, _stencils

Array = TypeVar("Array", Tensor, np.ndarray)


def to_numpy(array: Any) -> np.ndarray:
    """Any array or tensor as a NumPy array, shared where it can be."""
    if not isinstance(array, Tensor):
        return np.asarray(array)
    return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)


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


def disk(
    shape: Sequence[int],
    center: Sequence[float] | None = None,
    radius: float | None = None,
    *,
    spacing: _checks.Spacing = None,
) -> Tensor:
    """The signed distance to a disk or ball, of shape ``shape``.

    ``center`` is in pixels and defaults to the middle. ``radius`` is in the units of ``spacing``
    and defaults to a quarter of the shortest side.

    >>> int((disk((9, 9), radius=1.2) > 0).sum())
    5
    """
    offsets = _offsets(shape, [(n - 1) / 2 for n in shape] if center is None else center, spacing)
    if radius is None:
        steps = _checks.spacing(spacing, len(shape))
        radius = min(n * h for n, h in zip(shape, steps, strict=True)) / 4
    _checks.positive("radius", radius)
    return radius - _stencils.squared_norm(offsets).sqrt()


def box(
    shape: Sequence[int],
    start: Sequence[float],
    stop: Sequence[float],
    *,
    spacing: _checks.Spacing = None,
) -> Tensor:
    """The signed distance to the box of the pixels ``start <= index < stop``.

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
    outside = _stencils.squared_norm([gap.clamp(min=0) for gap in gaps]).sqrt_()
    return outside.add_(nearest.clamp_(max=0)).neg_()


def checkerboard(shape: Sequence[int], size: int = 5) -> Tensor:
    """A smooth φ in [−1, 1] whose sign changes every ``size`` pixels along each axis."""
    _checks.count("size", size, minimum=1)
    phi = torch.ones(())
    for offset in _offsets(shape, [-0.5] * len(shape), None):
        phi = phi * torch.sin(offset * (math.pi / size))
    return phi


def signed_distance(mask: Array, spacing: _checks.Spacing = None) -> Array:
    """The Euclidean distance to the boundary of a ``(B, K, *S)`` mask, positive inside.

    The boundary lies halfway between pixels. A mask without one gives plus or minus the length of
    the diagonal. The transform runs on the CPU and has no gradient.

    >>> signed_distance(torch.tensor([[[[0, 0, 1, 1]]]]))
    tensor([[[[-1.5000, -0.5000,  0.5000,  1.5000]]]])
    """
    from scipy.ndimage import distance_transform_edt

    values = to_numpy(mask)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError("mask has NaN or infinite values; replace them with 0 or 1.")
    inside = values > 0
    _checks.batch("mask", torch.empty(inside.shape, device="meta"))
    steps = _checks.spacing(spacing, inside.ndim - 2)
    phi = np.empty(inside.shape, np.float64 if values.dtype == np.float64 else np.float32)
    for index in np.ndindex(inside.shape[:2]):
        region = inside[index]
        sign = np.where(region, np.int8(1), np.int8(-1))
        if region.all() or not region.any():
            phi[index] = sign * np.linalg.norm(np.multiply(region.shape, steps))
        else:
            distance = distance_transform_edt(region, steps) + distance_transform_edt(
                ~region, steps
            )
            phi[index] = sign * (distance - min(steps) / 2)
    return torch.from_numpy(phi).to(mask.device) if isinstance(mask, Tensor) else phi


def _closed(phi: Tensor | np.ndarray, ndim: int) -> np.ndarray:
    """φ in a frame of outside, which closes the boundary half a pixel beyond the border."""
    values = to_numpy(phi).astype(np.float32)
    if values.ndim != ndim:
        raise ValueError(
            f"phi must have {ndim} axes; got shape {values.shape}. "
            "Use contours for one image and surface for one volume."
        )
    framed = -np.abs(np.pad(values, 1, mode="edge"))
    framed[(slice(1, -1),) * ndim] = values
    return framed


def contours(phi: Tensor | np.ndarray, *, spacing: _checks.Spacing = None) -> list[np.ndarray]:
    """The sub-pixel zero level of an ``(H, W)`` φ, as closed ``(N, 2)`` lines of (row, column).

    With rows for x and columns for y, outlines run anticlockwise and holes clockwise.
    """
    from skimage.measure import find_contours

    lines = find_contours(_closed(phi, 2), 0.0, positive_orientation="high")
    return [(line - 1) * _checks.spacing(spacing, 2) for line in lines]


def surface(
    phi: Tensor | np.ndarray, *, spacing: _checks.Spacing = None
) -> tuple[np.ndarray, np.ndarray]:
    """The closed zero level of a ``(D, H, W)`` φ: vertices in array order, and triangles."""
    from skimage.measure import marching_cubes

    framed, steps = _closed(phi, 3), _checks.spacing(spacing, 3)
    if framed.max() <= 0:
        return np.empty((0, 3)), np.empty((0, 3), np.int32)
    vertices, faces, _, _ = marching_cubes(framed, 0.0)
    return (vertices - 1) * steps, faces
