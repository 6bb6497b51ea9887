"""Label maps with any values."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_LEAST_DEPTH = 1e-3  # so that no outline passes through a pixel's centre
_SLIGHT_SHIFT = 0.03  # pixels; a mean shift below this is next to nothing


def changes(labels: np.ndarray, axis: int) -> np.ndarray:
    """For each border between two pixels along an axis, whether their labels differ."""
    before = (slice(None),) * axis
    return labels[(*before, slice(1, None))] != labels[(*before, slice(-1))]


def face_count(labels: np.ndarray) -> int:
    """The length of all outlines, in borders between pixels."""
    return sum(int(np.count_nonzero(changes(labels, axis))) for axis in range(labels.ndim))


def mean_shift(before: np.ndarray, after: np.ndarray) -> float:
    """About how many pixels the outlines have moved: the area that changed, over their length."""
    return np.count_nonzero(before != after) / max(face_count(before), 1)


def notice_of(
    given: np.ndarray, found: np.ndarray, *, image: bool, reach: float | None
) -> str | None:
    """If a call has changed next to nothing: that, and the option that would change more."""
    if mean_shift(given, found) >= _SLIGHT_SHIFT:
        return None
    if (given == given.flat[0]).all():
        return "The mask has one label alone, so there is no outline to move."
    said = f"The mask is unchanged{' but for a few pixels' * bool((given != found).any())}."
    if not image:
        return f"{said} If it has a staircase, give the size of its blocks, as in block=4."
    if reach is None:
        return f"{said} If its outlines are off, say by how many pixels, as in reach=8."
    return f"{said} No better outline shows nearby; to look further, try reach={2 * reach:g}."


def label_values(labels: np.ndarray) -> np.ndarray:
    """The distinct values, rising. Each begins a row or follows another, so few are sorted."""
    starts = labels[..., 1:][changes(labels, labels.ndim - 1)]
    return np.unique(np.concatenate([labels[..., 0].ravel(), starts]))


def sampled(labels: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
    """At these indices along each axis. It may be ``labels`` itself."""
    for axis, index in enumerate(indices):
        if not np.array_equal(index, np.arange(labels.shape[axis])):
            labels = np.take(labels, index, axis)
    return labels


def enlarged(labels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The label under each pixel's centre, on a grid of this shape over the same place."""
    pairs = zip(shape, labels.shape, strict=True)
    return sampled(labels, [(2 * np.arange(new) + 1) * old // (2 * new) for new, old in pairs])


def level_sets(
    mask: np.ndarray, phi: np.ndarray
) -> Iterator[tuple[Any, np.ndarray, tuple[int, ...]]]:
    """Each label but 0, its own φ, and where that begins. ``phi`` is a ``Segmentation``'s.

    Each φ fills only its label's box, so that thousands of objects cost no more than a few.
    """
    from scipy.ndimage import find_objects

    names, size = label_values(mask), np.abs(phi if phi.shape == mask.shape else phi.max(0))
    for name, found in zip(names, find_objects(np.searchsorted(names, mask) + 1), strict=True):
        if name:
            box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in found)
            own = np.where(mask[box] == name, 1, -1) * size[box].clip(_LEAST_DEPTH)
            yield name.item(), own, tuple(part.start for part in box)
