"""An image at halving resolutions, with what the densities compare at each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._equation import stencils

_COLOUR_GAIN = 2.0  # a change of hue marks an outline more surely than one of brightness does
QUIET = 1e-4  # squared differences below this share of the image's variance are rounding


class Level(NamedTuple):
    """One resolution. Fields are ``(B, C, *S)``."""

    colours: Tensor  # brightness, then the hues
    energy: Tensor  # the mean squared difference to the adjacent pixels
    texture: Tensor  # the full image's energy, averaged hereabouts
    valid: Tensor | None  # the share of each pixel that is to be worked on; None is all
    spacing: tuple[float, ...]  # the finest is 1
    halved: tuple[int, ...]  # the axes along which the finer level was halved


def halve(field: Tensor, axes: Sequence[int]) -> Tensor:
    """The mean of each pair along these axes. An odd last pixel stands alone."""
    for dim in [axis + 2 for axis in axes]:
        if field.shape[dim] % 2:
            field = torch.cat([field, field.narrow(dim, field.shape[dim] - 1, 1)], dim)
        first, second = field.unflatten(dim, (-1, 2)).unbind(dim + 1)
        field = first + second
    return field * 0.5 ** len(axes)


def double(field: Tensor, axes: Sequence[int], like: Tensor) -> Tensor:
    """Back from :func:`halve` to the grid of ``like``, linearly."""
    sizes = [size * (2 if axis in axes else 1) for axis, size in enumerate(field.shape[2:])]
    field = F.interpolate(field, sizes, mode="bilinear" if len(sizes) == 2 else "trilinear")
    for dim in range(2, field.ndim):
        if field.shape[dim] != like.shape[dim]:
            field = field.narrow(dim, 0, like.shape[dim])
    return field


def _brightness_and_hues(guide: Tensor) -> Tensor:
    """A rotation whose first axis is the mean of the channels (Helmert's)."""
    count = guide.shape[1]
    if count == 1:
        return guide
    total, hues = guide[:, :1], []
    for k in range(1, count):
        plane = guide[:, k : k + 1]
        hues.append((total - k * plane) * (_COLOUR_GAIN / math.sqrt(k * (k + 1) * count)))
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
    return stencils.total(parts) + QUIET


def finest_level(guide: Tensor, valid: Tensor | None, spacing: tuple[float, ...]) -> Level:
    """The level of a standardised image, which is zero where it is not ``valid``."""
    colours = _brightness_and_hues(guide)
    texture = energy = _energy(colours, valid, spacing)
    for axis in [axis for axis, h in enumerate(spacing) if h < 2]:
        texture = stencils.correlate(texture, (1 / 3, 1 / 3, 1 / 3), axis)
    return Level(colours, energy, texture, valid, spacing, ())


def coarser_grid(spacing: tuple[float, ...]) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The axes to halve, and the new spacing. Thick slices wait for the other axes to catch up."""
    axes = tuple([axis for axis, h in enumerate(spacing) if h < 1.5])
    lengths = [h * (2 if axis in axes else 1) for axis, h in enumerate(spacing)]
    return axes, tuple([h / min(lengths) for h in lengths])


def coarser_level(level: Level) -> Level:
    """Half the resolution."""
    axes, spacing = coarser_grid(level.spacing)
    if level.valid is None:
        colours, valid = halve(level.colours, axes), None
    else:
        valid = halve(level.valid, axes)
        colours = halve(level.colours * level.valid, axes) / valid.clamp(min=1e-6)
    texture = halve(level.texture, axes)
    return Level(colours, _energy(colours, valid, spacing), texture, valid, spacing, axes)
