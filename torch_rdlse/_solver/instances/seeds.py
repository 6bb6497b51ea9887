"""The seeds of ``segment_instances``: the user's, or one for each bulge of the foreground."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._arrays import as_tensor, to_numpy
from ..._imaging.inputs import read_label_image, read_points
from .constants import INSTANCES


def read_seeds(seeds: Any, images: Tensor) -> np.ndarray:
    """A label image. The n-th point gets the label n."""
    values, shape = as_tensor("seeds", seeds), tuple(images.shape[2:])
    if values.numel() == 0:
        raise ValueError("seeds is empty; give one for each object, or none to have them found.")
    if values.shape == shape or values.ndim > 2 or values.shape[-1] != len(shape):
        labels = to_numpy(read_label_image("seeds", values, images))
        if not labels.any():
            raise ValueError("seeds marks no pixel; mark each object, or leave it out.")
        return labels
    labels = np.zeros(shape, np.int64)
    for label, point in enumerate(read_points(values, shape, rounded=True), 1):
        pixel = tuple(round(x) for x in point)
        if labels[pixel]:
            raise ValueError(
                f"Seeds {labels[pixel]} and {label} lie on the pixel {pixel}; drop one."
            )
        labels[pixel] = label
    return labels


def find_seeds(depth: np.ndarray) -> np.ndarray:
    """A label for each peak of the foreground's depth that stands clear of its neighbours."""
    from scipy import ndimage
    from skimage.morphology import local_maxima, reconstruction

    # On a logarithmic scale, a neck counts by its share of the object's width.
    height = np.log(depth + INSTANCES.neck_pixels / INSTANCES.neck_share)
    levelled = reconstruction(height - INSTANCES.neck_share, height)
    peaks = local_maxima(levelled) & (depth > 0)
    labels, count = ndimage.label(peaks, np.ones((3,) * depth.ndim))
    deep = np.zeros(count + 1, bool)
    deep[labels[depth >= INSTANCES.min_depth]], deep[0] = True, False
    return (np.cumsum(deep) * deep)[labels]
