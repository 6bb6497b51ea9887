"""What ``segment`` learns from an image before it starts: its noise, its phases, its contrast."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.stencils import gaussian_blur
from .._evidence.scaling import unit_range
from .lighting import lighting
from .splits import smaller_phase

_SAMPLES = 2**18  # the statistics are taken on about this many pixels

# Chosen on the train and val splits of the nuclei in docs/benchmarks.md, clean and with noise.
_BLUR = 3.0  # pixels of blur for each unit of √(noise / contrast), less the offset
_BLUR_OFFSET = 0.6
_MAX_BLUR = 3.0
_UNEVEN, _GAIN = 0.1, 0.7  # a background this uneven is evened out, if that brings it to this share
_DETECTION = 2.2  # the least contrast, in deviations of the blurred noise, that is a second phase


class Survey(NamedTuple):
    """One image, with its background near 0 and its foreground at a distance of 1."""

    image: Tensor  # (1, C, *S)
    direction: Tensor  # the foreground's mean, (1, C, *ones); zero if there is only one phase
    noise: float  # its standard deviation, in the units of ``image``
    blur: list[float]  # the deviation along each axis that lets a threshold work
    spreads: tuple[float, float]  # the deviations within the smooth background and foreground

    @property
    def two_phases(self) -> bool:
        return bool(self.direction.any())

    @property
    def smooth_noise(self) -> float:
        """What the blur leaves of the noise."""
        return self.noise * _noise_share(self.blur)

    def smooth(self) -> Tensor:
        """The image with its noise taken off."""
        return gaussian_blur(self.image, self.blur)

    def likeness(self) -> Tensor:
        """The smooth image as one channel, from 0 for background to 1 for foreground."""
        return (self.smooth() * self.direction).sum(1, keepdim=True)


def sample_pixels(image: Tensor, valid: Tensor | None) -> np.ndarray:
    """Evenly spread pixels of a ``(1, C, *S)`` image, as ``(N, C)``."""
    pixels = image[0].flatten(1)
    if valid is not None and valid.any():
        pixels = pixels[:, valid.flatten()]
    stride = math.ceil(pixels.shape[1] / _SAMPLES)
    while math.gcd(stride, pixels.shape[1]) > 1:  # or it would meet the same columns in each row
        stride += 1
    sample = pixels[:, ::stride].T.cpu().double().numpy()
    if stride == 1:
        return sample
    # An object so small that the stride misses it must still show in the range.
    extremes = torch.cat([pixels.argmin(1), pixels.argmax(1)])
    return np.concatenate([sample, pixels[:, extremes].T.cpu().double().numpy()])


def noise_level(image: Tensor, valid: Tensor | None) -> float:
    """The noise's standard deviation, from the median second difference, which edges miss."""
    rows = image[0].flatten(1, -2)
    stride = math.ceil(rows[0].numel() / _SAMPLES)
    bends = rows[:, ::stride].diff(n=2).abs().flatten(1)
    if valid is not None:
        known = valid.flatten(0, -2)[::stride]
        bends = bends[:, (known[:, :-2] & known[:, 1:-1] & known[:, 2:]).flatten()]
    if bends.numel() == 0:
        return 0.0
    return float(bends.median(1).values.square().mean().sqrt()) / (0.6745 * math.sqrt(6))


class _Phases(NamedTuple):
    background: np.ndarray  # the mean colours
    foreground: np.ndarray
    contrast: float  # their distance, or 1 if there is only one phase
    spreads: tuple[float, float]  # their deviations, in units of the contrast


def _phases(image: Tensor, valid: Tensor | None, blur: list[float]) -> _Phases:
    smooth = gaussian_blur(image, blur)
    # At the border a blur takes the mean of fewer pixels, so there noise would pass for objects.
    margins = [min(round(2 * s), n // 8) for s, n in zip(blur, image.shape[2:], strict=True)]
    inner = (..., *(slice(margin, -margin or None) for margin in margins))
    pixels = sample_pixels(smooth[inner], None if valid is None else valid[inner])
    smaller = smaller_phase(pixels)
    sides = pixels[~smaller], pixels[smaller if smaller.any() else ~smaller]
    background, foreground = (side.mean(0) for side in sides)
    contrast = float(np.linalg.norm(foreground - background)) or 1.0
    low, high = (math.sqrt(side.var(0).sum()) / contrast for side in sides)
    return _Phases(background, foreground, contrast, (low, high))


def _noise_share(blur: list[float]) -> float:
    return math.prod(max(2 * math.sqrt(math.pi) * sigma, 1) for sigma in blur) ** -0.5


def blur_for(relative_noise: float, spacing: tuple[float, ...]) -> list[float]:
    """The deviation along each axis that lets a threshold work; zero for a clean image."""
    sigma = min(_BLUR * math.sqrt(relative_noise) - _BLUR_OFFSET, _MAX_BLUR)
    if sigma > 1:
        sigma **= 2 / len(spacing)  # a ball holds more pixels than a disk
    return [sigma / h if sigma > 0.3 else 0.0 for h in spacing]


def survey(
    image: Tensor, valid: Tensor | None, spacing: tuple[float, ...], *, even_out: bool = False
) -> Survey:
    """Survey a ``(1, C, *S)`` image, and ``even_out`` its lighting. The finest spacing is 1."""
    image = unit_range(image)
    noise, blur = noise_level(image, valid), [0.0] * len(spacing)
    # Noise inflates the contrast that Otsu finds, so the blur is found by iteration.
    for _ in range(4):
        phases = _phases(image, valid, blur)
        used, blur = blur, blur_for(noise / phases.contrast, spacing)
        if abs(max(blur) - max(used)) < 0.1:
            break
    if even_out and phases.spreads[0] > _UNEVEN:
        even = lighting(gaussian_blur(image, used), valid).neg_().add_(image)
        if (evened := _phases(even, valid, used)).spreads[0] < _GAIN * phases.spreads[0]:
            image, phases = even, evened
    background, foreground, contrast, spreads = phases
    # Splitting pure noise gives means 1.6 deviations apart.
    two_phases = contrast > _DETECTION * noise * _noise_share(used)
    origin, direction = (
        image.new_tensor(colour).view(1, -1, *[1] * len(spacing))
        for colour in (background, (foreground - background) / contrast * two_phases)
    )
    return Survey(image.sub_(origin).div_(contrast), direction, noise / contrast, used, spreads)
