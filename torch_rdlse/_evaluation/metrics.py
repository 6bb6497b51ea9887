"""Overlap, boundary and topology scores of each class, from label maps of an image or a volume."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._labels import label_values
from .examples import UNLABELLED

TOLERANCE = 2  # of the boundary F, in pixels along the finest axis


class Scores(NamedTuple):
    """The first four are NaN for a class that is not truly there, as in MONAI."""

    iou: float  # in percent, like the next two
    dice: float
    boundary_f: float
    hd95: float  # infinite for a class that is missed
    parts: float
    holes: float


class Truth(NamedTuple):
    labels: np.ndarray  # an unlabelled pixel has the nearest label
    labelled: np.ndarray
    near: (
        np.ndarray
    )  # where an outline counts: so a thin unlabelled strip along one does not hide it
    spacing: tuple[float, ...]

    @staticmethod
    def of(labels: np.ndarray, spacing: tuple[float, ...]) -> "Truth":
        from scipy.ndimage import distance_transform_edt

        labelled = labels != UNLABELLED
        if labelled.all() or not labelled.any():
            return Truth(labels * labelled, labelled, labelled, spacing)
        distance, nearest = distance_transform_edt(~labelled, spacing, return_indices=True)
        return Truth(labels[*nearest], labelled, distance <= _tolerance(spacing), spacing)


def _tolerance(spacing: tuple[float, ...]) -> float:
    return TOLERANCE * min(spacing) * (1 + 1e-6)


def mean_iou(labels: np.ndarray, found: np.ndarray) -> float:
    """The IoU alone, over the classes that the ``labels`` have."""
    true, own = labels[labels != UNLABELLED], found[labels != UNLABELLED]
    pairs = ((true == x, own == x) for x in label_values(true) if x)
    return 100 * float(np.mean([(a & b).sum() / (a | b).sum() for a, b in pairs]))


def scores_by_class(truth: Truth, found: Sequence[np.ndarray]) -> dict[int, list[Scores]]:
    """For each class but 0 that any has: the scores of each label map that was ``found``."""
    rows = {}
    for label, box in _boxes([truth.labels, *found]):
        own = Truth(truth.labels[box] == label, truth.labelled[box], truth.near[box], truth.spacing)
        rows[label] = [_scores(x[box] == label, own) for x in found]
    return rows


def _boxes(maps: list[np.ndarray]) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """Each class, and a box around it with a margin, so that many small ones cost little."""
    from scipy.ndimage import find_objects

    names = np.unique(np.concatenate([label_values(x).astype(np.int64) for x in maps]))
    found = [find_objects(np.searchsorted(names, x) + 1, len(names)) for x in maps]
    for name, *boxes in zip(names, *found, strict=True):
        if name:
            axes = zip(*filter(None, boxes), strict=True)
            ends = [(min(x.start for x in axis), max(x.stop for x in axis)) for axis in axes]
            yield int(name), tuple(slice(max(first - 1, 0), end + 1) for first, end in ends)


def _scores(mask: np.ndarray, truth: Truth) -> Scores:
    own, true = mask & truth.labelled, truth.labels & truth.labelled
    if not true.any():
        return Scores(math.nan, math.nan, math.nan, math.nan, *_parts_and_holes(mask))
    both, total = np.count_nonzero(own & true), np.count_nonzero(own) + np.count_nonzero(true)
    overlaps = 100 * both / (total - both), 200 * both / total
    return Scores(*overlaps, _boundary_f(mask, truth), _hd95(mask, truth), *_parts_and_holes(mask))


def _parts_and_holes(mask: np.ndarray) -> tuple[int, int]:
    """Parts are connected across corners, and holes across faces."""
    from scipy.ndimage import label

    outside = np.pad(~mask, 1, constant_values=True)
    return label(mask, np.ones((3,) * mask.ndim))[1], label(outside)[1] - 1


def _distances(mask: np.ndarray, truth: Truth, *, border: bool) -> list[np.ndarray]:
    """From each pixel of either outline to the other. The image's ``border`` may count as one."""
    from scipy.ndimage import binary_erosion
    from scipy.spatial import KDTree

    own, true = (
        np.argwhere(x & truth.near & ~binary_erosion(x, border_value=not border)) * truth.spacing
        for x in (mask, truth.labels)
    )
    return [KDTree(true).query(own)[0], KDTree(own).query(true)[0]]


def _boundary_f(mask: np.ndarray, truth: Truth) -> float:
    """NaN if the labels show no outline, as strokes do not."""
    own, true = (x <= _tolerance(truth.spacing) for x in _distances(mask, truth, border=False))
    if not len(true):
        return math.nan
    if not own.any():
        return 0.0
    return float(200 * own.mean() * true.mean() / (own.mean() + true.mean()))


def _hd95(mask: np.ndarray, truth: Truth) -> float:
    own, true = _distances(mask, truth, border=True)
    if not (len(own) and len(true)):
        return math.inf if len(true) else math.nan
    return float(max(np.percentile(own, 95), np.percentile(true, 95)))
