"""Where each seed's front may go, so that fronts which share one φ never merge."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._equation.stencils import gaussian_blur
from .seeds import find_seeds

# Chosen on the val split of nuclei (docs/benchmarks.md).
_DEPTH_BLUR, _BRIGHTNESS_BLUR = 1.6, 1.0  # pixels
_REACH = 4.0  # pixels past the foreground
_GLOW = 0.15  # ground this bright is within reach too


class Territories(NamedTuple):
    names: np.ndarray  # the label of each number; 0 comes first
    seeds: np.ndarray  # numbers, (*S)
    numbers: np.ndarray  # 0 is nobody's
    brightness: np.ndarray


def divide(
    foreground: np.ndarray,
    likeness: Tensor,
    seeds: np.ndarray | None,
    known: np.ndarray,
    spacing: tuple[float, ...],
) -> Territories:
    """Split the foreground and its surroundings at the necks and the dark seams."""
    from scipy.ndimage import binary_dilation, distance_transform_edt
    from skimage.segmentation import watershed

    def smooth(field: Tensor, sigma: float) -> np.ndarray:
        return to_numpy(gaussian_blur(field, [sigma / h for h in spacing]))[0, 0]

    depth = distance_transform_edt(foreground, spacing)
    depth = smooth(torch.from_numpy(depth).float()[None, None], _DEPTH_BLUR)
    brightness = smooth(likeness, _BRIGHTNESS_BLUR)
    if seeds is None:
        seeds = find_seeds(depth * foreground * np.sqrt(brightness.clip(0.05)))
    seeds = seeds * known
    names = np.union1d(0, seeds[seeds > 0])
    seeds = np.searchsorted(names, seeds).astype(np.int32)
    near = distance_transform_edt(~(foreground | (seeds > 0)), spacing) <= _REACH
    height = np.log1p(depth) + brightness
    numbers = watershed(-height, seeds, mask=known & (near | binary_dilation(brightness > _GLOW)))
    return Territories(names, seeds, numbers, brightness)
