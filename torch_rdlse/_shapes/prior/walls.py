"""Closing a ring or a shell along its likeliest path, as a minimum cut.

A pixel is outside, wall or inside, and no inside pixel may face an outside one. So "it is inside"
implies "it is not outside" for it and its neighbours, and the best such set is a maximal closure.
"""

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array, csgraph

from .constants import PRIOR

OUTSIDE, WALL, INSIDE = range(3)


def facing(mask: np.ndarray, *, border: bool = False) -> np.ndarray:
    """The mask and the pixels that share a face with it, or with the image's ``border``."""
    found = mask.copy()
    for axis in range(mask.ndim):
        own, target = mask.swapaxes(0, axis), found.swapaxes(0, axis)
        target[1:] |= own[:-1]
        target[:-1] |= own[1:]
        target[[0, -1]] |= border
    return found


def _closure(weights: np.ndarray, causes: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The heaviest set of nodes that holds the effects of all its causes."""
    count, nodes = len(weights), np.arange(len(weights))
    source, sink, gains = count, count + 1, weights > 0
    tails = np.concatenate([causes, np.where(gains, source, nodes)]).astype(np.int32)
    heads = np.concatenate([effects, np.where(gains, nodes, sink)]).astype(np.int32)
    limits = np.concatenate([np.full(len(causes), 2**29), np.abs(weights)]).astype(np.int32)
    graph = coo_array((limits, (tails, heads)), (count + 2, count + 2)).tocsr()
    spare = graph - csgraph.maximum_flow(graph, source, sink).flow > 0
    chosen = np.zeros(count + 2, bool)
    chosen[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    return chosen[:count]


def walled(zones: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The cheapest zones with no gap. ``costs`` has a plane for each zone; infinity bars it."""
    gaps = (zones == INSIDE) & facing(zones == OUTSIDE, border=True)
    if not gaps.any():
        return zones
    free = ndimage.maximum_filter(gaps, 2 * PRIOR.wall_reach + 1)
    # Beyond the free pixels all stays as it is.
    may_be_inside = ~facing(~free & (zones == OUTSIDE), border=True)[free]
    must_be_walled = facing(~free & (zones == INSIDE))[free]
    own, count = costs[:, free], np.count_nonzero(free)
    unit = max(float(own.max(where=np.isfinite(own), initial=0)), 1e-30) / PRIOR.flow_levels
    barred = 64 * PRIOR.flow_levels
    outside, wall, inside = np.ceil((own / unit).clip(max=barred)).astype(np.int64)
    to_wall = np.where(must_be_walled, barred, outside - wall)
    to_inside = np.where(may_be_inside, wall - inside, -barred)

    numbers = np.full(zones.shape, -1)
    numbers[free] = np.arange(count)
    pairs = [(np.arange(count),) * 2]
    for line in (numbers.swapaxes(0, axis) for axis in range(zones.ndim)):
        both = (line[1:] >= 0) & (line[:-1] >= 0)
        pairs += [(line[1:][both], line[:-1][both]), (line[:-1][both], line[1:][both])]
    causes, effects = np.concatenate(pairs, 1)
    useful = to_inside[causes] > 0
    chosen = _closure(np.concatenate([to_wall, to_inside]), count + causes[useful], effects[useful])
    zones = zones.copy()
    zones[free] = chosen.reshape(2, count).sum(0)
    return zones
