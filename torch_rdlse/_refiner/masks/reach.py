"""How far a mask's outlines are off, from how far a trial moves them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._labels import changes, face_count, mean_shift
from ..sharing import Box
from .constants import MASKS


def _trial_box(labels: np.ndarray) -> Box:
    """All of a small mask. Of a large one, a box around a central point of its outlines."""
    box, budget = [slice(0, size) for size in labels.shape], MASKS.trial_pixels
    faces: Any = np.argwhere(changes(labels, labels.ndim - 1)) if labels.size > budget else []
    centre = faces[np.abs(faces - np.median(faces, 0)).sum(1).argmin()] if len(faces) else None
    for done, axis in enumerate(np.argsort(labels.shape)):
        size = labels.shape[axis]
        length = min(math.ceil(budget ** (1 / (labels.ndim - done))), size)
        first = 0 if centre is None else int(np.clip(centre[axis] - length // 2, 0, size - length))
        box[axis], budget = slice(first, first + length), budget // length
    return tuple(box)


def _commonest(labels: np.ndarray) -> Any:
    values, counts = np.unique(labels, return_counts=True)
    return values[counts.argmax()]


def _radius(labels: np.ndarray) -> float:
    """That of a ball with as much volume for its surface as all labels but the commonest have."""
    volume = np.count_nonzero(labels != _commonest(labels))
    return (8 / math.pi if labels.ndim == 2 else 4.5) * volume / max(face_count(labels), 1)


def estimated_reach(labels: np.ndarray, refined: Callable[[Box, float], np.ndarray]) -> float:
    """In pixels. ``refined`` gives the labels in a box, after a call with some reach."""
    box = _trial_box(labels)
    if (most := MASKS.reach_per_radius * _radius(labels[box])) < MASKS.min_unsure:
        return 1.0
    shift = mean_shift(labels[box], refined(box, min(MASKS.trial_reach, most)))
    if shift < MASKS.min_shift:  # as far as the image's edges lie from any hand's outline
        return 1.0
    return min(MASKS.reach_per_shift * shift, MASKS.max_estimate, most)


def around_small_parts(labels: np.ndarray) -> np.ndarray:
    """The parts of integer labels that alone would be too small for any reach, with a margin."""
    from scipy.ndimage import maximum_filter
    from skimage.measure import label

    radius = MASKS.min_unsure / MASKS.reach_per_radius
    ball = math.pi * radius**2 * (1 if labels.ndim == 2 else 4 * radius / 3)
    parts = label(labels, background=_commonest(labels))
    small = np.bincount(parts.ravel()) < ball
    small[0] = False
    return maximum_filter(small[parts], 2 * int(MASKS.min_unsure) + 1)
