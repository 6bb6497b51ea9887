"""The watershed's basins: where each seed's front may go, so that no two merge."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.stencils import gaussian_blur
from .constants import INSTANCES
from .seeds import find_seeds


class Basins(NamedTuple):
    labels: np.ndarray  # the label of each number; 0 comes first
    seeds: np.ndarray  # numbers, (*S)
    numbers: np.ndarray  # 0 is nobody's
    brightness: np.ndarray
    cores: np.ndarray  # true at the seeds, and in the foreground close around them


def find_basins(
    foreground: np.ndarray,
    image: Tensor,
    seeds: np.ndarray | None,
    known: np.ndarray,
    spacing: tuple[float, ...],
) -> Basins:
    """Split the foreground and its surroundings at the necks and the dark seams."""
    from scipy.ndimage import binary_dilation, distance_transform_edt
    from skimage.segmentation import watershed

    def smooth(field: Tensor, sigma: float) -> np.ndarray:
        return to_numpy(gaussian_blur(field, [sigma / h for h in spacing]))[0, 0]

    depth = _depth(foreground, spacing)
    blur = max(INSTANCES.depth_blur * _mean_depth(depth), INSTANCES.blur)
    blur = min(blur, INSTANCES.max_depth_blur)
    depth = smooth(torch.from_numpy(depth).float()[None, None], blur)
    brightness = smooth(image, INSTANCES.blur)
    if seeds is None:
        seeds = find_seeds(depth * foreground * brightness.clip(0.05) ** INSTANCES.seam_power)
    seeds = seeds * known
    labels = np.union1d(0, seeds[seeds > 0])
    seeds = np.searchsorted(labels, seeds).astype(np.int32)
    near = distance_transform_edt(~(foreground | (seeds > 0)), spacing) <= INSTANCES.reach
    distance, nearest = distance_transform_edt(seeds == 0, spacing, return_indices=True)
    radius = depth[*nearest]
    # On depth and brightness alone, a seed that is on no peak would lose all to its neighbours.
    height = np.log1p(depth) + brightness - INSTANCES.compactness * distance / (radius + 2)
    glowing = binary_dilation(brightness > INSTANCES.glow)
    numbers = watershed(-height, seeds, mask=known & (near | glowing))
    cores = (seeds > 0) | (foreground & (distance <= INSTANCES.core_depth * radius))
    return Basins(labels, seeds, numbers, brightness, cores)


def _mean_depth(depth: np.ndarray) -> float:
    return float(depth.sum()) / max(int(np.count_nonzero(depth)), 1)


def _depth(foreground: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The distance from the background. Holes that are small beside the objects are texture."""
    from scipy.ndimage import distance_transform_edt, label

    depth, (gaps, _) = distance_transform_edt(foreground, spacing), label(~foreground)
    small = np.bincount(gaps.ravel()) * np.prod(spacing) < (2 * _mean_depth(depth)) ** len(spacing)
    return distance_transform_edt(foreground | small[gaps], spacing) if small[1:].any() else depth
