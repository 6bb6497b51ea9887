"""Keeping hot pixels, padding and burnt-in marks from setting an image's scale.

An outlier lies far beyond the range of the bulk of the pixels. The solvers, which run on the host,
judge each connected speck (``find_specks``). The refiners must be exportable, so ``clip_outliers``
has only tensor operations of fixed shape.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.stencils import spatial_axes
from .._runtime.mode import Mode
from .._runtime.sizes import is_symbolic, surely
from .sampling import coprime_stride, coprime_stride_of


@dataclass(frozen=True)
class Constants:
    """Gaps are in ranges of the other pixels."""

    samples: int = 1024  # pixels from which the central range is read
    tail_share: float = 0.03  # of the pixels, left out at each end of the central range
    speck_pixels: int = 9  # the most that a speck has
    speck_gap: float = 2.5  # a speck of one pixel lies this far out, and a larger one further
    clip_gap: float = 4.0  # values this far out are clipped,
    clip_share: float = 0.003  # unless more than this share of the pixels has them
    plateau_gap: float = 2.0  # a highest or lowest value this far out is drawn in


OUTLIERS = Constants()


class Range(NamedTuple):
    """For each sample and channel."""

    low: Tensor
    high: Tensor

    def widened(self, low: Tensor, high: Tensor) -> "Range":
        return Range(self.low.minimum(low), self.high.maximum(high))

    def is_exceeded(self, bottom: Tensor, top: Tensor, gap: float) -> Tensor:
        """Whether any of these ends lies more than ``gap`` ranges outside."""
        beyond = torch.maximum(top - self.high, self.low - bottom)
        return (beyond > gap * (self.high - self.low)).any()

    def far_from(self, values: Tensor) -> Tensor:
        gap = OUTLIERS.clip_gap * (self.high - self.low)
        return ((values > self.high + gap) | (values < self.low - gap)) & (gap > 0)

    def clip(self, image: Tensor, where: Tensor) -> Tensor:
        return torch.where(where, image.detach().maximum(self.low).minimum(self.high), image)


def _central_sample(image: Tensor) -> Tensor:
    """``(B, C, n)`` rising pixels, without the outermost few percent."""
    pixels = image.flatten(2)
    ordered = pixels[..., :: coprime_stride(pixels.shape[2], OUTLIERS.samples)].sort(2).values
    skip = int(OUTLIERS.tail_share * ordered.shape[2])
    return ordered[..., skip : ordered.shape[2] - skip]


def _central_ends(image: Tensor) -> Tensor:
    """The first and the last of :func:`_central_sample`, with no branch on the image's size."""
    pixels, count = image.flatten(2), math.prod(image.shape[2:])
    places = torch.arange(OUTLIERS.samples, device=image.device)
    places = places * coprime_stride_of(count, OUTLIERS.samples, image.device)
    sample = pixels.index_select(2, places.clamp(max=count - 1))
    ordered, taken = (
        sample.masked_fill(places >= count, torch.inf).sort(2).values,
        (places < count).sum(),
    )
    skip = (taken * round(100 * OUTLIERS.tail_share)).div(100, rounding_mode="trunc")
    return ordered.index_select(2, torch.stack([skip, taken - skip - 1]))


def _central_range(image: Tensor) -> Range:
    ordered = _central_ends(image) if is_symbolic(image.shape[2:]) else _central_sample(image)
    ones = (..., *[None] * (image.ndim - 2))
    return Range(ordered[..., 0][ones], ordered[..., -1][ones])


def suspicions(image: Tensor, mode: Mode) -> list[Tensor]:
    """Whether a ``(B, C, *S)`` image has NaN, and whether it may have anything to clip."""
    last = image.movedim(1, -1)
    if mode.readable and not image.is_contiguous() and last.is_contiguous():
        rows = last.flatten(2)  # a CPU reduces across such channels ten times as slowly
        lows, highs = (
            x.unflatten(1, (-1, last.shape[-1])).mT for x in (rows.amin(1), rows.amax(1))
        )
    else:
        lows = highs = image.flatten(2)
    bottom, top = lows.amin(2, True), highs.amax(2, True)
    inner = _inner_range(_central_sample(image), bottom, top)
    return [top.isnan().any(), inner.is_exceeded(bottom, top, OUTLIERS.plateau_gap)]


def _patch_range(image: Tensor) -> Range:
    """The lowest and the highest level that a patch three pixels across reaches."""
    darkest = brightest = image
    for dim in spatial_axes(image):
        for _ in range(image.shape[dim] - 1 if surely(image.shape[dim] < 3) else 2):
            size = darkest.shape[dim] - 1
            darkest = torch.maximum(darkest.narrow(dim, 0, size), darkest.narrow(dim, 1, size))
            brightest = torch.minimum(
                brightest.narrow(dim, 0, size), brightest.narrow(dim, 1, size)
            )
    axes = spatial_axes(image)
    return Range(darkest.amin(axes, True), brightest.amax(axes, True))


def _inner_range(values: Tensor, bottom: Tensor, top: Tensor) -> Range:
    """The range of the values that lie strictly between these."""
    inner, axes = (values > bottom) & (values < top), spatial_axes(values)
    low = torch.where(inner, values, top).amin(axes, True)
    return Range(low, torch.where(inner, values, bottom).amax(axes, True))


def _bulk_range(image: Tensor, gap: float, readable: bool) -> Range | None:
    """The central range, widened to hold every patch; or None if nothing lies ``gap`` beyond it."""
    central, axes = _central_range(image), spatial_axes(image)
    if readable and not central.is_exceeded(image.amin(axes, True), image.amax(axes, True), gap):
        return None
    return central.widened(*_patch_range(image))


