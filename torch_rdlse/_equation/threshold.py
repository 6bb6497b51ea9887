"""The speed of :class:`Threshold`."""

import torch
from torch import Tensor

from .stencils import spatial_axes

SPREAD = 2.0  # standard deviations of the start, from its mean to a bound that is not given
TOP_SPEED = 0.5  # with it, a curvature weight holds a front about as the same one does in ITK


def bounds_from(phi: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample and channel, the range of the image where φ is positive."""
    axes, inside = spatial_axes(image), (phi > 0).to(image.dtype)
    shares = inside / inside.sum(axes, keepdim=True).clamp(min=1)
    mean = (shares * image).sum(axes, keepdim=True)
    variance = (shares * (image - mean).square()).sum(axes, keepdim=True)
    least = 1e-6 * (image - mean).square().mean(axes, keepdim=True) + 1e-20  # if it has no noise
    reach = SPREAD * (variance + least).sqrt()
    return mean - reach, mean + reach


def margin_of(image: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """How far each value lies within the nearer bound; negative beyond it."""
    return torch.minimum(image - lower, upper - image)


def threshold_speed(depth: Tensor) -> Tensor:
    """Of the margins over the softness.

    It falls steeply beyond a bound, so that a wall one pixel thick holds against the noise.
    """
    depth = depth if depth.shape[1] == 1 else depth.amin(1, keepdim=True)
    return TOP_SPEED * depth.clamp(0.0, 1.0) + ((1 - 4 * depth.clamp(max=0.0)).reciprocal() - 1)
