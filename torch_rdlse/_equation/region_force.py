"""The Chan-Vese region force."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .stencils import spatial_axes, window_sum
from .terms import REGION_DEPTH, Scheme, region_scale


def memberships(phi: Tensor, scheme: Scheme) -> tuple[Tensor, Tensor]:
    """How much each pixel counts toward the inside mean and toward the outside mean."""
    if not scheme.stable:
        inside = 0.5 + torch.atan(phi / scheme.width) / math.pi
        return inside, 1 - inside
    # No tails, which bias the means; no slope at φ = 0, where a flat start would be unstable.
    level = phi.clamp(-REGION_DEPTH, REGION_DEPTH)
    depth = level.abs()
    signed = level * depth * torch.rsub(depth, 3 / REGION_DEPTH**2, alpha=2 / REGION_DEPTH**3)
    inside = signed.relu()  # a smoothstep of φ
    return inside, inside - signed


def region_force(
    phi: Tensor, image: Tensor, lambda1: Tensor, lambda2: Tensor, scheme: Scheme
) -> Tensor:
    """``λ₂‖I − c_out‖² − λ₁‖I − c_in‖²``, fading to zero where either region is absent."""
    scale, floor = region_scale(scheme, tuple(phi.shape[2:]))

    def average(field: Tensor) -> Tensor:
        if scheme.window:
            return window_sum(field, scheme.window) * scale
        return field.sum(spatial_axes(field), keepdim=True) * scale

    means = region_means(*memberships(phi, scheme), image, average, floor)
    return force_of(image, *means, lambda1, lambda2)


def region_means(
    inside: Tensor,
    outside: Tensor,
    image: Tensor,
    average: Callable[[Tensor], Tensor],
    floor: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """How surely both regions are present, from 0 to 1; and c_in and c_out, each times that."""
    inside_share, outside_share = average(inside), average(outside)
    inside_presence = inside_share / (inside_share + floor)
    outside_presence = outside_share / (outside_share + floor)
    inside_mean = average(inside * image) / (inside_share + floor) * outside_presence
    outside_mean = average(outside * image) / (outside_share + floor) * inside_presence
    return inside_presence * outside_presence, inside_mean, outside_mean


def force_of(
    image: Tensor,
    presence: Tensor,
    inside_mean: Tensor,
    outside_mean: Tensor,
    lambda1: Tensor,
    lambda2: Tensor,
) -> Tensor:
    """The force of what :func:`region_means` gives."""
    # As a quadratic in the inside's residual, since its coefficients are mostly not fields.
    residual, gap = (image * presence).sub_(inside_mean), inside_mean - outside_mean
    pull = lambda2 * gap
    force = torch.addcmul(pull * gap, residual, (lambda2 - lambda1) * residual + 2 * pull)
    return force if image.shape[1] == 1 else force.sum(1, keepdim=True)
