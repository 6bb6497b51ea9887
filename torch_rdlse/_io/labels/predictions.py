"""A saved mask, probability map or logit map, as a refiner takes it. It may be a Dask array."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from ..._imaging.staircases import find_blocks
from ..._labels import changes, enlarged, label_values
from ..picture import Colours, Picture
from ..table import lists_labels
from .coding import Coding
from .constants import LABELS
from .description import with_labels_described, with_scores_described
from .reading import as_labels, as_whole, is_picture
from .soft_edges import Tally
from .stacks import are_independent, are_layers, are_masks, as_stack, unstacked


def _tally(values: Any) -> Tally:
    if isinstance(values, np.ndarray):
        return Tally.of(values)
    import dask

    parts = dask.compute(*map(dask.delayed(Tally.of), values.to_delayed().ravel()))
    return Tally(*(sum(counts, Counter()) for counts in zip(*parts, strict=True)))


def kind_of(values: Any) -> str:
    """What ``(K, *S)`` values are, where nobody says: "mask", "probability" or "logits"."""
    values, single = as_whole(values), len(values) == 1
    low, high = values.min(), values.max()
    if single and values.dtype.kind != "f":
        if low >= 0 and high < LABELS.small_labels:
            return "mask"
        tally = _tally(values[0])
        if not tally.is_soft() and not (len(tally.pixels) == 2 and low < 0 < high):
            return "mask"
    if low < 0:
        return "logits"
    if single and ((values == 0) | (values == high)).all():
        return "mask"
    if high <= 1:
        return "probability"
    raise ValueError(
        "its values may be labels, probabilities or logits; say which with --kind or --instances."
    )


def score_logits(values: np.ndarray, kind: str, alone: bool = False) -> np.ndarray:
    """Of probabilities, or of logits. If each plane stands ``alone``, they do not compete."""
    if kind == "logits":
        return values.astype(np.float32)
    full = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    chance = np.clip(values.astype(np.float32) / full, 1e-6, 1 - 1e-6)
    return np.log(chance / (1 - chance) if alone or len(values) == 1 else chance)


def classes_of(labels: Any, colours: Colours | None) -> Coding:
    """A rank for each class that occurs. Of two, the second is the object."""
    coding = Coding.of(labels, colours)
    absent = len(coding.names) > 2 and not (labels == coding.names[0]).any()
    return coding._replace(
        names=np.resize(coding.names[absent:], max(len(coding.names) - absent, 2))
    )


def label_logits(labels: np.ndarray, classes: Coding) -> np.ndarray:
    """``(1, *S)`` for two classes, and else a plane for each."""
    names, logit = classes.names, np.float32(LABELS.mask_logit)
    if len(names) <= 2:
        return np.where(labels != names[0], logit, -logit)[None]
    return (labels == names.reshape(-1, *[1] * labels.ndim)) * logit


def _decided(values: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Each void pixel with the ``(K, *S)`` values of the nearest other one."""
    from scipy.ndimage import distance_transform_edt

    if void.all():
        raise ValueError("--ignore names every pixel, and so leaves nothing to start from.")
    if not void.any():
        return values
    return values[:, *distance_transform_edt(void, return_distances=False, return_indices=True)]


def _doubted(logits: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Undecided pixels lean, barely, toward the nearest decided one."""
    return np.where(void, LABELS.undecided_share * logits, logits) if void.any() else logits


def mask_logits(
    labels: np.ndarray, colours: Colours | None, ignore: float | None
) -> tuple[np.ndarray, Coding]:
    void = labels == ignore
    labels = _decided(labels[None], void)[0]
    classes = classes_of(labels, colours)
    return _doubted(label_logits(labels, classes), void), classes


def whole_labels(values: Any) -> Any:
    """Of a mask in any type. Floats of 0 and one value up to 1 are Boolean."""
    if values.dtype.kind != "f":
        return values
    top = float(values.max())
    if top <= 1 and ((values == 0) | (values == top)).all():
        return values > 0
    if (values % 1).any():
        raise ValueError("its labels are not whole numbers; if they are scores, say so by --kind.")
    return as_whole(values) if values.min() >= 0 else values.astype(np.int64)


def labels_or_logits(found: Picture, kind: str | None, ignore: float | None) -> Picture:
    """With whole labels if it is a mask, and else with logits."""
    frames = found.pixels if found.timed else found.pixels[None]
    voids = (frames == ignore).all(1)
    known = np.stack(list(map(_decided, frames, voids))) if voids.any() else frames
    kind = kind or kind_of(known.swapaxes(0, 1) if found.timed else known[0])
    if kind == "mask":
        return with_labels_described(dataclasses.replace(found, pixels=whole_labels(found.pixels)))
    alone = bool(found.table and found.table.stacked)
    pairs = zip(known, voids, strict=True)
    logits = [_doubted(score_logits(x, kind, alone), void) for x, void in pairs]
    found = dataclasses.replace(found, pixels=np.stack(logits) if found.timed else logits[0])
    return with_scores_described(found, kind)


def _holds_masks(found: Picture) -> bool:
    """Whether a table or the form of its planes shows that it holds labels."""
    if lists_labels(found.table) and as_whole(found.pixels).dtype.kind != "f":
        return True
    is_stack = not (found.timed or is_picture(found))
    return is_stack and (are_masks(found.pixels) or are_layers(found.pixels))


def as_prediction(
    found: Picture, kind: str | None, ignore: float | None, *, multilabel: bool, lossy: bool
) -> Picture:
    """From a file's own values to :func:`labels_or_logits`. ``multilabel`` makes them a stack."""
    if multilabel and found.timed:
        raise ValueError("--multilabel is not for a time-lapse; save each label to a file.")
    are_chances = (
        kind in (None, "probability") and not found.timed and are_independent(found.pixels)
    )
    if are_chances or (multilabel and not lists_labels(found.table)):
        found = as_stack(found)
    if kind is None and _holds_masks(found):
        return labels_or_logits(as_labels(found, lossy=lossy), "mask", ignore)
    if kind == "mask" or (kind is None and is_picture(found)):
        found = as_labels(found, lossy=lossy)
        found = found if multilabel else unstacked(found)
    return labels_or_logits(found, kind, ignore)


def _enlarges_to(small: np.ndarray, labels: np.ndarray) -> bool:
    """To half a pixel: block by block, or by interpolating the mask of what is not background."""
    slack = sum(np.count_nonzero(changes(labels, axis)) for axis in range(labels.ndim)) / 2
    if np.count_nonzero(enlarged(small, labels.shape) != labels) <= slack:
        return True
    corner, mode = labels.flat[0], "bilinear" if labels.ndim == 2 else "trilinear"
    inside = torch.from_numpy(small != corner).float()[None, None]
    smooth = F.interpolate(inside, labels.shape, mode=mode)[0, 0].numpy() > 0.5
    return bool(np.count_nonzero(smooth != (labels != corner)) <= slack)


def before_enlarging(labels: np.ndarray) -> np.ndarray:
    """The small mask that these labels were enlarged from, if there was one."""
    found = [blocks.size for blocks in find_blocks(labels)]
    # One axis may show its blocks better than the others.
    for sizes in ([max(found)] * len(found), found) if max(found) > 1 else ():
        counts = [max(round(n / size), 1) for n, size in zip(labels.shape, sizes, strict=True)]
        small = enlarged(labels, counts)
        if len(label_values(small)) == len(label_values(labels)) and _enlarges_to(small, labels):
            return small
    return labels
