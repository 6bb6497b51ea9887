"""The seeds of ``segment_instances``: the user's, or one for each bulge of the foreground."""

from typing import Any

import numpy as np
from torch import Tensor

from .._arrays import as_tensor, to_numpy
from .inputs import read_label_image

# Chosen on the train and val splits of nuclei (docs/benchmarks.md).
_NECK, _RIPPLE = 0.11, 0.3  # a peak stands this share of its depth, plus these pixels, above a neck
_THINNEST = 1.5  # pixels from an object's centre to its outline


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
    points, labels = to_numpy(values).reshape(-1, len(shape)), np.zeros(shape, np.int64)
    for label, point in enumerate(points.tolist(), 1):
        if not all(-0.5 <= x < size - 0.5 for x, size in zip(point, shape, strict=True)):
            raise ValueError(
                f"The seed {tuple(point)} lies outside the image of shape {shape}; "
                "give seeds in array order, (row, column)."
            )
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
    height = np.log(depth + _RIPPLE / _NECK)
    levelled = reconstruction(height - _NECK, height)
    peaks = local_maxima(levelled) & (depth > 0)
    labels, count = ndimage.label(peaks, np.ones((3,) * depth.ndim))
    deep = np.zeros(count + 1, bool)
    deep[labels[depth >= _THINNEST]], deep[0] = True, False
    return (np.cumsum(deep) * deep)[labels]
