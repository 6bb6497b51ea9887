"""The speed of :class:`Threshold`."""

import torch
from torch import Tensor

from .stencils import spatial_axes

SPREAD = 2.0  # standard deviations of the start, from its mean to a bound that is not given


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
    """Of the margins over the softness: 1 well within the range, 0 on a bound, and toward −1."""
    depth = depth if depth.shape[1] == 1 else depth.amin(1, keepdim=True)
    return torch.where(depth > 0, depth.clamp(max=1.0), depth.tanh())
