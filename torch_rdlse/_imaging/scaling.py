"""Taking the units off an image."""

import torch
from torch import Tensor

from .. import _checks
from .._equation.stencils import spatial_axes


def standardize(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """Zero mean and unit variance for each sample and channel. A constant one becomes zero.

    Pixels that are not ``valid`` do not count, and become zero.
    """
    axes = spatial_axes(image)
    # Taking one pixel off first is exact, so neither an offset nor a constant leaves rounding.
    if valid is None:
        image = image - image[(slice(None),) * 2 + (slice(1),) * len(axes)]
        if _checks.plain(image):  # in place, since new memory costs more than the arithmetic
            rows = torch.linalg.vector_norm(image.sub_(image.mean(axes, keepdim=True)), 2, -1, True)
            return image.mul_(_gain(rows.square_().mean(axes, keepdim=True) / image.shape[-1]))
        image = image - image.mean(axes, keepdim=True)
        variance = image.square().mean(axes, keepdim=True)
    else:
        pixels = valid.sum(axes, keepdim=True).clamp(min=1)
        highest = torch.where(valid, image.detach(), -torch.inf).amax(axes, keepdim=True)
        image = torch.where(valid, image - highest, 0.0)
        image = (image - image.sum(axes, keepdim=True) / pixels) * valid
        variance = image.square().sum(axes, keepdim=True) / pixels
    return image * _gain(variance)


def _gain(variance: Tensor) -> Tensor:
    return torch.where(variance > 1e-24, variance, 1.0).rsqrt()


def unit_range(image: Tensor) -> Tensor:
    """A float32 copy of one image in [0, 1], the same whatever its dtype, offset and scale."""
    wide = image.dtype in (torch.float64, torch.int64, torch.int32, torch.uint32, torch.uint64)
    image = image.to(torch.float64 if wide else torch.float32, copy=True)
    low, high = image.aminmax()
    return image.sub_(low).div_(torch.where(high > low, high - low, 1)).float().contiguous()
