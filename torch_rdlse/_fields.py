"""Small operations on ``(B, C, *S)`` tensors that the layers and losses share."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._stencils import spatial_axes


def standardize(image: Tensor) -> Tensor:
    """Zero mean and unit variance for each sample and channel. A constant one becomes zero."""
    axes = spatial_axes(image)
    # Taking one pixel off first is exact, so neither an offset nor a constant leaves rounding.
    image = image - image[(slice(None),) * 2 + (slice(1),) * len(axes)]
    image = image - image.mean(axes, keepdim=True)
    variance = image.square().mean(axes, keepdim=True)
    return image * torch.where(variance > 1e-24, variance, 1.0).rsqrt()


def resize(field: Tensor, like: Tensor) -> Tensor:
    """Interpolate linearly to the grid of ``like``."""
    if field.shape[2:] == like.shape[2:]:
        return field
    return F.interpolate(field, like.shape[2:], mode="bilinear" if like.ndim == 4 else "trilinear")


def best_rival(scores: Tensor) -> Tensor:
    """For each channel, the highest score among the other channels."""
    if scores.shape[1] == 2:
        return scores.flip(1)
    best, winner = scores.max(1, keepdim=True)
    classes = torch.arange(scores.shape[1], device=scores.device)
    wins = winner == classes.view(-1, *[1] * (scores.ndim - 2))
    return torch.where(wins, scores.masked_fill(wins, -torch.inf).amax(1, keepdim=True), best)