def find_specks(image: Tensor) -> np.ndarray:
    """A mask of the groups of a few pixels that lie far beyond all else in a ``(1, C, *S)``."""
    from scipy import ndimage

    specks = np.zeros(image.shape[2:], bool)
    for channel in image.split(1, 1):
        bulk = _bulk_range(channel, OUTLIERS.speck_gap, readable=True)
        if bulk is None or not bulk.high > bulk.low:
            continue
        low, high = bulk
        beyond = (torch.maximum(channel - high, low - channel) / (high - low))[0, 0].numpy()
        labels, count = ndimage.label(beyond > 1)
        sizes, peaks = np.bincount(labels[labels > 0], minlength=count + 1), np.zeros(count + 1)
        np.maximum.at(peaks, labels[labels > 0], beyond[labels > 0])
        far = peaks > OUTLIERS.speck_gap + (sizes - 1) / 2
        specks |= ((sizes <= OUTLIERS.speck_pixels) & far)[labels]
    return specks


def clip_outliers(image: Tensor, valid: Tensor | None, mode: Mode) -> Tensor:
    """A ``(B, C, *S)`` image with its outliers drawn in; one without any stays as it is."""
    if image.numel() == 0:
        return image
    return _clip_plateaus(_clip_specks(_filled(image, valid), mode.readable), mode.readable)


def _clip_specks(image: Tensor, readable: bool) -> Tensor:
    bulk = _bulk_range(image.detach(), OUTLIERS.clip_gap, readable)
    if bulk is None:
        return image
    far = bulk.far_from(image.detach())
    count = far.sum(spatial_axes(image), True)
    most = math.prod(image.shape[2:]) * round(1000 * OUTLIERS.clip_share) // 1000
    return bulk.clip(image, far & ((count <= most) | (count <= OUTLIERS.speck_pixels)))


def _clip_plateaus(image: Tensor, readable: bool) -> Tensor:
    """Move a highest or lowest value that lies far from all the others up to them."""
    values, axes = image.detach(), spatial_axes(image)
    bottom, top = values.amin(axes, True), values.amax(axes, True)
    if readable and image.shape[-2] > 8:  # a few rows mostly rule it out
        rows = values[..., :: image.shape[-2] // 8, :]
        if not _inner_range(rows, bottom, top).is_exceeded(bottom, top, OUTLIERS.plateau_gap):
            return image
    low, high = _inner_range(values, bottom, top)
    gap = torch.where(high > low, OUTLIERS.plateau_gap * (high - low), torch.inf)
    image = torch.where((values == top) & (top - high > gap), high + gap / 4, image)
    return torch.where((values == bottom) & (low - bottom > gap), low - gap / 4, image)


def _filled(image: Tensor, valid: Tensor | None) -> Tensor:
    """Where it is not valid, a value that is there already and near the mean, so no outlier."""
    if valid is None:
        return image
    axes, values = spatial_axes(image), torch.where(valid, image.detach(), 0.0)
    mean = values.sum(axes, True) / valid.sum(axes, True).clamp(min=1)
    below = torch.where(valid & (values <= mean), values, -torch.inf).amax(axes, True)
    return torch.where(valid, image, torch.where(below > -torch.inf, below, mean))


class PartSummary(NamedTuple):
    """Enough of one part of an image to find the outliers of the whole. Each is ``(1, C, n)``."""

    sample: Tensor
    patches: Tensor  # their range
    ends: Tensor  # the two lowest values and the two highest

    @staticmethod
    def of(image: Tensor, valid: Tensor | None, share: float) -> "PartSummary":
        """For a ``(1, C, *S)`` part with a valid pixel. ``share`` of them make the sample."""
        pixels = image.flatten(2) if valid is None else image.flatten(2)[..., valid.flatten()]
        count, generator = math.ceil(share * pixels.shape[2]), torch.Generator().manual_seed(0)
        sample = pixels[
            ..., torch.randint(pixels.shape[2], (count,), generator=generator, device="cpu")
        ]
        bottom, top = pixels.aminmax(dim=2, keepdim=True)
        ends = torch.cat([bottom, top, *_inner_range(pixels, bottom, top)], 2)
        patches = torch.cat([*_patch_range(_filled(image, valid))], 2).flatten(2)
        return PartSummary(sample, patches, ends)


class PartwiseClipping:
    """:func:`clip_outliers` for an image that is seen one part at a time."""

    def __init__(self, summaries: list[PartSummary], *, as_is: bool) -> None:
        """An image that is taken ``as_is`` is only moved."""
        self.as_is = as_is
        sample, patches, ends = (torch.cat(x, 2) for x in zip(*summaries, strict=True))
        darkest, brightest = patches[..., 0::2].amin(2, True), patches[..., 1::2].amax(2, True)
        self.bulk = _central_range(sample).widened(darkest, brightest)
        self.few = self.bulk.far_from(sample).float().mean(2, True) <= OUTLIERS.clip_share
        pixels = self._clip_specks(torch.cat([sample, ends], 2))[:, :, None]
        clipped = _clip_plateaus(pixels, readable=False)
        self.floor, self.ceiling = clipped.flatten(2).aminmax(dim=2, keepdim=True)
        self.centre = sample.sort(2).values[..., (sample.shape[2] - 1) // 2, None]

    def _clip_specks(self, pixels: Tensor) -> Tensor:
        return self.bulk.clip(pixels, self.bulk.far_from(pixels) & self.few)

    def clip(self, image: Tensor) -> Tensor:
        """A part, clipped and moved to about zero mean, so that its moments keep their digits."""
        pixels = image.flatten(2)
        if not self.as_is:
            pixels = self._clip_specks(pixels).clamp(self.floor, self.ceiling)
        return (pixels - self.centre).view(image.shape)
