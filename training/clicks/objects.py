"""The objects of a label image: their outlines and depths, clicks in them, and their IoU."""

import numpy as np
from scipy import ndimage
from skimage import measure, segmentation

from .constants import CLICKS


def outlines(labels: np.ndarray) -> np.ndarray:
    """The pixels on both sides of every boundary."""
    return segmentation.find_boundaries(labels, labels.ndim)


def _depths(labels: np.ndarray) -> np.ndarray:
    inner = (labels > 0) & ~segmentation.find_boundaries(labels, mode="inner")
    core = (slice(1, -1),) * labels.ndim
    return ndimage.distance_transform_edt(np.pad(inner, 1))[core] + (labels > 0)


def random_clicks(
    labels: np.ndarray, random: np.random.Generator, *, instances: bool
) -> tuple[np.ndarray, list[float]]:
    """One pixel with its label in each object, clear of the outline; and the objects' depths.

    The objects are the labels if those are ``instances``, and else their connected parts.
    """
    parts = segmentation.relabel_sequential(labels)[0] if instances else measure.label(labels)
    clicks, depth, depths = np.zeros_like(labels), _depths(labels), []
    sizes = np.bincount(parts.ravel())[1:]
    for index, box in enumerate(ndimage.find_objects(parts)):
        if instances or sizes[index] >= CLICKS.min_size * sizes.max():
            own = depth[box] * (parts[box] == index + 1)
            place = tuple(random.choice(np.argwhere(own >= CLICKS.min_depth * own.max())))
            clicks[box][place] = labels[box][place]
            depths.append(float(own.max()))
    return clicks, depths


def seeds(clicks: np.ndarray) -> np.ndarray:
    """The disks that ``segment`` makes of a mask of clicks."""
    return clicks.any() & (ndimage.distance_transform_edt(~clicks) < CLICKS.seed_radius)


def numbered(clicks: np.ndarray) -> np.ndarray:
    """A label for each object: the clicks' own, unless they all have one value."""
    return clicks if len(np.unique(clicks[clicks > 0])) > 1 else measure.label(clicks)


def split(mask: np.ndarray, clicks: np.ndarray, barriers: np.ndarray) -> np.ndarray:
    """Share a mask among its clicks, along the ridges of ``barriers``, which span about 1."""
    within = mask | (clicks > 0)
    return segmentation.watershed(barriers, clicks, mask=within, compactness=CLICKS.compactness)


def object_iou(found: np.ndarray, truth: np.ndarray) -> float:
    """The mean over the true objects, each against the found one of its label; 1 with none."""
    count = max(found.max(), truth.max()) + 1
    ours, theirs, both = (
        np.bincount(x.ravel(), minlength=count)[1:] for x in (found, truth, truth[found == truth])
    )
    ious = both[theirs > 0] / (ours + theirs - both)[theirs > 0]
    return float(ious.mean()) if len(ious) else 1.0
