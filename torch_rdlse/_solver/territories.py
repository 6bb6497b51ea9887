"""Where each seed's front may go, so that fronts which share one φ never merge."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._equation.stencils import gaussian_blur
from .seeds import find_seeds

# Chosen on the train and val splits of nuclei (docs/benchmarks.md).
_BLUR, _DEPTH_BLUR = 1.0, 0.35  # in pixels, and as a share of the foreground's mean depth
_WIDEST_BLUR = 5.0
_SEAMS = 0.3  # the power of the brightness by which dark seams deepen a neck
_COMPACTNESS = 2.0  # the climb for each radius of distance from a seed
_CORE = 0.8  # of a seed's depth
_REACH = 4.0  # pixels past the foreground
_GLOW = 0.15  # ground this bright is within reach too


class Territories(NamedTuple):
    names: np.ndarray  # the label of each number; 0 comes first
    seeds: np.ndarray  # numbers, (*S)
    numbers: np.ndarray  # 0 is nobody's
    brightness: np.ndarray
    cores: np.ndarray  # true at the seeds, and in the foreground close around them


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

    depth = _depth(foreground, spacing)
    blur = min(max(_DEPTH_BLUR * _typical(depth), _BLUR), _WIDEST_BLUR)
    depth = smooth(torch.from_numpy(depth).float()[None, None], blur)
    brightness = smooth(likeness, _BLUR)
    if seeds is None:
        seeds = find_seeds(depth * foreground * brightness.clip(0.05) ** _SEAMS)
    seeds = seeds * known
    names = np.union1d(0, seeds[seeds > 0])
    seeds = np.searchsorted(names, seeds).astype(np.int32)
    near = distance_transform_edt(~(foreground | (seeds > 0)), spacing) <= _REACH
    distance, nearest = distance_transform_edt(seeds == 0, spacing, return_indices=True)
    radius = depth[*nearest]
    # On depth and brightness alone, a seed that is on no peak would lose all to its neighbours.
    height = np.log1p(depth) + brightness - _COMPACTNESS * distance / (radius + 2)
    numbers = watershed(-height, seeds, mask=known & (near | binary_dilation(brightness > _GLOW)))
    cores = (seeds > 0) | (foreground & (distance <= _CORE * radius))
    return Territories(names, seeds, numbers, brightness, cores)


def _typical(depth: np.ndarray) -> float:
    return float(depth.sum()) / max(int(np.count_nonzero(depth)), 1)


def _depth(foreground: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The distance from the background. Holes that are small beside the objects are texture."""
    from scipy.ndimage import distance_transform_edt, label

    depth, (gaps, _) = distance_transform_edt(foreground, spacing), label(~foreground)
    small = np.bincount(gaps.ravel()) * np.prod(spacing) < (2 * _typical(depth)) ** len(spacing)
    return distance_transform_edt(foreground | small[gaps], spacing) if small[1:].any() else depth
