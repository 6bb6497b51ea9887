"""An image at halving resolutions, with what the densities compare at each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..._equation import stencils
from ..._imaging.pyramid import coarser_grid, halve
from ..call import Call
from ..refiner import Footprint
from .band import block_sides
from .constants import LEARNED


class Level(NamedTuple):
    """One resolution. Fields are ``(B, C, *S)``."""

    colours: Tensor  # brightness, then the hues
    energy: Tensor  # the mean squared difference to the adjacent pixels
    texture: Tensor  # the full image's energy, averaged hereabouts
    valid: Tensor | None  # the share of each pixel that is to be worked on; None is all
    spacing: tuple[float, ...]  # the finest is 1
    halved: tuple[int, ...]  # the axes along which the finer level was halved


def _brightness_and_hues(guide: Tensor) -> Tensor:
    """A rotation whose first axis is the mean of the channels (Helmert's)."""
    count = guide.shape[1]
    if count == 1:
        return guide
    total, hues = guide[:, :1], []
    for k in range(1, count):
        plane = guide[:, k : k + 1]
        hues.append((total - k * plane) * (LEARNED.hue_gain / math.sqrt(k * (k + 1) * count)))
        total = total + plane
    return torch.cat([total / count, *hues], 1)


def _energy(colours: Tensor, valid: Tensor | None, spacing: tuple[float, ...]) -> Tensor:
    parts = []
    for axis, h in enumerate(spacing):
        dim, size = axis + 2, colours.shape[axis + 2]
        steps = colours.narrow(dim, 1, size - 1) - colours.narrow(dim, 0, size - 1)
        faces = stencils.squared_norm(steps.split(1, 1))
        if valid is not None:
            faces = faces * valid.narrow(dim, 1, size - 1) * valid.narrow(dim, 0, size - 1)
        wall = torch.zeros_like(colours[:, :1].narrow(dim, 0, 1))
        faces = torch.cat([wall, faces, wall], dim) / (2 * len(spacing) * h**2)
        parts.append(faces.narrow(dim, 0, size) + faces.narrow(dim, 1, size))
    return stencils.total(parts) + LEARNED.variance_floor


def _finest_level(guide: Tensor, valid: Tensor | None, spacing: tuple[float, ...]) -> Level:
    """The level of a standardised image, which is zero where it is not ``valid``."""
    colours = _brightness_and_hues(guide)
    texture = energy = _energy(colours, valid, spacing)
    for axis in [axis for axis, h in enumerate(spacing) if h < 2]:
        texture = stencils.correlate(texture, (1 / 3, 1 / 3, 1 / 3), axis)
    return Level(colours, energy, texture, valid, spacing, ())


def _coarser_level(level: Level) -> Level:
    """Half the resolution."""
    axes, spacing = coarser_grid(level.spacing)
    if level.valid is None:
        colours, valid = halve(level.colours, axes), None
    else:
        valid = halve(level.valid, axes)
        colours = halve(level.colours * level.valid, axes) / valid.clamp(min=1e-6)
    texture = halve(level.texture, axes)
    return Level(colours, _energy(colours, valid, spacing), texture, valid, spacing, axes)


def _count_coarser(coarseness: float, shape: Sequence[int]) -> int:
    """One coarser level, and as many more as the prediction calls for and the image allows."""
    deeper, ramp = range(2, LEARNED.max_levels), LEARNED.min_ramp_pixels
    return 1 + sum([coarseness > ramp * 2**k and max(shape) >> k > 7 for k in deeper])


def levels_for(call: Call, coarseness: Tensor) -> list[Level]:
    """Finest first. The coarsest prediction of the batch sets their number."""
    coarsest = float(coarseness.detach().max()) if _checks.may_branch(call.guide) else math.inf
    valid = None if call.valid is None else call.valid.to(call.guide.dtype)
    levels = [_finest_level(call.guide, valid, call.spacing)]
    for _ in range(_count_coarser(coarsest, call.guide.shape[2:])):
        levels.append(_coarser_level(levels[-1]))
    return levels


def footprint(coarseness: float, shape: Sequence[int], spacing: tuple[float, ...]) -> Footprint:
    """The coarsest level sets it."""
    factors, periods = [1] * len(spacing), block_sides(spacing)
    for _ in range(_count_coarser(coarseness, shape)):
        axes, spacing = coarser_grid(spacing)
        factors = [f * (2 if axis in axes else 1) for axis, f in enumerate(factors)]
        blocks = zip(periods, factors, block_sides(spacing), strict=True)
        periods = [math.lcm(period, f * side) for period, f, side in blocks]
    reach = [math.ceil(LEARNED.reach / h) * f for f, h in zip(factors, spacing, strict=True)]
    return Footprint(reach, periods)
