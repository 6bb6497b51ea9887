"""IoU, boundary F and their tails, from counts for each image, so that images can be resampled."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from training.fields import resize
from training.module import labels_of

from ..support.common import cached
from ..support.datasets import VOID
from .predictions import Sample

Method = Callable[[Sample], Tensor]
_TOLERANCE = 2  # pixels


def behind(layer: Callable[[Tensor, Tensor], Tensor]) -> Method:
    return lambda sample: layer(sample.logits, sample.image)


def _near(mask: np.ndarray) -> np.ndarray:
    offsets = np.indices((2 * _TOLERANCE + 1,) * mask.ndim) - _TOLERANCE
    return ndimage.binary_dilation(mask, (offsets**2).sum(0) <= _TOLERANCE**2)


def _boundary_f(found: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> float:
    ours, theirs = (scored & m & ~ndimage.binary_erosion(m, border_value=1) for m in (found, truth))
    if not (ours.any() and theirs.any()):
        return float(ours.any() == theirs.any())
    precision, recall = _near(theirs)[ours].mean(), _near(ours)[theirs].mean()
    return 2 * precision * recall / max(precision + recall, 1e-12)


def parts_and_holes(mask: np.ndarray) -> int:
    """Parts are connected across corners, and holes across faces."""
    outside = np.pad(~mask, 1, constant_values=True)
    return ndimage.label(mask, np.ones((3,) * mask.ndim))[1] + ndimage.label(outside)[1] - 1


def counts(scores: Tensor, sample: Sample, *, boundary: bool = True) -> np.ndarray:
    """For each scored class: intersection, union, boundary F, and whether that F counts; and the
    parts and holes, of the result and of the truth."""
    found, truth = labels_of(resize(scores, sample.image))[0].numpy(), sample.truth.numpy()
    known = scored = truth != VOID
    if boundary and not known.all():  # a thin void along an outline is split down its middle
        distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
        truth, scored = truth[tuple(nearest)], distance <= _TOLERANCE
    classes, rows = sample.logits.shape[1], []
    # A street scene has no background; in the other sets it is class 0, and is not scored.
    for label in range(classes) if classes > 3 else range(1, max(classes, 2)):
        ours, theirs = found == label, truth == label
        present = boundary and (classes == 1 or theirs.any())
        f_score = _boundary_f(ours, theirs, scored) if present else 0
        overlap = (ours & theirs & known).sum(), ((ours | theirs) & known).sum()
        pieces = [parts_and_holes(x) if boundary else 0 for x in (ours, theirs & scored)]
        rows.append([*overlap, f_score, present, *pieces])
    return np.array(rows, float)


def scored(method: Method, samples: list[Sample], store: Path | None = None) -> np.ndarray:
    """The :func:`counts` of each sample, kept in ``store``."""

    def compute() -> Tensor:
        return torch.tensor(np.stack([counts(method(sample), sample) for sample in samples]))

    return (compute() if store is None else cached(store, compute)).numpy()


def summary(stacked: np.ndarray) -> np.ndarray:
    """IoU and F in points, from ``(..., images, classes, 6)`` counts.

    For one mask IoU is the mean over images; for several classes it is pooled over them.
    """
    both, either, f_score, present = np.moveaxis(stacked[..., :4], -1, 0)
    if stacked.shape[-2] > 1:
        both, either = both.sum(-2, keepdims=True), either.sum(-2, keepdims=True)
    iou = np.where(either > 0, both / either.clip(1), 1).mean((-2, -1))
    return 100 * np.stack([iou, f_score.sum((-2, -1)) / present.sum((-2, -1)).clip(1)], -1)


def losses(stacked: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The points of IoU that each image has lost, over the classes that it truly has."""
    both, either, _, present = np.moveaxis(np.stack([before, stacked])[..., :4], -1, 0)
    ious = (np.where(either > 0, both / either.clip(1), 1) * present).sum(-1) / present.sum(
        -1
    ).clip(1)
    return 100 * (ious[0] - ious[1])


def pieces(stacked: np.ndarray) -> np.ndarray:
    """The parts and holes in a mean image: the result's, and the truth's."""
    return stacked[..., 4:].sum(1).mean(0)


def paired_interval(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The 95% bootstrap interval of first − second: (low, high) × (IoU, F)."""
    draws = np.random.default_rng(0).integers(len(first), size=(2000, len(first)))
    return np.percentile(summary(first[draws]) - summary(second[draws]), (2.5, 97.5), axis=0)
