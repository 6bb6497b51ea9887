"""What the neighbours on each side of a contour say about a pixel of the band.

Each neighbour votes for its own side, with a weight that falls as its colour differs from the
pixel's. The sum of the weights on one side is that side's kernel density at the pixel's colour, so
a side may have any number of colours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._equation.stencils import squared_norm
from .band import Band
from .pyramid import QUIET, Level

FORCES, CUES = 8, 50
LINKED_RINGS = 3
_CHUNK = 2**17  # neighbours at a time, so that they stay in the cache


class Observations(NamedTuple):
    forces: Tensor  # (FORCES, P), each in [−1, 1] and positive for inside
    cues: Tensor  # (CUES, P): what tells how far each force can be trusted
    likeness: Tensor  # (LINKED_RINGS, R, P), the same from both ends of a link


def _read(table: Tensor, places: Tensor) -> list[Tensor]:
    flat = places.flatten()
    return [row.gather(0, flat).view(places.shape) for row in table]


def observe(band: Band, level: Level, samples: Tensor, phi: Tensor, start: Tensor) -> Observations:
    """Look around each pixel. ``samples`` names the image of each level set in ``phi``."""
    valid = torch.ones_like(level.energy) if level.valid is None else level.valid
    looks = band.table(
        torch.cat([valid, level.energy.log(), level.texture.log(), level.colours], 1)
    )
    beliefs = band.table(torch.cat([torch.tanh(phi / 2), start / 4], 1))

    def part(in_image: Tensor, in_phi: Tensor) -> Observations:
        here = _read(looks, in_image) + _read(beliefs, in_phi)
        there = _read(looks, in_image + band.offsets) + _read(beliefs, in_phi + band.offsets)
        return _compare(here, there)

    places = band.places(samples), band.places()
    if band.member is not None:
        return part(*places)
    parts = map(part, *(x.split(_CHUNK // band.offsets.numel()) for x in places))
    return Observations(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def _compare(here: list[Tensor], there: list[Tensor]) -> Observations:
    """The pixels' fields are ``(P,)``, and their neighbours' ``(rings, R, P)``."""
    _, own_edge, own_texture, *own_colours, own_side, own_start = here
    valid, edge, texture, *colours, side, start = there
    count = valid.sum(1) + 1e-3
    share, overall = valid / count[:, None], count / count.sum(0)

    def ring_means(field: Tensor) -> Tensor:
        return (field * share).sum(1)

    def mean(field: Tensor) -> Tensor:
        return (ring_means(field) * overall).sum(0)

    gaps = [other - own for other, own in zip(colours, own_colours, strict=True)]
    brightness, grain = gaps[0].square(), (texture - own_texture).square()
    hue = squared_norm(gaps[1:]) if len(gaps) > 1 else torch.zeros_like(brightness)
    distance = brightness + hue
    hue_spread, ring_spreads = mean(hue), ring_means(distance)
    spread = (ring_spreads * overall).sum(0) + 10 * QUIET

    # Three kernels: a wide and a narrow one on colour, and one that shading does not mislead.
    wide = (distance * (-2.5 / spread)).clamp(min=-12.0).exp()
    unshaded = hue * (-1.5 / (hue_spread + 0.02 * spread)) - grain / (mean(grain) + 0.3)
    unshaded = torch.addcmul(unshaded, brightness, -0.5 / spread).clamp(min=-12.0).exp()
    forces, cues = [], []
    for kernel in (wide, wide.square().square() * wide, unshaded):
        weight = kernel * share
        density, vote = weight.sum(1), (weight * side).sum(1)
        forces.append(vote[1:].sum(0, keepdim=True) / (density[1:].sum(0) + 0.01))
        cues += [vote / (density + 0.02), 2 * density - 1]

    sides, weighted_side = ring_means(side), side * share
    gap_means = torch.stack([ring_means(gap) for gap in gaps])
    moments = torch.stack([(gap * weighted_side).sum(1) for gap in gaps])
    for rings in (slice(0, 2), slice(1, 4)):
        force, clarity, contrast = _two_means(
            sides[rings], gap_means[:, rings], moments[:, rings], ring_spreads[rings]
        )
        forces += [torch.tanh(2 * force), torch.tanh(8 * force)]
        cues.append(2 * clarity)

    # On a soft edge, the network's own outline says at which brightness to cut.
    outline = share / (1 + 16 * start.square()).square()
    outline_mass = outline.sum((0, 1)) + 1e-3
    past_outline = torch.stack([(gap * outline).sum((0, 1)) for gap in gaps]) / outline_mass
    forces.append(torch.tanh(-4 * (past_outline * contrast).sum(0, keepdim=True)))

    edges = ring_means(edge)
    typical = (edges * overall).sum(0)
    cues += [
        sides,
        ring_means(start),
        (edges - typical) / 2,
        (edge * weighted_side).sum(1) - edges * sides,  # on which side the edges lie
        torch.stack(
            [
                own_side,
                own_start,
                (own_edge - typical) / 2,
                (edge * outline).sum((0, 1)) / outline_mass - typical * (1 - 1e-3 / outline_mass),
                (own_texture - own_edge) / 2,
                (spread.log() - typical) / 2 - 1,
                spread.log() / 3,
                (hue_spread / spread + 1e-3).log() / 3 + 1,
            ]
        ),
    ]
    energies = edge[:LINKED_RINGS].exp() + own_edge.exp()
    likeness = (-1.5 * distance[:LINKED_RINGS] / energies).clamp(min=-12.0).exp()
    return Observations(torch.cat(forces), torch.cat(cues), likeness)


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
    variance = (spreads.mean(0) - gap.square().sum(0)).clamp(min=0.0) + QUIET
    direction = contrast / (power + 0.05 * variance)
    force = ((side * contrast / 2 - gap) * direction).sum(0, keepdim=True)
    return force, power * balance / (4 * variance), direction
