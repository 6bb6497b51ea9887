"""An image's noise, its two phases and their contrast."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._equation.stencils import gaussian_blur
from ..._imaging.sampling import sample_pixels
from ..._imaging.scaling import unit_range
from .constants import PREPROCESSING
from .lighting import lighting
from .thresholds import smaller_phase


class Statistics(NamedTuple):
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

    def log_likelihood_ratio(self) -> Tensor:
        """Of the phases, for equal Gaussian noise, scaled so that their means are at 0 and 1."""
        return (self.smooth() * self.direction).sum(1, keepdim=True)


def noise_level(image: Tensor, valid: Tensor | None) -> float:
    """The noise's standard deviation, from the median second difference, which edges miss."""
    rows = image[0].flatten(1, -2)
    stride = math.ceil(rows[0].numel() / PREPROCESSING.noise_samples)
    bends = rows[:, ::stride].diff(n=2).abs().flatten(1)
    if valid is not None:
        known = valid.flatten(0, -2)[::stride]
        bends = bends[:, (known[:, :-2] & known[:, 1:-1] & known[:, 2:]).flatten()]
    if bends.numel() == 0:
        return 0.0
    medians = bends.cpu().median(1).values  # on CUDA, that is not deterministic
    return float(medians.square().mean().sqrt()) / (0.6745 * math.sqrt(6))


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
    sigma = PREPROCESSING.blur_per_root_noise * math.sqrt(relative_noise)
    sigma = min(sigma - PREPROCESSING.blur_offset, PREPROCESSING.max_blur)
    if sigma > 1:
        sigma **= 2 / len(spacing)  # a ball holds more pixels than a disk
    return [sigma / h if sigma > 0.3 else 0.0 for h in spacing]


def image_statistics(
    image: Tensor, valid: Tensor | None, spacing: tuple[float, ...], *, even_lighting: bool = False
) -> Statistics:
    """Of a ``(1, C, *S)`` image, less its trend if ``even_lighting``. The finest spacing is 1."""
    image = unit_range(image)
    noise, blur = noise_level(image, valid), [0.0] * len(spacing)
    # Noise inflates the contrast that Otsu finds, so the blur is found by iteration.
    for _ in range(4):
        phases = _phases(image, valid, blur)
        used, blur = blur, blur_for(noise / phases.contrast, spacing)
        if abs(max(blur) - max(used)) < 0.1:
            break
    if even_lighting and phases.spreads[0] > PREPROCESSING.uneven_spread:
        even = lighting(gaussian_blur(image, used), valid).neg_().add_(image)
        evened = _phases(even, valid, used)
        if evened.spreads[0] < PREPROCESSING.evened_share * phases.spreads[0]:
            image, phases = even, evened
    background, foreground, contrast, spreads = phases
    # Splitting pure noise gives means 1.6 deviations apart.
    two_phases = contrast > PREPROCESSING.min_contrast * noise * _noise_share(used)
    origin, direction = (
        image.new_tensor(colour).view(1, -1, *[1] * len(spacing))
        for colour in (background, (foreground - background) / contrast * two_phases)
    )
    return Statistics(image.sub_(origin).div_(contrast), direction, noise / contrast, used, spreads)
