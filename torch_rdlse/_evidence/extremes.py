"""Keeping hot pixels, padding and burnt-in marks from setting an image's scale.

Only tensor operations of fixed shape are needed, so that a refiner can be exported.
"""

import math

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


def bulk_range(image: Tensor) -> tuple[Tensor, Tensor]:
    """The central range, widened to hold every patch that is three pixels across."""
    low, high = central_range(image)
    darkest = brightest = image
    for dim in spatial_axes(image):
        for _ in range(min(image.shape[dim] - 1, 2)):
            size = darkest.shape[dim] - 1
            darkest = torch.maximum(darkest.narrow(dim, 0, size), darkest.narrow(dim, 1, size))
            brightest = torch.minimum(
                brightest.narrow(dim, 0, size), brightest.narrow(dim, 1, size)
            )
    axes = spatial_axes(image)
    return low.minimum(darkest.amin(axes, True)), high.maximum(brightest.amax(axes, True))


def _despeckle(image: Tensor) -> Tensor:
    values, axes = image.detach(), spatial_axes(image)
    if _checks.may_branch(image):
        low, high = central_range(values)
        beyond = torch.maximum(values.amax(axes, True) - high, low - values.amin(axes, True))
        if not (beyond > _SPECK_GAP * (high - low)).any():
            return image
    low, high = bulk_range(values)
    span = high - low
    far = (values > high + _SPECK_GAP * span) | (values < low - _SPECK_GAP * span)
    few = far.sum(axes, True) <= max(_FEW * math.prod(image.shape[2:]), 9)
    return torch.where(far & few & (span > 0), values.maximum(low).minimum(high), image)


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
    if valid is not None:
        # Any value that is there already will do in their place; the one nearest the mean is tame.
        axes, values = spatial_axes(image), torch.where(valid, image.detach(), 0.0)
        mean = values.sum(axes, True) / valid.sum(axes, True).clamp(min=1)
        below = torch.where(valid & (values <= mean), values, -torch.inf).amax(axes, True)
        image = torch.where(valid, image, torch.where(below > -torch.inf, below, mean))
    return _draw_in_plateaus(_despeckle(image))
