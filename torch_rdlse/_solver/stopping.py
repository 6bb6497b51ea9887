"""When a contour is at rest."""

import torch
from torch import Tensor

from .._equation.stencils import spatial_axes

CHECK_EVERY = 25  # steps; on a GPU, each check makes the host wait
TOLERANCE = 0.02
_HORIZON = 8  # in checks


def is_resting(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """For each sample, whether the contour would stay put if φ kept changing as it just did.

    Pixels that have crossed zero, or would within the horizon, are counted against the length of
    the contour. Looking ahead tells a slow front, or a region about to appear, from a resting one;
    counting only crossings ignores what diffusion does to φ elsewhere.
    """
    inside = before > 0
    moving = _count((torch.lerp(before, after, _HORIZON + 1.0) > 0) ^ inside)
    length = sum(_count(inside.diff(dim=dim)) for dim in spatial_axes(inside))
    return moving <= tolerance * length


def _count(mask: Tensor) -> Tensor:
    if mask.device.type == "cpu":  # where a sum would first copy the mask to int64
        return torch.stack([sample.count_nonzero() for sample in mask])
    return mask.flatten(1).sum(1)
