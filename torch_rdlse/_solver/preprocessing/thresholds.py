"""Splitting a sample of ``(N, C)`` pixels into two phases."""

import numpy as np

from .constants import PREPROCESSING


def projected(pixels: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """``pixels @ axis`` without BLAS, whose threads would then spin on the cores that we need."""
    return np.einsum("nc,c->n", pixels, axis)


def principal_axis(pixels: np.ndarray) -> np.ndarray:
    """The direction in which the colours vary most, toward the bright end."""
    centred = np.ascontiguousarray((pixels - pixels.mean(0)).T)
    scatter = np.einsum("cn,dn->cd", centred, centred, optimize=len(centred) > 4)  # likewise
    axis = np.linalg.eigh(scatter)[1][:, -1]
    return axis if axis.sum() >= 0 else -axis


def otsu(values: np.ndarray) -> tuple[float, float]:
    """The lowest value of the upper phase; and the phases' distance, in their own deviations."""
    from skimage.filters import threshold_otsu

    if np.ptp(values) < 1e-6:
        return np.inf, 0.0
    counts, edges = np.histogram(values, 256)
    cut = float(threshold_otsu(hist=(counts, edges[1:])))
    upper, lower = values[values >= cut], values[values < cut]
    within = (upper.var() * len(upper) + lower.var() * len(lower)) / len(values)
    return cut, float(upper.mean() - lower.mean()) / (np.sqrt(within) + 1e-9)


def _sparse_objects(values: np.ndarray) -> np.ndarray | None:
    """A far tail of the histogram, which Otsu passes over for a cut through the background."""
    offsets = values - np.median(values)
    deviation = 1.48 * np.median(np.abs(offsets))
    offsets = offsets if offsets.max() >= -offsets.min() else -offsets
    tail = offsets[offsets > PREPROCESSING.sparse_contrast / 2 * deviation]
    if not len(tail):
        return None
    level = tail.max()
    for _ in range(20):
        level = tail[tail >= level / 2].mean()
    return offsets >= level / 2 if level > PREPROCESSING.sparse_contrast * deviation else None


def smaller_phase(pixels: np.ndarray) -> np.ndarray:
    """The pixels of the smaller phase; on a tie, of the brighter one."""
    values = projected(pixels, principal_axis(pixels))
    cut, separation = otsu(values)
    unimodal = 0 < separation < PREPROCESSING.unimodal_separation
    if unimodal and (objects := _sparse_objects(values)) is not None:
        return objects
    bright = values >= cut
    return bright if bright.mean() <= 0.5 else ~bright
