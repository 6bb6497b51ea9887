"""What ``segment`` learns from an image before it starts: its noise, its phases, its contrast."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.stencils import gaussian_blur
from .._evidence.scaling import unit_range
from .lighting import lighting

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

    def smooth(self) -> Tensor:
        """The image with its noise taken off."""
        return gaussian_blur(self.image, self.blur)

    def likeness(self) -> Tensor:
        """The smooth image as one channel, from 0 for background to 1 for foreground."""
        return (self.smooth() * self.direction).sum(1, keepdim=True)


def sample_pixels(image: Tensor) -> np.ndarray:
    """Evenly spread pixels of a ``(1, C, *S)`` image, as ``(N, C)``."""
    pixels = image[0].flatten(1)
    stride = math.ceil(pixels.shape[1] / _SAMPLES)
    while math.gcd(stride, pixels.shape[1]) > 1:  # or it would meet the same columns in each row
        stride += 1
    sample = pixels[:, ::stride].T.cpu().double().numpy()
    if stride == 1:
        return sample
    # An object so small that the stride misses it must still show in the range.
    extremes = torch.cat([pixels.argmin(1), pixels.argmax(1)])
    return np.concatenate([sample, pixels[:, extremes].T.cpu().double().numpy()])


def noise_level(image: Tensor) -> float:
    """The noise's standard deviation, from the median second difference, which edges miss."""
    if image.shape[-1] < 3:
        return 0.0
    rows = image[0].flatten(1, -2)
    rows = rows[:, :: math.ceil(rows[0].numel() / _SAMPLES)]
    medians = rows.diff(n=2).abs().flatten(1).median(1).values
    return float(medians.square().mean().sqrt()) / (0.6745 * math.sqrt(6))


def _smaller_phase(pixels: np.ndarray) -> np.ndarray:
    """Otsu's split of ``(N, C)`` pixels along their principal axis; on a tie, the bright phase."""
    from skimage.filters import threshold_otsu

    centred = pixels - pixels.mean(0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    values = pixels @ (axis if axis.sum() >= 0 else -axis)
    if np.ptp(values) < 1e-6:
        return np.zeros(len(values), bool)
    counts, edges = np.histogram(values, 256)
    bright = values >= threshold_otsu(hist=(counts, edges[1:]))
    return bright if bright.mean() <= 0.5 else ~bright


class _Phases(NamedTuple):
    background: np.ndarray  # the mean colours
    foreground: np.ndarray
    contrast: float  # their distance, or 1 if there is only one phase
    unevenness: float  # the background's deviation, in units of the contrast


def _phases(image: Tensor, blur: list[float]) -> _Phases:
    pixels = sample_pixels(gaussian_blur(image, blur))
    smaller = _smaller_phase(pixels)
    background = pixels[~smaller].mean(0)
    foreground = pixels[smaller].mean(0) if smaller.any() else background
    contrast = float(np.linalg.norm(foreground - background)) or 1.0
    deviation = math.sqrt(pixels[~smaller].var(0).sum())
    return _Phases(background, foreground, contrast, deviation / contrast)


def blur_for(relative_noise: float, spacing: tuple[float, ...]) -> list[float]:
    """The deviation along each axis that lets a threshold work; zero for a clean image."""
    sigma = min(_BLUR * math.sqrt(relative_noise) - _BLUR_OFFSET, _MAX_BLUR)
    if sigma > 1:
        sigma **= 2 / len(spacing)  # a ball holds more pixels than a disk
    return [sigma / h if sigma > 0.3 else 0.0 for h in spacing]


def survey(image: Tensor, spacing: tuple[float, ...], *, even_out: bool) -> Survey:
    """Survey a ``(1, C, *S)`` image, and ``even_out`` its lighting. The finest spacing is 1."""
    image = unit_range(image)
    noise, blur = noise_level(image), [0.0] * len(spacing)
    # Noise inflates the contrast that Otsu finds, so the blur is found by iteration.
    for _ in range(4):
        phases = _phases(image, blur)
        previous, blur = blur, blur_for(noise / phases.contrast, spacing)
        if abs(max(blur) - max(previous)) < 0.1:
            break
    if even_out and phases.unevenness > _UNEVEN:
        even = lighting(gaussian_blur(image, blur), _smaller_phase).neg_().add_(image)
        if (evened := _phases(even, blur)).unevenness < _GAIN * phases.unevenness:
            image, phases = even, evened
    background, foreground, contrast, _ = phases
    # Splitting pure noise gives means 1.6 deviations apart.
    pixels = math.prod(max(2 * math.sqrt(math.pi) * sigma, 1) for sigma in blur)
    two_phases = contrast > _DETECTION * noise / math.sqrt(pixels)
    origin, direction = (
        image.new_tensor(colour).view(1, -1, *[1] * len(spacing))
        for colour in (background, (foreground - background) / contrast * two_phases)
    )
    return Survey(image.sub_(origin).div_(contrast), direction, noise / contrast, blur)
