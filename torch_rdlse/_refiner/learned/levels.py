"""An image pyramid, from the standardised image. Each level has the fields that the rings read.

Those are brightness and hues, the local energy, which marks edges, and its average, the texture.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._equation import stencils
from ..._imaging.pyramid import coarser_grid, halve
from ..._imaging.scaling import Scaling
from ..._runtime.literals import literal
from ..._runtime.sizes import is_symbolic
from ..refiner import Footprint
from .constants import LEARNED, Design

VALID, ENERGY, EDGE, TEXTURE, COLOURS = range(5)  # the channels of a level's fields


class Level(NamedTuple):
    """One resolution. Its tensors are ``(B, C, *S)``."""

    image: Tensor  # on the finest level the guide, and else the colours and the texture, halved
    valid: Tensor | None  # the share of each pixel that is to be worked on; None is all
    spacing: tuple[float, ...]  # the finest is 1
    halved: tuple[int, ...] = ()  # the axes along which the finer level was halved
    fields: Tensor | None = None  # :func:`fields_of` it, unless they take too much memory
    scaling: Scaling | None = None  # what is still to be applied to the guide


def block_sides(spacing: tuple[float, ...]) -> list[int]:
    return [max(round(LEARNED.block / h), 1) for h in spacing]


def _brightness_and_hues(guide: Tensor) -> Tensor:
    """A rotation whose first axis is the mean of the channels (Helmert's)."""
    count = guide.shape[1]
    if count == 1:
        return guide
    axes = [[1 / count] * count]
    for k in range(1, count):
        gain = LEARNED.hue_gain / math.sqrt(k * (k + 1) * count)
        axes.append([gain] * k + [-k * gain] + [0.0] * (count - k - 1))
    return (literal([axes], guide) @ guide.flatten(2)).view(guide.shape)


def _energy(colours: Tensor, valid: Tensor | None, spacing: tuple[float, ...]) -> Tensor:
    """The mean squared difference to the adjacent pixels."""
    energy = literal(LEARNED.variance_floor, colours)
    for axis, h in enumerate(spacing):
        dim, size = axis + 2, colours.shape[axis + 2]
        ahead, behind = colours.narrow(dim, 1, size - 1), colours.narrow(dim, 0, size - 1)
        faces = F.mse_loss(ahead, behind, reduction="none").sum(1, keepdim=True)
        if valid is not None:
            faces = faces * valid.narrow(dim, 1, size - 1) * valid.narrow(dim, 0, size - 1)
        faces = F.pad(faces, (0, 0) * (colours.ndim - 1 - dim) + (1, 1))
        both = faces.narrow(dim, 0, size) + faces.narrow(dim, 1, size)
        energy = energy.add(both, alpha=1 / (2 * len(spacing) * h**2))
    return energy


def fields_of(level: Level, energy_of: Callable[..., Tensor] = _energy) -> Tensor:
    """Validity, the energy, its log, the texture's log, the colours, and last the texture.

    The texture is the full image's energy, averaged hereabouts.
    """
    if level.halved:
        colours, texture = level.image[:, :-1], level.image[:, -1:]
        energy = energy_of(colours, level.valid, level.spacing)
    else:
        guide = level.image if level.scaling is None else level.scaling.applied(level.image)
        colours = _brightness_and_hues(guide)
        texture = energy = energy_of(colours, level.valid, level.spacing)
        for axis in [axis for axis, h in enumerate(level.spacing) if h < 2]:
            texture = stencils.correlate(texture, (1 / 3, 1 / 3, 1 / 3), axis)
    valid = literal(1.0, energy).expand_as(energy) if level.valid is None else level.valid
    return torch.cat([valid, energy, energy.log(), texture.log(), colours, texture], 1)


def coarser_level(level: Level, fields: Tensor) -> Level:
    """Half the resolution."""
    axes, spacing = coarser_grid(level.spacing)
    if level.valid is None:
        return Level(halve(fields[:, COLOURS:], axes), None, spacing, axes)
    valid = halve(level.valid, axes)
    colours = halve(fields[:, COLOURS:-1] * level.valid, axes) / valid.clamp(min=1e-6)
    return Level(torch.cat([colours, halve(fields[:, -1:], axes)], 1), valid, spacing, axes)


def count_coarser(coarseness: float, shape: Sequence[int], design: Design) -> int:
    """One coarser level, and as many more as the prediction calls for and the image allows."""
    deeper, ramp = range(2, len(design.half_widths)), LEARNED.min_ramp_pixels
    longest = math.inf if is_symbolic(shape) else max(shape)  # the cascade then leaves levels empty
    return 1 + sum([coarseness > ramp * 2**k and longest >= shortest_for(k) for k in deeper])


def shortest_for(depth: int) -> int:
    """The least that an image's longest side must have for a level to be used."""
    return 8 << depth


def pyramid_of(
    level: Level, coarser: int, energy_of: Callable[..., Tensor] = _energy
) -> list[Level]:
    """This level and so many more, each with its fields."""
    fields = fields_of(level, energy_of)
    rest = pyramid_of(coarser_level(level, fields), coarser - 1, energy_of) if coarser else []
    return [level._replace(fields=fields), *rest]


def footprint(
    coarseness: float, shape: Sequence[int], spacing: tuple[float, ...], design: Design
) -> Footprint:
    """The coarsest level sets it."""
    factors, periods = [1] * len(spacing), block_sides(spacing)
    for _ in range(count_coarser(coarseness, shape, design)):
        axes, spacing = coarser_grid(spacing)
        factors = [f * (2 if axis in axes else 1) for axis, f in enumerate(factors)]
        blocks = zip(periods, factors, block_sides(spacing), strict=True)
        periods = [math.lcm(period, f * side) for period, f, side in blocks]
    reach = [math.ceil(LEARNED.reach / h) * f for f, h in zip(factors, spacing, strict=True)]
    return Footprint(reach, periods)
