"""Reading the ``init`` of ``segment``."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor
from .._shapes.starts import disk

_SEED_RADIUS = 3.5
_SEED_BOX = int(2 * _SEED_RADIUS) + 3  # pixels; it holds the disk around any fractional centre


def _seeds(points: Tensor, shape: tuple[int, ...]) -> Tensor:
    inside = torch.zeros(shape, dtype=torch.bool)
    for point in points.reshape(-1, len(shape)).tolist():
        if not all(0 <= x <= size - 1 for x, size in zip(point, shape, strict=True)):
            raise ValueError(
                f"The seed {tuple(point)} lies outside the image of shape {shape}; "
                "give seeds in array order, (row, column)."
            )
        corner = [max(int(x - _SEED_RADIUS), 0) for x in point]
        around = inside[tuple(slice(first, first + _SEED_BOX) for first in corner)]
        centre = [x - first for x, first in zip(point, corner, strict=True)]
        around |= disk(around.shape, centre, _SEED_RADIUS) > 0
    return inside


def read_start(init: Any, shape: tuple[int, ...]) -> Tensor:
    """A boolean mask, or φ if ``init`` is a float array with negative values."""
    if isinstance(init, tuple) and init and all(isinstance(part, slice) for part in init):
        if len(init) != len(shape):
            raise ValueError(f"init has {len(init)} slices; give one for each axis of {shape}.")
        start = torch.zeros(shape, dtype=torch.bool)
        start[init] = True
    else:
        values = as_tensor("init", init)
        _checks.finite("init", values, always=True)
        if tuple(values.shape) == shape:
            start = _mask_or_phi(values)
        elif values.ndim in (1, 2) and values.shape[-1] == len(shape):
            start = _seeds(values, shape)
        else:
            raise ValueError(
                f"init has shape {tuple(values.shape)}, which does not fit the image; give a mask "
                f"or φ of shape {shape}, seeds of shape (N, {len(shape)}), or a tuple of slices."
            )
    if not start.max() > 0:
        raise ValueError("init has no pixel inside; mark some, or leave init out.")
    return start


def _mask_or_phi(values: Tensor) -> Tensor:
    if not values.is_floating_point():
        return values if values.dtype == torch.bool else values.float() > 0
    return values.float() if values.min() < 0 else values > values.max() / 2


def frame(shape: tuple[int, ...]) -> Tensor:
    """Everything but a thin border, for a contour that is to shrink onto the objects."""
    inside = torch.zeros(shape, dtype=torch.bool)
    inside[tuple(slice(2, -2) if size > 8 else slice(None) for size in shape)] = True
    return inside
