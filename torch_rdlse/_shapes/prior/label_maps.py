"""A map of labels, each brought within its limits in its own box, and at no other label's cost."""

from collections.abc import Sequence

import numpy as np

from .classes import Box, Labelling
from .constants import PRIOR
from .declaration import Limits


def _planes(labels: np.ndarray, margin: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """A label's rivals all score about 0, and the commonest nearby the most."""
    from scipy.ndimage import uniform_filter

    planes = np.empty((len(classes), *labels.shape), np.float32)
    for plane, label in zip(planes, classes, strict=True):
        uniform_filter((labels == label).astype(np.float32), 9, plane)
        plane[...] = np.where(labels == label, margin, PRIOR.barely * plane)
    return planes


def _together(
    labels: np.ndarray, margin: np.ndarray, limits: dict[int, Limits], chains: list[list[int]]
) -> None:
    """These classes take any pixel that they need."""
    classes = np.union1d([0, *limits], labels).tolist()
    own = [limits.get(label, Limits()) for label in classes]
    ranks = np.searchsorted(classes, labels).astype(np.min_scalar_type(len(classes)))
    labelling = Labelling(_planes(labels, margin, classes), ranks, own, joined="all")
    labelling.bring_within_limits([[classes.index(label) for label in x] for x in chains])
    labels[...] = np.take(classes, labelling.labels)


def _alone(labels: np.ndarray, margin: np.ndarray, label: int, limits: Limits) -> None:
    """It takes only background. What it drops is background too, unless one label surrounds it."""
    from scipy import ndimage

    before = labels == label
    planes = _planes(labels, margin, [0, label])
    planes[1][(labels != 0) & ~before] = -np.inf
    labelling = Labelling(planes, before.astype(np.uint8), [Limits(), limits], joined="all")
    labelling.bring_within_limits([])
    labels[labelling.labels > 0] = label
    around = np.ones((3,) * labels.ndim)
    dropped = ndimage.label(before & (labelling.labels == 0), around)[0]
    for number, box in enumerate(ndimage.find_objects(dropped), 1):
        box = _around([box], 1)
        piece = dropped[box] == number
        rim = np.unique(labels[box][ndimage.binary_dilation(piece, around) & ~piece])
        labels[box][piece] = rim[0] if len(rim) == 1 and rim[0] != label else 0


def _around(boxes: list[Box], margin: int) -> Box:
    return tuple(
        slice(max(min(x.start for x in axis) - margin, 0), max(x.stop for x in axis) + margin)
        for axis in zip(*boxes, strict=True)
    )


def within_limits(
    labels: np.ndarray, phi: np.ndarray, limits: list[Limits], chains: list[list[int]]
) -> np.ndarray:
    """For ranks, of which 0 is the background. ``|phi|`` is each pixel's confidence.

    A ring must be closed, so it takes any pixel. So do the labels of a map with no background.
    """
    from scipy.ndimage import find_objects

    labels, margin = labels.copy(), np.abs(phi) + 2 * PRIOR.barely
    if labels.all():
        _together(labels, margin, dict(enumerate(limits)), chains)
        return labels
    chained = {label: limits[label] for chain in chains for label in chain}
    if boxes := [x for k, x in enumerate(find_objects(labels), 1) if x and k in chained]:
        box = _around(boxes, PRIOR.wall_reach + PRIOR.margin)
        _together(labels[box], margin[box], chained, chains)
    for label, own in enumerate(find_objects(labels), 1):
        if own and label not in chained and limits[label] != Limits():
            box = _around([own], PRIOR.margin)
            _alone(labels[box], margin[box], label, limits[label])
    return labels
