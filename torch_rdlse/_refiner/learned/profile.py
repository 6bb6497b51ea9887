"""How a prediction rises across its boundaries, measured on the logits alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.stencils import spatial_axes, total
from ..._imaging.pyramid import finest_axes
from ..._margins import Standings
from .constants import LEARNED


class Profile(NamedTuple):
    """Each is ``(B, 1, *ones)``."""

    unit: Tensor  # a quarter of the winner's typical lead
    coarseness: Tensor  # the pixels over which a margin goes from minus that lead to plus it
    grain: Tensor  # the pixels over which its slope holds: about half the stride of the logits


def profile(standings: Standings, valid: Tensor | None, spacing: tuple[float, ...]) -> Profile:
    """Scaling the logits scales ``unit`` alone, so confidence does not change the masks."""
    slope = slope_of(crossing_sums(standings, valid, spacing))
    return from_sums(slope, lead_sums(standings, slope, valid, spacing))


def crossing_sums(
    standings: Standings,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """The rise across all boundaries, and their length.

    A part of an image counts the differences that begin in its ``own`` valid pixels, so that the
    parts' sums add up to the image's.
    """
    own = valid if own is None else own
    lead, winner = standings.lead(), standings.labels()
    axes, sums = spatial_axes(lead), []
    for dim, h in enumerate(spacing, 2):
        size = lead.shape[dim] - 1
        crossed = winner.narrow(dim, 0, size) != winner.narrow(dim, 1, size)
        if valid is not None and own is not None:
            crossed = crossed & own.narrow(dim, 0, size) & valid.narrow(dim, 1, size)
        weight = crossed.to(lead.dtype)
        jump = (lead.narrow(dim, 0, size) + lead.narrow(dim, 1, size)) * weight
        rise, crossings = jump.sum(axes, True), weight.sum(axes, True)
        sums.append(torch.stack([rise, crossings] if h == 1 else [rise / h**3, crossings / h**2]))
    return total(sums)


def slope_of(sums: Tensor) -> Tensor:
    rise, crossings = sums.unbind()
    return torch.where(rise > 1e-20, rise / crossings.clamp(min=1e-6), 1.0)


def lead_sums(
    standings: Standings,
    slope: Tensor,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """Sums of the winner's lead, of the pixels, and of the lead's first and second differences."""
    own = valid if own is None else own
    lead = torch.minimum(standings.lead(), slope * (LEARNED.max_ramp_pixels / 2))
    axes, slopes, bends = spatial_axes(lead), [], []
    for dim in [axis + 2 for axis in finest_axes(spacing)]:
        if lead.shape[dim] > 2:
            size = lead.shape[dim] - 2
            behind, here, ahead = (lead.narrow(dim, k, size) for k in range(3))
            first = ahead - here
            first, second = first.abs(), (first - here).add_(behind).abs()
            if valid is not None and own is not None:
                inside = own.narrow(dim, 0, size) & valid.narrow(dim, 2, size)
                first, second = first * inside, second * inside
            slopes.append(first.sum(axes, True))
            bends.append(second.sum(axes, True))
    if own is None:
        depth, pixels = lead.sum(axes, True), torch.full_like(slope, lead.shape[2:].numel())
    else:
        depth, pixels = (lead * own).sum(axes, True), own.sum(axes, True).to(lead).expand_as(slope)
    return torch.stack([depth, pixels, *(total(x or [0 * slope]) for x in (slopes, bends))])


def from_sums(slope: Tensor, sums: Tensor) -> Profile:
    depth, pixels, slopes, bends = sums.unbind()
    typical = torch.maximum(depth / pixels.clamp(min=1), slope / 2)
    # The grain tells a network that has seen the image's detail from one that was interpolated.
    grain = slopes.add(slope, alpha=1e-3) / bends.add(slope, alpha=1e-3)
    return Profile(typical / 4, 2 * typical / slope, grain.clamp(0.5, 16.0))
