"""Parts that hang together across faces, and so have one polygon or one mesh."""

import itertools

import numpy as np

from ..simple_points import approach, neighbour_offsets
from .counting import components


def _detours(steps: tuple[int, ...], strides: np.ndarray) -> np.ndarray:
    """``(ways, pixels)``: the flat offsets between a pixel and this diagonal neighbour."""
    moves = [step * stride for step, stride in zip(steps, strides, strict=True) if step]
    return np.cumsum(list(itertools.permutations(moves)), 1)[:, :-1]


def _contacts(numbered: np.ndarray, gain: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
    """The pairs of components that touch at a corner, with each way around it; the best first."""
    flat, strides = numbered.ravel(), np.cumprod((1, *numbered.shape[:0:-1]))[::-1]
    inside, found = np.flatnonzero(flat), []
    for steps in itertools.product((-1, 0, 1), repeat=numbered.ndim):
        if np.count_nonzero(steps) > 1 and (offset := int(strides @ steps)) > 0:
            own, other = flat[inside], flat[inside + offset]
            for place in inside[(other > 0) & (other != own)]:
                ways = place + _detours(steps, strides)
                found += [(flat[place], flat[place + offset], way) for way in ways]
    return sorted(found, key=lambda x: -gain.ravel()[x[2]].clip(max=0).sum())


def joined_across_faces(
    mask: np.ndarray, gain: np.ndarray, allowed: np.ndarray, most: float
) -> np.ndarray:
    """A mask with a margin, whose corners are filled in if more than ``most`` pieces meet there.

    Only simple points are added, so its parts, holes and handles stay as they are.
    """
    from scipy.cluster.hierarchy import DisjointSet

    numbered, count = components(mask, diagonal=False)
    if count <= most:
        return mask
    pieces, offsets = DisjointSet(range(count + 1)), neighbour_offsets(mask.shape)
    joined, wanted = mask.astype(np.uint8).ravel(), np.ones(mask.size, np.uint8)
    waiting = np.zeros(mask.size, np.float32)
    for one, other, way in _contacts(numbered, gain):
        if pieces.connected(one, other) or not allowed.ravel()[way].all():
            continue
        if len(new := way[joined[way] == 0]):
            approach(joined, wanted, new, np.ones(len(new), np.float32), offsets, waiting)
        if joined[way].all():
            pieces.merge(one, other)
        else:
            joined[new] = waiting[new] = 0
    return joined.reshape(mask.shape) > 0
