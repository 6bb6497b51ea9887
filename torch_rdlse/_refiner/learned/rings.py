"""Means over the rings of neighbours around each pixel of a band. This is their definition.

Each neighbour votes for its own side, with a weight that falls as its colour differs from the
pixel's. The sum of the weights on one side is that side's kernel density at the pixel's colour, so
a side may have any number of colours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.stencils import squared_norm
from .constants import LEARNED


class Rings(NamedTuple):
    """Each is ``(rings, P)``, and a list has one for each kernel or colour."""

    weight: Tensor  # the ring's share of all the valid neighbours
    distance: Tensor  # the squared difference in colour from the pixel
    hue: Tensor  # the part of it that is not brightness
    side: Tensor
    start: Tensor
    edge: Tensor
    edge_side: Tensor
    outline: Tensor  # how near the network's own outline is
    outline_edge: Tensor
    densities: list[Tensor]
    votes: list[Tensor]
    start_votes: list[Tensor]
    gaps: list[Tensor]  # the difference in colour
    gap_sides: list[Tensor]
    outline_gaps: list[Tensor]


def read(table: Tensor, places: Tensor) -> list[Tensor]:
    flat = places.flatten()
    return [row.gather(0, flat).view(places.shape) for row in table]


def _decay(exponent: Tensor) -> Tensor:
    return exponent.clamp(min=LEARNED.min_exponent).exp()


def ring_means(here: list[Tensor], there: list[Tensor]) -> tuple[Rings, Tensor]:
    """The means, and the affinity of each link, ``(linked rings, R, P)``.

    The pixels' fields are ``(P,)``, and their neighbours' ``(rings, R, P)``.
    """
    _, _, own_texture, *own_colours, own_energy, _, _ = here
    valid, edge, texture, *colours, energy, side, start = there
    count = valid.sum(1) + LEARNED.count_floor
    share, weight = valid / count[:, None], count / count.sum(0)

    def mean(field: Tensor, weights: Tensor = share) -> Tensor:
        return (field * weights).sum(1)

    gaps = [other - own for other, own in zip(colours, own_colours, strict=True)]
    brightness, grain = gaps[0].square(), (texture - own_texture).square()
    hue = squared_norm(gaps[1:]) if len(gaps) > 1 else torch.zeros_like(brightness)
    distance = brightness + hue
    distances, hues = mean(distance), mean(hue)
    spread, hue_spread, grain_spread = ((x * weight).sum(0) for x in (distances, hues, mean(grain)))
    spread = spread + 10 * LEARNED.variance_floor

    # Three kernels: a wide and a narrow one on colour, and one that shading does not mislead.
    wide = _decay(distance * (-LEARNED.wide_rate / spread))
    unshaded = hue * (-LEARNED.hue_rate / (hue_spread + LEARNED.hue_floor * spread))
    unshaded = unshaded - grain / (grain_spread + LEARNED.texture_floor)
    unshaded = _decay(torch.addcmul(unshaded, brightness, -LEARNED.shading_rate / spread))
    kernels = wide, wide.square().square() * wide, unshaded

    sided, linked = side * share, slice(LEARNED.linked_rings)
    outline = share / (1 + LEARNED.outline_sharpness * start.square()).square()
    affinity = _decay(-LEARNED.affinity_rate * distance[linked] / (energy[linked] + own_energy))
    rings = Rings(
        weight=weight,
        distance=distances,
        hue=hues,
        side=sided.sum(1),
        start=mean(start),
        edge=mean(edge),
        edge_side=mean(edge, sided),
        outline=outline.sum(1),
        outline_edge=mean(edge, outline),
        densities=[mean(kernel) for kernel in kernels],
        votes=[mean(kernel, sided) for kernel in kernels],
        start_votes=[mean(kernel, start * share) for kernel in kernels],
        gaps=[mean(gap) for gap in gaps],
        gap_sides=[mean(gap, sided) for gap in gaps],
        outline_gaps=[mean(gap, outline) for gap in gaps],
    )
    return rings, affinity
