"""From φ to its sub-pixel zero level."""

import numpy as np
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .simplification import decimate_mesh, simplify_line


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


def contours(
    phi: Tensor | np.ndarray, *, spacing: _checks.Spacing = None, tolerance: float = 0.0
) -> list[np.ndarray]:
    """The sub-pixel zero level of an image's φ, by marching squares.

    With rows for x and columns for y, outlines run anticlockwise and holes clockwise.

    Args:
        phi: ``(H, W)``.
        spacing: The pixel size along each axis. The coordinates are in its units.
        tolerance: Points are dropped while each line stays within this distance of them.

    Returns:
        Closed lines, each an ``(N, 2)`` array of (row, column).

    Raises:
        ValueError: If φ has not 2 axes, or ``tolerance`` is negative.

    References:
        :ref:`Lorensen and Cline <lorensen>`, as scikit-image implements it.
    """
    from skimage.measure import find_contours

    _checks.number("tolerance", tolerance, minimum=0)
    lines = find_contours(_closed(phi, 2), 0.0, positive_orientation="high")
    return [simplify_line((line - 1) * _checks.spacing(spacing, 2), tolerance) for line in lines]


def surface(
    phi: Tensor | np.ndarray, *, spacing: _checks.Spacing = None, tolerance: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The closed zero level of a volume's φ, by marching cubes.

    Args:
        phi: ``(D, H, W)``.
        spacing: The voxel size along each axis. The coordinates are in its units.
        tolerance: Vertices are merged while each stays within this distance of the planes of the
            triangles that it replaces. The mesh stays closed, and keeps its parts and handles.

    Returns:
        The ``(V, 3)`` vertices in array order, and ``(F, 3)`` triangles of their indices.

    Raises:
        ValueError: If φ has not 3 axes, or ``tolerance`` is negative.

    References:
        :ref:`Lorensen and Cline <lorensen>`, as scikit-image implements it.
    """
    from skimage.measure import marching_cubes

    _checks.number("tolerance", tolerance, minimum=0)
    framed, steps = _closed(phi, 3), _checks.spacing(spacing, 3)
    if framed.max() <= 0:
        return np.empty((0, 3)), np.empty((0, 3), np.int32)
    vertices, faces, _, _ = marching_cubes(framed, 0.0)
    return decimate_mesh((vertices - 1) * steps, faces, tolerance)
