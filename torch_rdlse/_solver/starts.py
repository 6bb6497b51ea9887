"""Reading the ``init`` of ``segment``."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor
from .._imaging.inputs import read_points
from .._shapes.starts import disk
from .constants import SOLVER


def read_starts(init: Any, images: Tensor, phases: int | None) -> list[Tensor] | None:
    """A ``(*S)`` start for each image: a mask, a φ, or with ``phases``, labels."""
    if init is None:
        return None
    if getattr(init, "ndim", 0) == images.ndim and init.shape[1] == 1:
        init = init[:, 0]
    init = _on_host(init)
    if len(init) != len(images):
        raise ValueError(f"init has {len(init)} starts for {len(images)} images; give one each.")
    shape = tuple(images.shape[2:])
    if phases is None:
        return [_read_start(start, shape) for start in init]
    return [_read_labels(start, shape, phases) for start in init]


def _on_host(init: Any) -> Any:
    """In one copy, if the starts are alike."""
    if isinstance(init, Tensor):
        return init.cpu()
    kinds = {(x.shape, x.dtype, x.device) if isinstance(x, Tensor) else None for x in init}
    if len(kinds) == 1 and None not in kinds and not init[0].is_cpu:
        return torch.stack(list(init)).cpu()
    return [x.cpu() if isinstance(x, Tensor) else x for x in init]


def _seeds(points: Tensor, shape: tuple[int, ...]) -> Tensor:
    inside, radius = torch.zeros(shape, dtype=torch.bool, device="cpu"), SOLVER.seed_radius
    side = int(2 * radius) + 3  # of a box that holds the disk around any fractional centre
    for point in read_points(points, shape, rounded=False):
        corner = [max(int(x - radius), 0) for x in point]
        around = inside[tuple(slice(first, first + side) for first in corner)]
        centre = [x - first for x, first in zip(point, corner, strict=True)]
        around |= (disk(around.shape, centre, radius) > 0).cpu()
    return inside


def _read_start(init: Any, shape: tuple[int, ...]) -> Tensor:
    """A boolean mask, or φ if ``init`` is a float array with negative values."""
    if isinstance(init, tuple) and init and all(isinstance(part, slice) for part in init):
        if len(init) != len(shape):
            raise ValueError(f"init has {len(init)} slices; give one for each axis of {shape}.")
        start = torch.zeros(shape, dtype=torch.bool, device="cpu")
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


def _read_labels(init: Any, shape: tuple[int, ...], phases: int) -> Tensor:
    labels = as_tensor("init", init)
    whole = tuple(labels.shape) == shape and not labels.is_floating_point()
    if not whole or not 0 <= labels.long().min() <= labels.long().max() < phases:
        raise ValueError(
            f"With phases={phases}, init must be integer labels from 0 to {phases - 1} "
            f"of shape {shape}."
        )
    return labels.long()
