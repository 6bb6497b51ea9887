"""Candidate forces and node features for each pixel of the band, from the means over its rings.

Three forces compare kernel densities of the inside and the outside at the pixel's colour. Four are
local Chan-Vese forces, and one cuts at the colour of the first contour. The features tell the
network how far each can be trusted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.literals import literal
from .constants import LEARNED, Design
from .rings import EDGES, GAPS, KERNELS, ONE, OUTLINED, PLAIN, SIDED, STARTED, Rings

_TWO_MEANS, _OUTER, _ALL = slice(2), 2, 3  # the groups of rings that ``_pooled`` forms


class Feature(NamedTuple):
    """The network reads ``scale * values + shift``."""

    values: Tensor  # (F, P)
    scale: float = 1.0
    shift: float = 0.0


def joined(features: list[Feature]) -> Tensor:
    values = torch.cat([x.values for x in features])
    rows = [x for x in features for _ in range(x.values.shape[0])]
    scales, shifts = [[x.scale] for x in rows], [[x.shift] for x in rows]
    return torch.addcmul(literal(shifts, values), literal(scales, values), values)


def _pooled(rings: Rings) -> tuple[Tensor, Tensor]:
    """The means and the distance in four groups of rings.

    Those are the mean of the inner and of the middle ones, and the sum of all but one and of all.
    """
    count = len(rings.distance)
    spans = (0, 2, 1 / 2), (1, 4, 1 / 3), (1, count, 1), (0, count, 1)
    groups = literal([[x * (a <= k < b) for k in range(count)] for a, b, x in spans], rings.means)
    pooled = groups[None] @ rings.means.flatten(0, 1)
    return pooled.unflatten(0, rings.means.shape[:2]), groups @ rings.distance


def forces_and_features(rings: Rings, design: Design) -> tuple[Tensor, list[Feature]]:
    """The ``(forces, P)``, each in [−1, 1] and positive for inside, and the features."""
    means, (pooled, distance) = rings.means, _pooled(rings)
    plain, sided, outlined = pooled[PLAIN], pooled[SIDED], pooled[OUTLINED]
    place, clarity, direction = _two_means(
        sided[ONE, _TWO_MEANS],
        plain[GAPS, _TWO_MEANS],
        sided[GAPS, _TWO_MEANS],
        distance[_TWO_MEANS],
    )
    # On a soft edge, the contour of φ₀ says at which brightness to cut.
    outline = outlined[:, _ALL] / (outlined[ONE, _ALL] + 1e-3)
    past_outline = (outline[GAPS] * direction[:, 1]).sum(0)
    sharpness = literal([[-1.0], [-4.0], [-1.0], [-4.0], [-2.0]], means)
    pushes = torch.stack([place[0], place[0], place[1], place[1], past_outline]) * sharpness
    forces = torch.cat([sided[KERNELS, _OUTER] / (plain[KERNELS, _OUTER] + 0.01), pushes.tanh()])

    densities, features = means[PLAIN, KERNELS], []
    votes, start_votes = (means[SIDED:OUTLINED, KERNELS] / (densities + 0.02)).unbind()
    for vote, density in zip(votes.unbind(), densities.unbind(), strict=True):
        features += [Feature(vote), Feature(density, 2, -1)]
    side, edge = means[SIDED, ONE], means[PLAIN, EDGES]
    own_edge, own_texture = rings.own_image.split(1)
    typical = (edge * rings.weight).sum(0, keepdim=True)
    spread = rings.spreads[:1] + 10 * LEARNED.variance_floor
    log_spread = spread.log()
    features += [
        Feature(clarity, 2),
        Feature(side),
        Feature(means[STARTED, ONE], 1 / 4),
        Feature(edge - typical, 1 / 2),
        Feature(torch.addcmul(means[SIDED, EDGES], edge, side, value=-1)),  # where the edges lie
        Feature(rings.own_side),
        Feature(rings.own_start, 1 / 4),
        Feature(own_edge - typical, 1 / 2),
        Feature(torch.addcmul(outline[EDGES], typical, outline[ONE], value=-1)),
        Feature(own_texture - own_edge, 1 / 2),
        Feature(log_spread - typical, 1 / 2, -1),
        Feature(log_spread, 1 / 3),
        Feature(torch.addcdiv(literal(1e-3, spread), rings.spreads[1:], spread).log(), 1 / 3, 1),
    ]
    return forces, features + [Feature(start_votes[k], 1 / 4) for k in range(design.start_votes)]


def _two_means(
    side: Tensor, gap: Tensor, moment: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Chan-Vese within some rings, from their means.

    Returns the pixel's place between c_in, at −1, and c_out, at 1; the share of the variance that
    the two means explain; and h / ‖h‖², where h = (c_in − c_out) / 2.
    """
    balance = torch.addcmul(literal(1.02, side), side, side, value=-1)
    half = torch.addcmul(moment, side, gap, value=-1) / balance
    power, squared_gap = torch.stack([half, gap]).square().sum(1).unbind()
    variance = (spread - squared_gap).clamp(min=0.0) + LEARNED.variance_floor
    direction = half / power.add(variance, alpha=0.05 / 4)
    place = (torch.addcmul(gap, side, half, value=-1) * direction).sum(0)
    return place, power * balance / variance, direction
