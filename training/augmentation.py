"""Random changes of shape and lighting, for training from a few masks."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .fields import resize

# Standard deviations: of the log of the size, of turns and shears, of shifts in half-sides, and of
# the light in the image's own deviations
_SCALE, _SKEW, _SHIFT, _LIGHT = 0.15, 0.1, 0.08, 0.3


def warped(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised ``(B, C, *S)`` images and their ``(B, *S)`` labels, each under an affine map."""
    count, ndim = len(images), labels.ndim - 1
    linear = torch.eye(ndim) + _SKEW * torch.randn(count, ndim, ndim)
    sides = torch.tensor(labels.shape[:0:-1])
    linear = linear * (_SCALE * torch.randn(count, 1, 1)).exp() * sides / sides[:, None]
    affine = torch.cat([linear, _SHIFT * torch.randn(count, ndim, 1)], 2)
    grid = F.affine_grid(affine, list(images.shape), align_corners=False)
    light = _LIGHT * resize(torch.randn(count, 1, *[3] * ndim), images)
    moved = F.grid_sample(labels[:, None].float(), grid, "nearest", "border", False)
    return F.grid_sample(images, grid, "bilinear", "border", False) + light, moved[:, 0].long()
