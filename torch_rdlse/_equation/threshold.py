"""The speed of :class:`Threshold`."""

from numbers import Real

import torch
from torch import Tensor

from .stencils import spatial_axes

SPREAD = 2.0  # standard deviations of the start, from its mean to a bound that is not given
TOP_SPEED = 0.5  # with it, a curvature weight holds a front about as the same one does in ITK


def check_order(lower: object, upper: object) -> None:
    """Of two numbers. Tensors may come from a network, and are not read."""
    if isinstance(lower, Real) and isinstance(upper, Real) and not lower < upper:
        raise ValueError(f"lower={lower:g} must lie below upper={upper:g}.")


def bounds_from(phi: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample and channel, the range of the image where φ is positive."""
    axes, inside = spatial_axes(image), (phi > 0).to(image.dtype)
    shares = inside / inside.sum(axes, keepdim=True).clamp(min=1)
    mean = (shares * image).sum(axes, keepdim=True)
    variance = (shares * (image - mean).square()).sum(axes, keepdim=True)
    least = 1e-6 * (image - mean).square().mean(axes, keepdim=True) + 1e-20  # if it has no noise
    reach = SPREAD * (variance + least).sqrt()
    return mean - reach, mean + reach


def margin_of(
    image: Tensor, lower: Tensor, upper: Tensor, softness: Tensor | float | None = None
) -> Tensor:
    """How far each value lies within the nearer bound, in the channel that is furthest out."""
    margin = torch.minimum(image - lower, upper - image)
    margin = margin if softness is None else margin / softness
    return margin if margin.shape[1] == 1 else margin.amin(1, keepdim=True)


def threshold_speed(depth: Tensor) -> Tensor:
    """Of the margins over the softness.

    It falls steeply beyond a bound, so that a wall one pixel thick holds against the noise.
    """
    return TOP_SPEED * depth.clamp(0.0, 1.0) + ((1 - 4 * depth.clamp(max=0.0)).reciprocal() - 1)
