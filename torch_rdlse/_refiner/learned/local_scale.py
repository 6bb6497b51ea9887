"""The size of the logits and the width of their ramps around each object, from the logits alone.

A region's *peak* is the highest margin that is reached within it, not far off. A contour takes its
scale from the lower of the peaks on its two sides, so a sure background does not make an object
look faint, and neither does a large neighbour. All of this is worked out on cells of 4 pixels.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._equation import stencils
from ..._imaging.blocks import BlockGrid
from ..._imaging.pyramid import coarser_grid
from ..._margins import Ranking
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..._runtime.sizes import cropped
from .constants import LEARNED
from .scale import LogitScale

_TINY = 1e-20


class Winners(NamedTuple):
    """Of ``(M, K, *S)`` scores, in memory of their own."""

    labels: Tensor  # (M, 1, *S), int32
    margin: Tensor
    classes: int  # 2 for one mask

    @staticmethod
    def of(ranking: Ranking) -> "Winners":
        classes = max(ranking.wins.shape[1], 2)
        return Winners(ranking.labels().int(), ranking.winning_margin(), classes)


class CellSums(NamedTuple):
    peaks: Tensor  # (M, K, *cells): the highest margin of each class, or 0
    # (M, 5, *cells): the length of the contours, and the rise across them. Along the finest axes,
    # the sizes of the margin's first and second differences, and of the first where it bends.
    sums: Tensor


def cells_of(spacing: tuple[float, ...]) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The cells' sides and their spacing. They are the pixels of the third level."""
    sides = [1] * len(spacing)
    for _ in range(2):
        axes, spacing = coarser_grid(spacing)
        sides = [side * (1 + (axis in axes)) for axis, side in enumerate(sides)]
    return tuple(sides), spacing


def axis_weights(spacing: tuple[float, ...]) -> list[list[float]]:
    """For each of the sums, the weight of each axis."""
    finest = coarser_grid(spacing)[0]
    fine = [float(axis in finest) for axis in range(len(spacing))]
    return [[1 / h**2 for h in spacing], [1 / h**3 for h in spacing], fine, fine, fine]


def cell_sums(winners: Winners, valid: Tensor | None, spacing: tuple[float, ...]) -> CellSums:
    labels, margin, _ = winners
    fields = [margin, labels.to(margin.dtype)] + ([] if valid is None else [valid.to(margin.dtype)])
    here = torch.stack(fields)
    there = stencils.adjacent(here[:, :, 0]).unflatten(2, (-1, 2))  # (fields, M, axes, 2, *S)
    crossed = here[1, :, None] != there[1]
    steps = torch.where(crossed, -there[0], there[0]) - margin[:, None]
    if valid is not None:
        known = here[2, :, None] * there[2]
        steps, crossed, margin = steps * known, crossed * known, margin * valid
    sizes = steps.abs()
    first, second = sizes.sum(2), steps.sum(2).abs()
    bent = first.minimum(second * LEARNED.bend_gain)
    terms = [crossed.sum(2, dtype=sizes.dtype), (sizes * crossed).sum(2), first, second, bent]
    weights = literal(axis_weights(spacing), sizes).view(5, -1, *[1] * len(spacing))
    by_pixel = (torch.stack(terms, 1) * weights).sum(2)

    grid = BlockGrid(margin.shape[2:], cells_of(spacing)[0])
    return CellSums(
        cell_peaks(winners._replace(margin=margin), grid), grid.sums([grid.block(by_pixel)])
    )


def cell_peaks(winners: Winners, grid: BlockGrid) -> Tensor:
    (labels, margin, classes), cells = winners, math.prod(grid.counts)
    places = grid.places(margin.device)
    places = places.addcmul(labels, literal(cells, places)).flatten(1)
    peaks = literal(0.0, margin).expand(len(margin), classes * cells)
    peaks = peaks.scatter_reduce(1, places, margin.flatten(1), "amax")
    return peaks.view(len(margin), classes, *grid.counts)


def region_peaks(peaks: Tensor, mode: Mode) -> Tensor:
    """Each cell's peaks, spread within their own regions, and then to the cells beside those."""
    present = peaks.detach().sign()
    for _ in range(LEARNED.peak_cells):
        peaks = stencils.dilate_by(peaks, 1, mode) * present
    return stencils.dilate_by(peaks, 1, mode)


def by_rank(spread: Callable[[Tensor], Tensor], peaks: Tensor, mode: Mode) -> Tensor:
    """``spread(peaks)``. With a gradient their ranks are spread, so that no step need be kept."""
    if not (peaks.requires_grad and mode.eager) or math.prod(peaks.shape[2:]) >= 2**24:
        return spread(peaks)
    flat = peaks.flatten(2)
    order = flat.detach().sort(dim=2, stable=True).indices
    ranks = torch.arange(1, flat.shape[2] + 1, dtype=flat.dtype, device=flat.device).expand_as(flat)
    ranks = torch.empty_like(flat).scatter_(2, order, ranks) * (flat > 0)
    found = spread(ranks.view(peaks.shape)).flatten(2).long()
    return F.pad(flat.gather(2, order), (1, 0)).gather(2, found).view(peaks.shape)


