"""``--track``: from one frame's labels to the start of the next."""

import numpy as np

from .. import fill_slices
from .._io.picture import Picture

_CORE_DEPTH = 3.0  # pixels; further inside than this, a carried label is taken to be right


def carried(mask: np.ndarray, last: Picture, frame: Picture, backend: str) -> np.ndarray:
    """The last frame's labels, where the optical flow takes them. A label is never lost to it."""
    labels, images = np.stack([mask, np.zeros_like(mask)]), np.stack([last.pixels, frame.pixels])
    moved = fill_slices(labels, images, axis=0, extend=1, channel_axis=1, backend=backend).mask[1]
    return np.where(np.isin(mask, moved) | (moved != 0), moved, mask)


def cores(labels: np.ndarray) -> np.ndarray:
    """Each label without its rim, and at least its deepest pixels."""
    from scipy import ndimage

    inner = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    depth = ndimage.distance_transform_edt(inner)
    deepest = ndimage.maximum(depth, labels, range(int(labels.max()) + 1))
    return labels * (depth >= np.minimum(deepest, _CORE_DEPTH)[labels])


def shared_out(starts: np.ndarray, masks: dict[int, np.ndarray]) -> np.ndarray:
    """Labels from each one's own mask. What several have taken goes to the nearest start."""
    from scipy.ndimage import distance_transform_edt

    labels, nearest = np.zeros_like(starts), np.full(starts.shape, np.inf)
    for label, mask in masks.items():
        distance = np.where(mask, distance_transform_edt(starts != label), np.inf)
        labels[distance < nearest] = label
        np.minimum(nearest, distance, out=nearest)
    return labels
