"""The forces on each pixel of the band, and the features that tell how far each can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _checks
from .band import Band, table
from .constants import LEARNED, Design
from .levels import Level
from .rings import Rings, read, ring_means


class Observations(NamedTuple):
    forces: Tensor  # (forces, P), each in [−1, 1] and positive for inside
    features: Tensor  # (features, P)
    affinity: Tensor  # (linked rings, R, P), the same from both ends of a link


class LevelTable(NamedTuple):
    """A level of the image, laid out once for the bands of all classes."""

    fields: Tensor  # validity, log energy, log texture, the colours and the energy
    valid: Tensor | None
    spacing: tuple[float, ...]
    halved: tuple[int, ...]

    @staticmethod
    def of(level: Level, design: Design) -> "LevelTable":
        valid = torch.ones_like(level.energy) if level.valid is None else level.valid
        fields = [valid, level.energy.log(), level.texture.log(), level.colours, level.energy]
        return LevelTable(
            table(torch.cat(fields, 1), level.spacing, design),
            level.valid,
            level.spacing,
            level.halved,
        )


def observe(
    band: Band, level: LevelTable, samples: Tensor, phi: Tensor, start: Tensor, *, fused: bool
) -> Observations:
    """Look around each pixel. ``samples`` names the image of each level set in ``phi``."""
    side = 2 * torch.sigmoid(phi) - 1  # tanh(φ / 2)
    image, design = level.fields, band.design
    sides = table(torch.cat([side, start / 4], 1), level.spacing, design)

    def part(in_image: Tensor, in_phi: Tensor) -> Observations:
        here = read(image, in_image) + read(sides, in_phi)
        there = read(image, in_image + band.offsets) + read(sides, in_phi + band.offsets)
        rings, affinity = ring_means(here, there)
        return Observations(*_weigh(design, rings, *here[1:3], *here[-2:]), affinity)

    places = band.places(samples), band.places()
    if band.member is not None:
        return part(*places)
    if fused and _checks.plain(image, sides):
        from . import rings_cpu

        rings, affinity = rings_cpu.ring_means(image, sides, places, band.offsets[..., 0])
        here = read(image[1:3], places[0]) + read(sides, places[1])
        return Observations(*_weigh(design, rings, *here), affinity)
    pixels = LEARNED.chunk_neighbours // band.offsets.numel()
    parts = map(part, *(x.split(pixels) for x in places))
    return Observations(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def _weigh(
    design: Design,
    rings: Rings,
    own_edge: Tensor,
    own_texture: Tensor,
    own_side: Tensor,
    own_start: Tensor,
) -> tuple[Tensor, Tensor]:
    forces, features = [], []
    for density, vote in zip(rings.densities, rings.votes, strict=True):
        forces.append(vote[1:].sum(0, keepdim=True) / (density[1:].sum(0) + 0.01))
        features += [vote / (density + 0.02), 2 * density - 1]

    gaps, moments = torch.stack(rings.gaps), torch.stack(rings.gap_sides)
    for some in (slice(0, 2), slice(1, 4)):
        force, clarity, contrast = _two_means(
            rings.side[some], gaps[:, some], moments[:, some], rings.distance[some]
        )
        forces += [torch.tanh(2 * force), torch.tanh(8 * force)]
        features.append(2 * clarity)

    # On a soft edge, the network's own outline says at which brightness to cut.
    mass = rings.outline.sum(0) + 1e-3
    past_outline = torch.stack([gap.sum(0) for gap in rings.outline_gaps]) / mass
    forces.append(torch.tanh(-4 * (past_outline * contrast).sum(0, keepdim=True)))

    typical, hue, spread = (
        (x * rings.weight).sum(0) for x in (rings.edge, rings.hue, rings.distance)
    )
    spread = spread + 10 * LEARNED.variance_floor
    features += [
        rings.side,
        rings.start,
        (rings.edge - typical) / 2,
        rings.edge_side - rings.edge * rings.side,  # on which side the edges lie
        torch.stack(
            [
                own_side,
                own_start,
                (own_edge - typical) / 2,
                rings.outline_edge.sum(0) / mass - typical * (1 - 1e-3 / mass),
                (own_texture - own_edge) / 2,
                (spread.log() - typical) / 2 - 1,
                spread.log() / 3,
                (hue / spread + 1e-3).log() / 3 + 1,
            ]
        ),
    ]
    pairs = zip(rings.start_votes[: design.start_votes], rings.densities, strict=False)
    features += [vote / (density + 0.02) for vote, density in pairs]
    return torch.cat(forces), torch.cat(features)


def _two_means(
    sides: Tensor, gaps: Tensor, moments: Tensor, spreads: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Chan-Vese within some rings, from their means.

    Returns the pixel's place between c_out, at −½, and c_in, at ½; the share of the variance that
    the two means explain; and (c_in − c_out) / ‖c_in − c_out‖².
    """
    side, gap = sides.mean(0), gaps.mean(1)
    balance = 1.02 - side.square()
    contrast = 2 * (moments.mean(1) - side * gap) / balance
    power = contrast.square().sum(0, keepdim=True)
    variance = (spreads.mean(0) - gap.square().sum(0)).clamp(min=0.0) + LEARNED.variance_floor
    direction = contrast / (power + 0.05 * variance)
    force = ((side * contrast / 2 - gap) * direction).sum(0, keepdim=True)
    return force, power * balance / (4 * variance), direction
