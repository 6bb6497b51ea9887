"""When a contour is at rest."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.stencils import dilate
from .constants import SOLVER


def is_resting(before: Tensor, after: Tensor, tolerance: float, *, tips: bool = False) -> Tensor:
    """For each sample, whether the contour would stay put if φ kept changing as it just did.

    Pixels that have crossed zero, or would within the horizon, are counted against the length of
    the contour. Looking ahead tells a slow front, or a region about to appear, from a resting one;
    counting only crossings ignores what diffusion does to φ elsewhere. With ``tips``, one place
    that has advanced by two pixels counts as motion, however long the rest of the contour is.
    """
    resting = _is_mostly_resting(before, after, tolerance)
    if not tips or (before.is_cpu and not resting.any()):
        return resting
    inside, radii = before > 0, [1] * (before.ndim - 2)
    is_near = torch.where(after > 0, dilate(inside, radii), dilate(~inside, radii))
    return resting & is_near.flatten(1).all(1)


def _is_mostly_resting(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    if before.is_cpu:  # where NumPy compares and counts several times as fast
        pairs = zip(before.numpy(), after.numpy(), strict=True)
        return torch.from_numpy(np.array([_rests(*x, tolerance, np.count_nonzero) for x in pairs]))
    return _rests(before, after, tolerance, lambda mask: mask.flatten(1).sum(1), leading=2)


def _rests(before: Any, after: Any, tolerance: float, count: Any, leading: int = 1) -> Any:
    inside, horizon = before > 0, SOLVER.horizon
    moving = count((after > before * (horizon / (horizon + 1))) ^ inside)
    lines = (inside.swapaxes(axis, -1) for axis in range(leading, inside.ndim))
    return moving <= tolerance * sum(count(x[..., 1:] ^ x[..., :-1]) for x in lines)
