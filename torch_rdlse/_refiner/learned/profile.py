"""How a prediction rises across its boundaries, measured on the logits alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.stencils import spatial_axes, total
from ..._imaging.pyramid import finest_axes
from ..._margins import TopTwo
from .constants import LEARNED


class Profile(NamedTuple):
    """Each is ``(B, 1, *ones)``."""

    unit: Tensor  # a quarter of the winner's typical lead
    coarseness: Tensor  # the pixels over which a margin goes from minus that lead to plus it
    grain: Tensor  # the pixels over which its slope holds: about half the stride of the logits


def profile(
    scores: list[Tensor], top: TopTwo, valid: Tensor | None, spacing: tuple[float, ...]
) -> Profile:
    """Scaling the logits scales ``unit`` alone, so confidence does not change the masks."""
    slope = slope_of(crossing_sums(scores, top, valid, spacing))
    return profile_of(slope, lead_sums(top, slope, valid, spacing))


def crossing_sums(
    scores: list[Tensor],
    top: TopTwo,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """The rise across all boundaries, and their length.

    A part of an image counts the differences that begin in its ``own`` valid pixels, so that the
    parts' sums add up to the image's.
    """
    own = valid if own is None else own
    lead, axes = top.lead(), spatial_axes(scores[0])
    winner = top.winner(scores)
    sums = []
    for dim, h in enumerate(spacing, 2):
        size = lead.shape[dim] - 1
        crossed = winner.narrow(dim, 0, size) != winner.narrow(dim, 1, size)
        if valid is not None and own is not None:
            crossed = crossed & own.narrow(dim, 0, size) & valid.narrow(dim, 1, size)
        weight = crossed.to(lead.dtype)
        jump = (lead.narrow(dim, 0, size) + lead.narrow(dim, 1, size)) * weight
        sums.append(torch.stack([jump.sum(axes, True) / h**3, weight.sum(axes, True) / h**2]))
    return total(sums)


def slope_of(sums: Tensor) -> Tensor:
    rise, crossings = sums.unbind()
    return torch.where(rise > 1e-20, rise / crossings.clamp(min=1e-6), 1.0)


def lead_sums(
    top: TopTwo,
    slope: Tensor,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """Sums of the winner's lead, of the pixels, and of the lead's first and second differences."""
    own = valid if own is None else own
    lead = torch.minimum(top.lead(), slope * (LEARNED.max_ramp_pixels / 2))
    axes, slopes, bends = spatial_axes(lead), 0 * slope, 0 * slope
    for dim in [axis + 2 for axis in finest_axes(spacing)]:
        if lead.shape[dim] > 2:
            size = lead.shape[dim] - 2
            behind, here, ahead = (lead.narrow(dim, k, size) for k in range(3))
            first = ahead - here
            first, second = first.abs(), (first - here).add_(behind).abs()
            if valid is not None and own is not None:
                inside = own.narrow(dim, 0, size) & valid.narrow(dim, 2, size)
                first, second = first * inside, second * inside
            slopes, bends = slopes + first.sum(axes, True), bends + second.sum(axes, True)
    if own is None:
        depth, pixels = lead.sum(axes, True), torch.full_like(slope, lead.shape[2:].numel())
    else:
        depth, pixels = (lead * own).sum(axes, True), own.sum(axes, True).to(lead.dtype)
    return torch.stack([depth, pixels, slopes, bends])


def profile_of(slope: Tensor, sums: Tensor) -> Profile:
    depth, pixels, slopes, bends = sums.unbind()
    typical = torch.maximum(depth / pixels.clamp(min=1), slope / 2)
    # The grain tells a network that has seen the image's detail from one that was interpolated.
    grain = (slopes + 1e-3 * slope) / (bends + 1e-3 * slope)
    return Profile(typical / 4, 2 * typical / slope, grain.clamp(0.5, 16.0))
