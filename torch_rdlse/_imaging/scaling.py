"""Taking the units off an image."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._equation.stencils import spatial_axes

_STRIP = 2**20  # numbers


def standardize(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """Zero mean and unit variance for each sample and channel. A constant one becomes zero.

    Pixels that are not ``valid`` do not count, and become zero.
    """
    axes = spatial_axes(image)
    # Taking one pixel off first is exact, so neither an offset nor a constant leaves rounding.
    if valid is None:
        image = image - image[(slice(None),) * 2 + (slice(1),) * len(axes)]
        image = image - image.mean(axes, keepdim=True)
        variance = image.square().mean(axes, keepdim=True)
    else:
        pixels = valid.sum(axes, keepdim=True).clamp(min=1)
        highest = torch.where(valid, image.detach(), -torch.inf).amax(axes, keepdim=True)
        image = torch.where(valid, image - highest, 0.0)
        image = (image - image.sum(axes, keepdim=True) / pixels) * valid
        variance = image.square().sum(axes, keepdim=True) / pixels
    return image * gain_of(variance)


class Scaling(NamedTuple):
    """What standardises an image, each expanded to its shape."""

    first: Tensor
    mean: Tensor
    gain: Tensor

    @staticmethod
    def of(image: Tensor) -> "Scaling":
        """With no gradient. It takes a strip at a time, and so no memory of the image's size."""
        axes, pixels = spatial_axes(image), image.shape[2:].numel()
        first = image[(slice(None),) * 2 + (slice(1),) * len(axes)]
        strips = image.split(max(_STRIP * image.shape[2] // image.numel(), 1), 2)
        mean, variance = torch.zeros_like(first), torch.zeros_like(first)
        for strip in strips:
            mean += (strip.contiguous() - first).sum(axes, True) / pixels
        for strip in strips:
            variance += (strip.contiguous() - first).sub_(mean).square_().sum(axes, True) / pixels
        return Scaling(*(x.expand_as(image) for x in (first, mean, gain_of(variance))))

    def applied(self, image: Tensor) -> Tensor:
        return (image.contiguous() - self.first).sub_(self.mean).mul_(self.gain)


def gain_of(variance: Tensor) -> Tensor:
    """What scales it to 1, unless it is zero."""
    return torch.where(variance > 1e-24, variance, 1.0).rsqrt()


def unit_range(image: Tensor) -> Tensor:
    """A float32 copy of one image in [0, 1], the same whatever its dtype, offset and scale."""
    wide = image.dtype in (torch.float64, torch.int64, torch.int32, torch.uint32, torch.uint64)
    if wide and not image.is_cpu and not image.is_floating_point():  # MPS has no float64
        image, wide = image.long() - image.long().min(), False
    image = image.to(torch.float64 if wide else torch.float32, copy=True)
    low, high = image.aminmax()
    return image.sub_(low).div_(torch.where(high > low, high - low, 1)).float().contiguous()
