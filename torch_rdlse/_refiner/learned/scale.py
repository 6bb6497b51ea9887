"""The typical size of the logits and the width of their ramps, from the logits alone.

The size is the unit of φ. The width sets how many levels are used, and so how far a contour moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.stencils import spatial_axes, total
from ..._imaging.pyramid import finest_axes, halve
from ..._margins import Ranking
from .constants import LEARNED


class LogitScale(NamedTuple):
    """For each row of competing scores: of the whole image, with axes of size 1, or local."""

    unit: Tensor  # (M, 1, *S): a quarter of the winner's typical margin
    # (M, F, *cells), each as its log₂. The *coarseness* is the pixels over which φ goes from minus
    # its typical size to plus it. The *grain* is those over which its slope holds: about half the
    # stride of the logits. A local scale has two more: the pixels from one bend to the next, which
    # tells interpolated logits from smooth ones; and the highest margin close by, over the peak.
    logs: Tensor
    sides: tuple[int, ...] | None = None  # of the cells, in pixels

    def halved(self, axes: tuple[int, ...]) -> "LogitScale":
        """For the next coarser level, which needs no unit."""
        if self.sides is None:
            return self
        if max(self.sides) == 1:
            return self._replace(logs=halve(self.logs, axes))
        sides = [side // 2 if axis in axes else side for axis, side in enumerate(self.sides)]
        return self._replace(sides=tuple(sides))

    def cell_sides(self, shape: Sequence[int]) -> list[int]:
        return list(self.sides or shape)


def logit_scale(ranking: Ranking, valid: Tensor | None, spacing: tuple[float, ...]) -> LogitScale:
    """Scaling the logits scales ``unit`` alone, so confidence does not change the masks."""
    slope = slope_of(crossing_sums(ranking, valid, spacing))
    return from_sums(slope, margin_sums(ranking, slope, valid, spacing))


def crossing_sums(
    ranking: Ranking,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """The rise across all boundaries, and their length.

    A part of an image counts the differences that begin in its ``own`` valid pixels, so that the
    parts' sums add up to the image's.
    """
    own = valid if own is None else own
    margin, winner = ranking.winning_margin(), ranking.labels()
    axes, sums = spatial_axes(margin), []
    for dim, h in enumerate(spacing, 2):
        size = margin.shape[dim] - 1
        crossed = winner.narrow(dim, 0, size) != winner.narrow(dim, 1, size)
        if valid is not None and own is not None:
            crossed = crossed & own.narrow(dim, 0, size) & valid.narrow(dim, 1, size)
        weight = crossed.to(margin.dtype)
        jump = (margin.narrow(dim, 0, size) + margin.narrow(dim, 1, size)) * weight
        rise, crossings = jump.sum(axes, True), weight.sum(axes, True)
        sums.append(torch.stack([rise, crossings] if h == 1 else [rise / h**3, crossings / h**2]))
    return total(sums)


def slope_of(sums: Tensor) -> Tensor:
    rise, crossings = sums.unbind()
    return torch.where(rise > 1e-20, rise / crossings.clamp(min=1e-6), 1.0)


def margin_sums(
    ranking: Ranking,
    slope: Tensor,
    valid: Tensor | None,
    spacing: tuple[float, ...],
    own: Tensor | None = None,
) -> Tensor:
    """Sums of the winner's margin, of the pixels, and of its first and second differences."""
    own = valid if own is None else own
    margin = torch.minimum(ranking.winning_margin(), slope * (LEARNED.max_ramp_pixels / 2))
    axes, slopes, bends = spatial_axes(margin), [], []
    for dim in [axis + 2 for axis in finest_axes(spacing)]:
        if margin.shape[dim] > 2:
            size = margin.shape[dim] - 2
            behind, here, ahead = (margin.narrow(dim, k, size) for k in range(3))
            first = ahead - here
            first, second = first.abs(), (first - here).add_(behind).abs()
            if valid is not None and own is not None:
                inside = own.narrow(dim, 0, size) & valid.narrow(dim, 2, size)
                first, second = first * inside, second * inside
            slopes.append(first.sum(axes, True))
            bends.append(second.sum(axes, True))
    if own is None:
        depth, pixels = margin.sum(axes, True), torch.full_like(slope, margin.shape[2:].numel())
    else:
        depth, pixels = (
            (margin * own).sum(axes, True),
            own.sum(axes, True).to(margin).expand_as(slope),
        )
    return torch.stack([depth, pixels, *(total(x or [0 * slope]) for x in (slopes, bends))])


def from_sums(slope: Tensor, sums: Tensor) -> LogitScale:
    depth, pixels, slopes, bends = sums.unbind()
    typical = torch.maximum(depth / pixels.clamp(min=1), slope / 2)
    # The grain tells a network that has seen the image's detail from one that was interpolated.
    grain = slopes.add(slope, alpha=1e-3) / bends.add(slope, alpha=1e-3)
    return LogitScale(
        typical / 4, torch.cat([2 * typical / slope, grain.clamp(0.5, 16.0)], 1).log2()
    )
