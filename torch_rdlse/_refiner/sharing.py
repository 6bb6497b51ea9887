"""Many objects at the cost of a few classes: those that lie far apart share one."""

from collections.abc import Iterable

import numpy as np

Box = tuple[slice, ...]


def widened(box: Box, margins: Iterable[int], shape: Iterable[int]) -> Box:
    """A box with margins, within an array of this shape."""
    axes = zip(box, margins, shape, strict=True)
    return tuple(slice(max(x.start - m, 0), min(x.stop + m, size)) for x, m, size in axes)


def owners_of(boxes: dict[int, Box], shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each class, which object owns each pixel, or 0. No two boxes of one class overlap."""
    owners: list[np.ndarray] = []
    for label, box in boxes.items():
        free = next((owner for owner in owners if not owner[box].any()), None)
        if free is None:
            owners.append(free := np.zeros(shape, np.int32))
        free[box] = label
    return owners


def share_classes(ranks: np.ndarray, margins: Iterable[int]) -> np.ndarray:
    """:func:`owners_of` the labels from 1 in a label image, each with margins, as ``(K, *S)``."""
    from scipy.ndimage import find_objects

    found, margins = enumerate(find_objects(ranks), 1), list(margins)
    boxes = {k: widened(box, margins, ranks.shape) for k, box in found if box}
    return np.stack(owners_of(boxes, ranks.shape))


def restore_lost(found: np.ndarray, given: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """``found``, with each of the ``labels`` that it lacks back where it was ``given``."""
    while len(lost := np.setdiff1d(labels, found)):
        found = np.where(np.isin(given, lost), given, found)
    return found
