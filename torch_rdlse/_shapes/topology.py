"""Keeping a start's components, holes and handles (Han, Xu and Prince, 2003).

Objects are connected across corners (8 or 26 neighbours), and the background across faces (4 or
6). The background goes on beyond the image.
"""

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._margins import labels_of
from .simple_points import approach, neighbour_offsets

_BARELY = 1e-3  # the margin of a pixel that is held back


def marked_components(components: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """A mask of the numbered components that hold a marked pixel. 0 is no component."""
    held = np.zeros(components.max() + 1, bool)
    held[components[marked]], held[0] = True, False
    return held[components]


def _reachable(start: np.ndarray, wanted: np.ndarray, urgency: np.ndarray) -> np.ndarray:
    kind = np.uint8 if start.dtype == bool else np.int32
    labels, goal = (np.pad(np.ascontiguousarray(x, kind), 1) for x in (start, wanted))
    offsets = neighbour_offsets(labels.shape)
    places = np.flatnonzero(labels != goal)
    if len(places):
        own, waiting = urgency[start != wanted].astype("f4"), np.zeros(labels.size, "f4")
        approach(labels.ravel(), goal.ravel(), places, own, offsets, waiting)
    return labels[(slice(1, -1),) * start.ndim].astype(start.dtype)


def hold_topology(scores: Tensor, start: Tensor) -> Tensor:
    """``(B, K, *S)`` scores, changed as little as gives them the topology of the labels ``start``.

    With several classes, that of each class but 0 is kept, and that of their union.
    """
    if len(scores) == 0:
        return scores
    values, binary = scores.detach(), scores.shape[1] == 1
    wanted = labels_of(values)
    urgency = values.abs() if binary else values.gather(1, wanted) - values.gather(1, start)
    samples = zip(*(to_numpy(x[:, 0]) for x in (start, wanted, urgency)), strict=True)
    labels = torch.from_numpy(np.stack([_reachable(*x) for x in samples]))[:, None].to(wanted)
    if torch.equal(labels, wanted):
        return scores
    if binary:
        return torch.where(labels == wanted, scores, torch.where(labels, _BARELY, -_BARELY))
    best = values.gather(1, wanted)
    margin = best.abs() * (2 * torch.finfo(best.dtype).eps) + _BARELY
    return scores.scatter(
        1, labels, torch.where(labels == wanted, scores.gather(1, labels), best + margin)
    )
