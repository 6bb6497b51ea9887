"""Taking a few evenly spread pixels of many, for statistics."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array

_SAMPLES = 2**18  # the most pixels that sample_pixels takes
_LONGEST_RUN = 48  # of numbers that all share a factor with one below 2³⁶ (Jacobsthal's function)


def coprime_stride(count: int, samples: int) -> int:
    """A stride that takes at most so many samples, and meets other columns in each row."""
    stride = math.ceil(count / samples)
    while math.gcd(stride, count) > 1:
        stride += 1
    return stride


def coprime_stride_of(count: int, samples: int, device: torch.device) -> Tensor:
    """:func:`coprime_stride` as a tensor, for a symbolic count."""
    least = (count + samples - 1) // samples
    strides = torch.arange(_LONGEST_RUN, device=device) + least
    divisors = torch.arange(least + _LONGEST_RUN, device=device)[:, None] + 2
    shared = (strides.fmod(divisors) == 0) & (
        (torch.zeros_like(divisors) + count).fmod(divisors) == 0
    )
    return (strides + shared.sum(0) * _LONGEST_RUN).amin(0)


def subsample(values: Array, samples: int, *, odd: bool = True) -> Array:
    """At most so many entries of the first axis. An ``odd`` stride avoids the columns of 2ⁿ."""
    return values[:: (len(values) // samples + 1) | odd]


def sample_pixels(image: Tensor, valid: Tensor | None) -> np.ndarray:
    """The ``valid`` pixels of a ``(1, C, *S)`` image, or a sample of them, as ``(N, C)``."""
    pixels = image[0].flatten(1)
    if valid is not None and valid.any():
        pixels = pixels[:, valid.flatten()]
    stride = coprime_stride(pixels.shape[1], _SAMPLES)
    sample = pixels[:, ::stride].T.cpu().double().numpy()
    if stride == 1:
        return sample
    # An object so small that the stride misses it must still show in the range.
    extremes = torch.cat([pixels.argmin(1), pixels.argmax(1)])
    return np.concatenate([sample, pixels[:, extremes].T.cpu().double().numpy()])
