"""Fewer components, by dropping some and joining others: a prize-collecting Steiner forest.

The cheapest paths between neighbouring components make a spanning forest, and the best choice of
its subtrees is exact. The same serves the background, whose bridges are cuts.
"""

import itertools
from typing import Any

import numpy as np

from ..._runtime.kernels import exact_kernel
from .constants import PRIOR


@exact_kernel
def _totals(owners: Any, gain: Any, skipped: int) -> Any:
    """The gain and the size of each component past the ``skipped`` ones."""
    sums, sizes = np.zeros((2, owners.max() + 1))
    for place in range(len(owners)):
        if owners[place] > skipped:
            sums[owners[place]] += gain[place]
            sizes[owners[place]] += 1
    return sums, sizes


@exact_kernel
def _rounded_costs(gain: Any, most: float, levels: int) -> Any:
    """Of entering each pixel, from 1, or 0 if it is ``most`` or more; and their unit."""
    dearest, costs = 1e-20, np.empty(len(gain), np.uint16)
    for value in gain:
        dearest = max(dearest, -value if -value < most else 0.0)
    scale = (levels - 2) / dearest
    for place in range(len(gain)):
        costs[place] = 1 + max(-gain[place], 0.0) * scale if -gain[place] < most else 0
    return costs, 1 / scale


@exact_kernel
def _spread(owners: Any, costs: Any, offsets: Any, limit: float, levels: int) -> Any:
    """Dijkstra's search from all components, on Dial's ring of buckets. A cost of 0 is barred.

    Returns each pixel's step from its predecessor, and for each pair of components that meet, the
    cost and the two pixels of their cheapest meeting.
    """
    distance, step = np.zeros(len(owners), np.int32), np.full(len(owners), -1, np.int8)
    heads, following = np.full(levels + 1, -1, np.int32), np.empty(len(owners), np.int32)
    lengths = np.zeros(len(owners), np.int32)
    meetings: Any = {(0, 0): (0, 0, 0)}
    waiting = 0
    for place in range(len(owners)):
        if owners[place]:
            following[place], heads[0], waiting = heads[0], place, waiting + 1
    now = 0
    while waiting:
        place, heads[now % len(heads)] = heads[now % len(heads)], -1
        while place >= 0:
            own = owners[place]
            for k in range(len(offsets)):
                other = place + offsets[k]
                if not 0 <= other < len(owners) or owners[other] == own:
                    continue
                if owners[other]:
                    pair = np.int64(min(own, owners[other])), np.int64(max(own, owners[other]))
                    cost = np.int64(now + distance[other]) * (lengths[place] + lengths[other])
                    if pair not in meetings or cost < meetings[pair][0]:
                        meetings[pair] = cost, np.int64(place), np.int64(other)
                elif costs[other] and 2.0 * (now + costs[other]) * lengths[place] <= limit:
                    lengths[other] = lengths[place] + 1
                    owners[other], distance[other], step[other] = own, now + costs[other], k
                    bucket = distance[other] % len(heads)
                    following[other], heads[bucket], waiting = heads[bucket], other, waiting + 1
            place, waiting = following[place], waiting - 1
        now += 1
    found = np.empty((len(meetings), 5), np.int64)
    for k, (ends, meeting) in enumerate(meetings.items()):
        found[k, 0], found[k, 1] = ends
        found[k, 2], found[k, 3], found[k, 4] = meeting
    return step, found[1:]


@exact_kernel
def _best_subtrees(order: Any, parents: Any, costs: Any, prizes: Any, toll: float) -> Any:
    """The nodes to keep, and which of them join their parents, if each subtree pays a toll."""
    kept, dropped = prizes.copy(), np.zeros(len(prizes))  # the worth of what lies below a node
    for node in order[:0:-1]:
        alone = max(dropped[node], kept[node] - toll)
        dropped[parents[node]] += alone
        kept[parents[node]] += max(alone, kept[node] - costs[node])
    keeps, joins = np.zeros(len(prizes), np.bool_), np.zeros(len(prizes), np.bool_)
    for node in order[1:]:
        alone = max(dropped[node], kept[node] - toll)
        joins[node] = keeps[parents[node]] and kept[node] - costs[node] > alone
        keeps[node] = joins[node] or kept[node] - toll > dropped[node]
    return keeps, joins


