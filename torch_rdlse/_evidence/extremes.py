"""Keeping hot pixels, padding and burnt-in marks from setting an image's scale.

``tame`` needs only tensor operations of fixed shape, so that a refiner can be exported.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._equation.stencils import spatial_axes

_SAMPLES, _TAIL = 1024, 0.03
_FEW = 0.003  # of the pixels
_SPECK_GAP, _PLATEAU_GAP = 4.0, 2.0  # in ranges of the other pixels


def central_range(image: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample and channel, the range of all but the outermost few percent."""
    pixels = image.flatten(2)
    stride = math.ceil(pixels.shape[2] / _SAMPLES)
    while math.gcd(stride, pixels.shape[2]) > 1:  # or it would meet the same columns in each row
        stride += 1
    ordered = pixels[..., ::stride].sort(2).values
    skip, ones = int(_TAIL * ordered.shape[2]), (..., *[None] * (image.ndim - 2))
    return ordered[..., skip][ones], ordered[..., -1 - skip][ones]


def patch_range(image: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest level that a patch three pixels across reaches."""
    darkest = brightest = image
    for dim in spatial_axes(image):
        for _ in range(min(image.shape[dim] - 1, 2)):
            size = darkest.shape[dim] - 1
            darkest = torch.maximum(darkest.narrow(dim, 0, size), darkest.narrow(dim, 1, size))
            brightest = torch.minimum(
                brightest.narrow(dim, 0, size), brightest.narrow(dim, 1, size)
            )
    axes = spatial_axes(image)
    return darkest.amin(axes, True), brightest.amax(axes, True)


def bulk_range(image: Tensor) -> tuple[Tensor, Tensor]:
    """The central range, widened to hold every patch that is three pixels across."""
    (low, high), (darkest, brightest) = central_range(image), patch_range(image)
    return low.minimum(darkest), high.maximum(brightest)


def _far(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    span = high - low
    return ((values > high + _SPECK_GAP * span) | (values < low - _SPECK_GAP * span)) & (span > 0)


def _despeckle(image: Tensor) -> Tensor:
    values, axes = image.detach(), spatial_axes(image)
    if _checks.may_branch(image):
        low, high = central_range(values)
        beyond = torch.maximum(values.amax(axes, True) - high, low - values.amin(axes, True))
        if not (beyond > _SPECK_GAP * (high - low)).any():
            return image
    low, high = bulk_range(values)
    far = _far(values, low, high)
    few = far.sum(axes, True) <= max(_FEW * math.prod(image.shape[2:]), 9)
    return torch.where(far & few, values.maximum(low).minimum(high), image)


def _draw_in_plateaus(image: Tensor) -> Tensor:
    """Move a highest or lowest value that lies far from all the others up to them."""
    values, axes = image.detach(), spatial_axes(image)
    bottom, top = values.amin(axes, True), values.amax(axes, True)
    if _checks.may_branch(image) and image.shape[-2] > 8:  # a few rows mostly rule it out
        rows = values[..., :: image.shape[-2] // 8, :]
        low, high = _inner_range(rows, bottom, top)
        if not (torch.maximum(low - bottom, top - high) > _PLATEAU_GAP * (high - low)).any():
            return image
    low, high = _inner_range(values, bottom, top)
    gap = torch.where(high > low, _PLATEAU_GAP * (high - low), torch.inf)
    image = torch.where((values == top) & (top - high > gap), high + gap / 4, image)
    return torch.where((values == bottom) & (low - bottom > gap), low - gap / 4, image)


def _inner_range(values: Tensor, bottom: Tensor, top: Tensor) -> tuple[Tensor, Tensor]:
    inner, axes = (values > bottom) & (values < top), spatial_axes(values)
    low = torch.where(inner, values, top).amin(axes, True)
    return low, torch.where(inner, values, bottom).amax(axes, True)


def tame(image: Tensor, valid: Tensor | None) -> Tensor:
    """A ``(B, C, *S)`` image with its extremes drawn in; one without any stays as it is."""
    if image.numel() == 0:
        return image
    return _draw_in_plateaus(_despeckle(_covered(image, valid)))


def _covered(image: Tensor, valid: Tensor | None) -> Tensor:
    """Where it is not valid, any value that is there already will do; one near the mean is tame."""
    if valid is None:
        return image
    axes, values = spatial_axes(image), torch.where(valid, image.detach(), 0.0)
    mean = values.sum(axes, True) / valid.sum(axes, True).clamp(min=1)
    below = torch.where(valid & (values <= mean), values, -torch.inf).amax(axes, True)
    return torch.where(valid, image, torch.where(below > -torch.inf, below, mean))


class Glimpse(NamedTuple):
    """Enough of one part of an image to tame the whole. Each is ``(1, C, n)``."""

    sample: Tensor
    patches: Tensor  # their range
    ends: Tensor  # the two lowest values and the two highest

    @staticmethod
    def of(image: Tensor, valid: Tensor | None, share: float) -> "Glimpse":
        """For a ``(1, C, *S)`` part with a valid pixel. ``share`` of them make the sample."""
        pixels = image.flatten(2) if valid is None else image.flatten(2)[..., valid.flatten()]
        count, generator = math.ceil(share * pixels.shape[2]), torch.Generator().manual_seed(0)
        sample = pixels[..., torch.randint(pixels.shape[2], (count,), generator=generator)]
        bottom, top = pixels.aminmax(dim=2, keepdim=True)
        ends = torch.cat([bottom, top, *_inner_range(pixels, bottom, top)], 2)
        return Glimpse(sample, torch.cat(patch_range(_covered(image, valid)), 2).flatten(2), ends)


class Limits:
    """:func:`tame` for an image that is seen one part at a time."""

    def __init__(self, glimpses: list[Glimpse]) -> None:
        sample, patches, ends = (torch.cat(x, 2) for x in zip(*glimpses, strict=True))
        low, high = central_range(sample)
        self.low = low.minimum(patches[..., 0::2].amin(2, True))
        self.high = high.maximum(patches[..., 1::2].amax(2, True))
        self.few = _far(sample, self.low, self.high).float().mean(2, True) <= _FEW
        tamed = _draw_in_plateaus(self._despeckled(torch.cat([sample, ends], 2))[:, :, None])
        self.floor, self.ceiling = tamed.flatten(2).aminmax(dim=2, keepdim=True)
        self.centre = sample.median(2, True).values

    def _despeckled(self, pixels: Tensor) -> Tensor:
        far = _far(pixels, self.low, self.high) & self.few
        return torch.where(far, pixels.clamp(self.low, self.high), pixels)

    def tame(self, image: Tensor) -> Tensor:
        """A part, tamed and moved to about zero mean, so that its moments keep their digits."""
        pixels = self._despeckled(image.flatten(2)).clamp(self.floor, self.ceiling)
        return (pixels - self.centre).view(image.shape)
