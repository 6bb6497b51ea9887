"""How a prediction rises across its boundaries, measured on the logits alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._equation.competition import Leaders
from .._equation.stencils import spatial_axes

_WIDEST = 128.0  # pixels; it also keeps huge logits far from a boundary out of the mean


class Profile(NamedTuple):
    """Each is ``(B, 1, *ones)``."""

    unit: Tensor  # a quarter of the winner's typical lead
    coarseness: Tensor  # the pixels over which a margin goes from minus that lead to plus it
    grain: Tensor  # the pixels over which its slope holds: about half the stride of the logits


def profile(
    scores: list[Tensor], leaders: Leaders, valid: Tensor | None, spacing: tuple[float, ...]
) -> Profile:
    """Scaling the logits scales ``unit`` alone, so confidence does not change the masks."""
    lead, axes = leaders.lead(), spatial_axes(scores[0])
    winner = leaders.winner(scores)
    rise = crossings = torch.zeros_like(lead.sum(axes, keepdim=True))
    for dim, h in enumerate(spacing, 2):
        size = lead.shape[dim] - 1
        crossed = winner.narrow(dim, 0, size) != winner.narrow(dim, 1, size)
        if valid is not None:
            crossed = crossed & valid.narrow(dim, 0, size) & valid.narrow(dim, 1, size)
        weight = crossed.to(lead.dtype)
        jump = lead.narrow(dim, 0, size) + lead.narrow(dim, 1, size)
        rise = rise + (jump * weight).sum(axes, keepdim=True) / h**3
        crossings = crossings + weight.sum(axes, keepdim=True) / h**2
    slope = torch.where(rise > 1e-20, rise / crossings.clamp(min=1e-6), 1.0)
    lead = torch.minimum(lead, slope * (_WIDEST / 2))
    if valid is None:
        typical = lead.mean(axes, keepdim=True)
    else:
        pixels = valid.sum(axes, keepdim=True).clamp(min=1)
        typical = (lead * valid).sum(axes, keepdim=True) / pixels
    typical = torch.maximum(typical, slope / 2)
    return Profile(typical / 4, 2 * typical / slope, _grain(lead, valid, spacing, slope))


def _grain(lead: Tensor, valid: Tensor | None, spacing: tuple[float, ...], slope: Tensor) -> Tensor:
    """It tells a network that has seen the image's detail from one that was only interpolated."""
    slopes, bends, axes = 1e-3 * slope, 1e-3 * slope, spatial_axes(lead)
    for dim, h in enumerate(spacing, 2):
        if h < 1.5 and lead.shape[dim] > 2:
            size = lead.shape[dim] - 2
            behind, here, ahead = (lead.narrow(dim, k, size) for k in range(3))
            first, second = (ahead - here).abs(), (ahead + behind - 2 * here).abs()
            if valid is not None:
                inside = valid.narrow(dim, 0, size) & valid.narrow(dim, 2, size)
                first, second = first * inside, second * inside
            slopes, bends = slopes + first.sum(axes, True), bends + second.sum(axes, True)
    return (slopes / bends).clamp(0.5, 16.0)
