"""A saved mask, probability map or logit map, as logits."""

from argparse import Namespace

import numpy as np

MASK_LOGIT = 3.0
_DOUBT = 0.05  # of a label's logit, for an undecided pixel


def _kind(values: np.ndarray) -> str:
    levels = np.unique(values)
    if levels[0] < 0:
        return "logits"
    if len(values) == 1 and (len(levels) <= 2 or (levels[-1] < 32 and not (levels % 1).any())):
        return "mask"
    if levels[-1] <= 1:
        return "probability"
    raise ValueError(
        "its values may be labels, probabilities or logits; say which with --kind or --instances."
    )


def holds_objects(values: np.ndarray, arguments: Namespace) -> bool:
    """Whether these are the labels of separate objects: by the flag, or by being too many."""
    if arguments.instances:
        if (values % 1).any() or values.min() < 0:
            raise ValueError("--instances needs a label image, of whole numbers from 0.")
        return True
    if arguments.kind not in (None, "mask") or len(values) > 1 or values.dtype.kind not in "iu":
        return False
    levels = np.unique(values[values != arguments.ignore])
    # Probabilities saved as integers end near their type's limit, and skip values on the way.
    counted = len(levels) > 256 and levels[-1] < min(2 * len(levels), 2**15)
    return bool(len(levels) > 2 and levels[-1] > 255 and (counted or arguments.kind == "mask"))


def as_labels(values: np.ndarray, kind: str | None, ignore: float | None) -> np.ndarray | None:
    """``(K, *S)`` values as one label map, if they are a mask with no undecided pixel."""
    if (values == ignore).all(0).any() or (kind or _kind(values)) != "mask":
        return None
    labels = values.max(0)
    return labels > 0 if len(np.unique(labels[labels > 0])) <= 1 else labels.astype(np.int64)


def as_logits(values: np.ndarray, kind: str | None, ignore: float | None) -> np.ndarray:
    """For ``(K, *S)`` values. Undecided pixels lean, barely, toward the nearest decided one."""
    from scipy.ndimage import distance_transform_edt

    void = (values == ignore).all(0)
    if void.all():
        raise ValueError(f"every pixel is {ignore:g}, so --ignore leaves nothing to start from.")
    if not void.any():
        return converted(values, kind)
    nearest = distance_transform_edt(void, return_distances=False, return_indices=True)
    logits = converted(values[:, *nearest], kind)
    return np.where(void, _DOUBT * logits, logits)


def converted(values: np.ndarray, kind: str | None) -> np.ndarray:
    kind = kind or _kind(values)
    if kind == "logits":
        return values.astype(np.float32)
    if kind == "probability":
        full = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
        chance = np.clip(values.astype(np.float32) / full, 1e-6, 1 - 1e-6)
        return np.log(chance / (1 - chance) if len(values) == 1 else chance)
    labels = values.max(0, keepdims=True)
    if len(np.unique(labels[labels > 0])) <= 1:
        return np.where(labels > 0, MASK_LOGIT, -MASK_LOGIT).astype(np.float32)
    if labels.max() > 255 or labels.min() < 0:
        raise ValueError(
            "labels must lie between 0 and 255; for separate objects, pass --instances."
        )
    classes = np.arange(int(labels.max()) + 1).reshape(-1, *[1] * (labels.ndim - 1))
    present = np.isin(classes, labels)
    return np.where(present, (labels == classes) * MASK_LOGIT, -100).astype(np.float32)