def _choose(meetings: np.ndarray, costs: np.ndarray, prizes: np.ndarray, most: float) -> Any:
    """Which components to keep, and which meetings to build, for so many parts at most."""
    from scipy.sparse import coo_array, csgraph

    # Node 0 ties the forest together, by edges that are never built.
    count, order = len(prizes), costs.argsort(kind="stable")
    ends = np.vstack(
        [meetings[order, :2], np.column_stack([np.zeros(count, int), np.arange(count)])[1:]]
    )
    graph = coo_array((1.0 + np.arange(len(ends)), ends.T.astype(np.int32)), (count, count))
    tree = csgraph.minimum_spanning_tree(graph).tocoo()
    nodes, parents = csgraph.breadth_first_order(tree, 0, directed=False)
    edge = np.zeros(count, int)  # to each node's parent
    edge[np.where(parents[tree.row] == tree.col, tree.row, tree.col)] = tree.data - 1
    to_parent = np.append(costs[order], np.full(count, np.inf))[edge]
    low, high = prizes[1:].min() * 1e-9, 2 * prizes.sum()
    for _ in range(48):  # the lowest toll at which there are few enough
        toll = np.sqrt(low * high)
        keeps, joins = _best_subtrees(nodes, parents, to_parent, prizes, toll)
        low, high = (low, toll) if keeps.sum() - joins.sum() <= most else (toll, high)
    keeps, joins = _best_subtrees(nodes, parents, to_parent, prizes, high)
    return keeps, order[edge[joins]]


def _offsets(shape: tuple[int, ...], diagonal: bool) -> np.ndarray:
    """The faces come first, so that a path runs straight where all cost the same."""
    steps = sorted(itertools.product((-1, 0, 1), repeat=len(shape)), key=np.count_nonzero)[1:]
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    return np.array(steps if diagonal else steps[: 2 * len(shape)]) @ strides


def _prizes(numbered: np.ndarray, gain: np.ndarray, most: int, anchored: bool) -> np.ndarray:
    """What each component is worth, against bridges that are one pixel wide.

    A line is cheaper than almost any island, and would tie false ones on. So but for the best
    components, a bridge counts as wide as its component, and an uncertain one is worth far less.
    """
    sums, sizes = _totals(numbered.ravel(), gain.ravel(), int(anchored))
    sums, sizes = sums.clip(1e-12), sizes.clip(1)
    sums[0], sums[1] = 0, sums[1] + anchored * 2 * sums.sum()
    best, shares = np.argsort(-sums, kind="stable")[:most], sizes ** (1 / numbered.ndim - 1)
    if not anchored:
        confidence = np.sqrt(sums / sizes)
        shares *= (confidence / confidence[best[0]]).clip(1e-2, 1) ** PRIOR.confidence_power
    shares[best] = 1
    return sums * shares * np.linspace(1 + 1e-7, 1, len(sums))  # equal ones would go at one toll


def fewer(
    numbered: np.ndarray, gain: np.ndarray, most: float, *, diagonal: bool, anchored: bool = False
) -> np.ndarray:
    """A mask of so many parts, from numbered components and each pixel's ``gain`` of being in it.

    If it is ``anchored``, component 1 stays. A bridge costs its pixels' loss, times its length.
    """
    prizes = _prizes(numbered, gain, int(most), anchored)
    worth = np.sort(prizes)[-1 - int(most)]  # no bridge saves more than the best that would go
    costs, unit = _rounded_costs(gain.ravel(), worth, PRIOR.cost_levels)
    offsets, limit = _offsets(numbered.shape, diagonal), min(worth / unit, 2.0**29)
    step, meetings = _spread(numbered.flatten(), costs, offsets, limit, PRIOR.cost_levels)
    keeps, built = _choose(meetings, meetings[:, 2] * unit, prizes, most)
    mask, places = keeps[numbered], meetings[built, 3:].ravel()
    while len(places := places[step[places] >= 0]):
        mask.ravel()[places] = True
        places = places - offsets[step[places]]
    return mask
