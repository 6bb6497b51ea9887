"""Means over rings of neighbours around each pixel of the band, from a level's fields and φ.

Each neighbour votes for its own side, with a weight that falls as its colour differs from the
pixel's. The sum of the weights on one side is that side's kernel density at the pixel's colour, so
a side may have any number of colours.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._evolution.band.pixels import read
from ..._runtime.literals import literal
from .constants import LEARNED, Design
from .levels import COLOURS, EDGE, ENERGY, TEXTURE, VALID

# A neighbour counts plainly, by its side, by φ₀, or by being on its outline.
PLAIN, SIDED, STARTED, OUTLINED = range(4)
# What is averaged: 1, the log energy, three kernels, and the differences in colour.
ONE, EDGES, KERNELS, GAPS = 0, 1, slice(2, 5), slice(5, None)


class Sources(NamedTuple):
    """What the rings read."""

    image: Tensor  # (fields, places), with zeros as far around each sample as the rings reach
    phi: Tensor
    start: Tensor  # φ₀, from the logits
    numbers: Tensor  # the band's
    offsets: Tensor  # (2, 1 + rings · R): 0 and each neighbour's, in the image and in φ


class Rings(NamedTuple):
    """The last axis of each is P."""

    means: Tensor  # (how a neighbour counts, what is averaged, rings)
    weight: Tensor  # (rings,): a ring's share of all the valid neighbours
    distance: Tensor  # (rings,): the mean squared difference in colour from the pixel
    spreads: Tensor  # (2,): that over all rings, and the part of it that is not brightness
    own_image: Tensor  # (2,): the pixel's log energy and log texture
    own_side: Tensor
    own_start: Tensor
    # Each of these is (linked rings, R).
    affinity: Tensor  # the same from both ends of a link
    rise: Tensor  # of the side
    linked: Tensor  # the neighbour's number in the band, or 0


def ring_steps(spacing: tuple[float, ...], design: Design) -> list[list[list[int]]]:
    """For each radius, the steps toward a pixel's faces and corners: 8 in 2D, 14 in 3D."""
    directions = []
    for step in itertools.product((-1, 0, 1), repeat=len(spacing)):
        count = sum([abs(x) for x in step])
        if count in (1, len(spacing)):
            directions.append((step, math.sqrt(count)))
    return [
        [
            [round(x * max(radius / length, 1) / h) for x, h in zip(step, spacing, strict=True)]
            for step, length in directions
        ]
        for radius in design.ring_radii
    ]


def pixels_within(budget: int, sources: Sources) -> int:
    """How many pixels' rings take the memory of so many neighbours in three channels."""
    values = GAPS.start + len(sources.image) - COLOURS
    return max(budget * (GAPS.start + 3) // (values * sources.offsets.shape[1]), 1)


def _mixed(weights: list[list[float]], fields: Tensor) -> Tensor:
    """Weighted sums along the first axis."""
    return (literal(weights, fields) @ fields.flatten(1)).view(len(weights), *fields.shape[1:])


def _differences(gaps: Tensor) -> Tensor:
    """From gaps in texture, brightness and hues, the squared ones in colour, hue and those two."""
    hues = len(gaps) - 2
    rows = [[0.0, 1.0] + [1.0] * hues, [0.0, 0.0] + [1.0] * hues]
    return _mixed([*rows, [1.0, 0.0] + [0.0] * hues, [0.0, 1.0] + [0.0] * hues], gaps.square())


def _kernels(differences: Tensor, typical: Tensor) -> Tensor:
    """A wide and a narrow kernel on colour, and one that shading does not mislead.

    Each difference counts in a unit that follows from its ``typical`` size around the pixel.
    """
    floor, hue = 10 * LEARNED.variance_floor, LEARNED.hue_floor
    floors = [[floor], [hue * floor], [LEARNED.texture_floor], [floor]]
    shares = [[1, 0, 0, 0], [hue, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]]
    units = torch.addmm(literal(floors, typical), literal(shares, typical), typical)
    wide, lowest = LEARNED.wide_rate, LEARNED.min_exponent
    unshaded = [0, -LEARNED.hue_rate, -1, -LEARNED.shading_rate]
    rates = [[-wide, 0, 0, 0], [-5 * wide, 0, 0, 0], unshaded]
    exponents = _mixed(rates, differences / units[:, None, None])
    return exponents.maximum(literal([lowest, 5 * lowest, lowest], units).view(3, 1, 1, 1)).exp()


def ring_means(sources: Sources, places: Tensor, rings: int) -> Rings:
    """For the pixels with these ``(2, P)`` places in the image and in φ."""

    def parted(values: Tensor) -> tuple[Tensor, Tensor]:
        here, there = values.split([1, values.shape[-2] - 1], -2)
        return here.unsqueeze(-2), there.unflatten(-2, (rings, there.shape[-2] // rings))

    in_image, in_phi = (places[:, None] + sources.offsets[..., None]).unbind()
    image = sources.image.gather(1, in_image.view(1, -1).expand(len(sources.image), -1))
    image = image.view(len(image), *in_image.shape)
    (here, there), exists = parted(image), image[VALID] > 0
    # Past a border lies another sample, whose NaN no weight of zero would keep out.
    in_phi = torch.where(exists, in_phi, in_phi[:1])
    chances = torch.sigmoid(read(sources.phi, in_phi))
    own_side, side = parted(literal(-1.0, chances).add(chances, alpha=2))  # tanh(φ / 2)
    own_start, start = parted(read(sources.start, in_phi))

    count = there[VALID].sum(1, keepdim=True) + LEARNED.count_floor
    share, weight = there[VALID] / count, (count / count.sum(0))[:, 0]
    gaps = there[TEXTURE:] - here[TEXTURE:]
    differences = _differences(gaps)
    by_ring = (differences * share).sum(2)
    typical = (by_ring * weight).sum(1)

    ones = literal(1.0, share).expand_as(share)
    far = torch.addcmul(ones, start, start, value=LEARNED.outline_sharpness)
    weights = torch.stack([ones, side, start, far.pow(-2)]) * share
    kernels = _kernels(differences, typical)
    values = torch.cat([ones[None], there[EDGE, None], kernels, gaps[COLOURS - TEXTURE :]])

    near = LEARNED.linked_rings
    energy = there[ENERGY, :near] + here[ENERGY]
    zero, rate = literal(0.0, energy), LEARNED.affinity_rate
    exponent = torch.addcdiv(zero, differences[0, :near], energy, value=-rate)
    numbers = read(sources.numbers, parted(in_phi)[1][:near])
    return Rings(
        means=(weights[:, None] * values).sum(3),
        weight=weight,
        distance=by_ring[0],
        spreads=typical[:2],
        own_image=here[EDGE:COLOURS, 0, 0],
        own_side=own_side[0],
        own_start=own_start[0],
        affinity=exponent.clamp(min=LEARNED.min_exponent).exp(),
        rise=side[:near] - own_side,
        linked=numbers * parted(exists)[1][:near],
    )