def _spread(fields: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Sums over the cells around each, with weights that fall so fast that the nearest decide."""
    ndim, count = len(spacing), fields.shape[1]
    for axis, h in enumerate(spacing):
        radius = int(LEARNED.spread_cells / h)
        taps = [LEARNED.spread_decay ** abs(x * h) for x in range(-radius, radius + 1)]
        shape, padding = (
            [x if k == axis else y for k in range(ndim)] for x, y in ((-1, 1), (radius, 0))
        )
        kernel = literal([taps] * count, fields).view(count, 1, *shape)
        fields = (F.conv2d if ndim == 2 else F.conv3d)(fields, kernel, None, 1, padding, 1, count)
    return fields


def _contour_peaks(found: CellSums, regions: Tensor, mode: Mode) -> tuple[Tensor, Tensor]:
    """The height that sets each cell's scale, and the highest margin close by."""
    highest = found.peaks.amax(1, keepdim=True).clamp(min=_TINY)
    highest = stencils.dilate_by(highest, LEARNED.near_cells, mode)
    lowest = regions.masked_fill(regions == 0, torch.inf).amin(1, keepdim=True)
    lowest = lowest.nan_to_num(posinf=_TINY)  # where no class leads
    length, rise = found.sums[:, :1], found.sums[:, 1:2]
    peak = highest.clamp(lowest, LEARNED.peak_ratio * lowest)
    return peak.maximum(rise / (2 * length).clamp(min=1e-6)).clamp(min=_TINY), highest


def from_cells(
    found: CellSums, regions: Tensor, shape: torch.Size, spacing: tuple[float, ...], mode: Mode
) -> LogitScale:
    """With the :func:`region_peaks` of the peaks, for a grid of this shape."""
    (sides, cell_spacing), floor = cells_of(spacing), LEARNED.spread_floor
    peak, highest = _contour_peaks(found, regions, mode)
    length, rise, differences = found.sums.split([1, 1, 3], 1)
    near = stencils.dilate_by(length, 1, mode) > 0
    # The floors leave a cell that is far from all contours with its own peak, and a steep ramp.
    weight, ratios = length + floor, torch.cat([rise, differences * near], 1) / peak + floor
    fields = torch.cat([weight, weight * peak.log2(), weight * (highest / peak).log2(), ratios], 1)
    fields = _spread(fields, cell_spacing)
    weight, log_peak, log_ratio, rise, first, second, bent = fields.split(1, 1)

    grain, ramp = (first / (2 * second)).clamp(0.5, 16.0), LEARNED.peak_share * weight / rise
    # A part that is smaller than the logits' own grain is the tip of something weak.
    reach = ramp.maximum(grain.clamp(max=LEARNED.max_grain_ramp))
    unit = (log_peak / weight).exp2() * (reach / ramp * (LEARNED.peak_share / 4))
    logs = torch.cat([2 * reach, grain, (first / bent).clamp(max=16.0)], 1).log2()
    logs = torch.cat([logs, (log_ratio / weight).clamp(-2.0, 3.0)], 1)
    return LogitScale(enlarged(unit, sides, shape), logs, sides)


def enlarged(field: Tensor, sides: tuple[int, ...], shape: torch.Size) -> Tensor:
    """From the cells to the pixels."""
    sizes = [count * side for count, side in zip(field.shape[2:], sides, strict=True)]
    field = F.interpolate(field, sizes, mode="bilinear" if len(shape) == 2 else "trilinear")
    return cropped(field, shape).contiguous()


def unresolved_sizes(scale: LogitScale) -> Tensor:
    """At each pixel, the size up to which a part is weak, and finer than the logits' grid."""
    logs, shape = scale.logs.detach(), scale.unit.shape[2:]
    sizes = torch.pow(2.0 ** len(shape), logs[:, 2:3]) * LEARNED.unresolved_size
    assert scale.sides is not None
    return enlarged(sizes * (logs[:, 3:] > LEARNED.unresolved_ratio), scale.sides, shape)


def local_scale(
    winners: Winners, valid: Tensor | None, spacing: tuple[float, ...], mode: Mode
) -> LogitScale:
    """Scaling the logits scales ``unit`` alone, so confidence does not change the masks."""
    found, shape = cell_sums(winners, valid, spacing), winners.margin.shape[2:]
    regions = by_rank(partial(region_peaks, mode=mode), found.peaks, mode)
    return from_cells(found, regions, shape, spacing, mode)
