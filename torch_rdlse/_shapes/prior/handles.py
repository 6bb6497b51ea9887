"""Fewer handles, by cutting them or by closing their tunnels.

A ball that grows through simple points, the deepest first, leaves out a cut across each handle
where it is weakest. One that shrinks onto the mask leaves a sheet across each tunnel.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from ..._labels import sampled
from ..._runtime.kernels import exact_kernel
from ..simple_points import LEVELS, flood, neighbour_offsets
from .constants import PRIOR
from .counting import Counts, components, euler_number

_DEEP = LEVELS // 2 - 16  # the urgency at a quarter of a typical pixel's cost from the other side


@exact_kernel
def _depths(costs: Any, mask: Any, strides: Any) -> Any:
    """About the least cost of a path from each pixel to the other side, by two sweeps."""
    depth, first = np.full(len(costs), np.inf, np.float32), strides.max()
    for sign in (1, -1):
        for k in range(first, len(costs) - first):
            place = k if sign > 0 else len(costs) - 1 - k
            least = np.float32(np.inf)
            for stride in strides:
                other = place - sign * stride
                least = min(least, depth[other] if mask[other] == mask[place] else np.float32(0))
            depth[place] = min(depth[place], least + costs[place])
    return depth


def urgencies(mask: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Bytes that rise with the depth, on either side. A thin or an uncertain place is shallow."""
    strides = np.array(mask.strides) // mask.itemsize
    costs = np.abs(gain).ravel()
    depth = _depths(costs, mask.ravel(), strides)
    typical = float(np.median(costs[mask.ravel()][::7])) or 1.0
    # A float's upper bits are its logarithm, in eighths of an octave.
    steps = (depth.view(np.int32) >> 20) - (np.float32(typical).view(np.int32) >> 20)
    return (steps + LEVELS // 2).clip(0, LEVELS - 1).astype(np.uint8).reshape(mask.shape)


def _halved(values: np.ndarray, beyond: int) -> np.ndarray:
    """The least of each block of 2 within the margin, with a margin again."""
    values = values[(slice(1, -1),) * values.ndim]
    values = np.pad(values, [(2, 2 + size % 2) for size in values.shape], constant_values=beyond)
    for axis in range(values.ndim):
        values = np.minimum(*(values[(*[slice(None)] * axis, slice(k, None, 2))] for k in (0, 1)))
    return values


def _doubled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return sampled(values, [(np.arange(size) + 1) // 2 for size in shape])


def _flooded(
    mask: np.ndarray, wanted: np.ndarray, urgency: np.ndarray, *, grows: bool, twofold: bool = False
) -> np.ndarray:
    """It spreads from the mask if that grows, and else from the background."""
    near, mask = mask == grows, np.ascontiguousarray(mask)
    for axis in range(mask.ndim):
        line = near.swapaxes(0, axis)
        line[1:] |= line[:-1].copy()
        line[:-1] |= line[1:].copy()
    seeds, offsets = np.flatnonzero(near & (mask != wanted)), neighbour_offsets(mask.shape)
    flood(mask.ravel(), wanted.ravel(), seeds, urgency.ravel(), offsets, twofold)
    return mask


def balls(parts: np.ndarray, count: int, urgency: np.ndarray, *, twofold: bool) -> np.ndarray:
    """As much of each numbered part as has no hole; if ``twofold``, under both connectivities.

    What lies deep is grown on a coarser grid first.
    """
    grown, wanted = np.zeros(parts.shape, bool), parts > 0
    if np.count_nonzero(wanted) > PRIOR.coarse_above:
        blocks = _halved(parts * (urgency >= _DEEP), 0)
        grown = _doubled(balls(blocks, count, _halved(urgency, 0), twofold=twofold), parts.shape)
    seedless = np.bincount(parts[grown], minlength=count + 1) == 0
    if seedless[1:].any():
        places, deepest = np.flatnonzero(wanted & seedless[parts]), np.zeros(count + 1, np.int64)
        ranks = urgency.ravel()[places].astype(np.int64) << 40 | places
        np.maximum.at(deepest, parts.ravel()[places], ranks)
        grown.ravel()[deepest[deepest > 0] & (1 << 40) - 1] = True
    return _flooded(grown, wanted, urgency, grows=True, twofold=twofold)


def _wrapped(mask: np.ndarray, urgency: np.ndarray) -> np.ndarray:
    """One ball about all of the mask."""
    ball = np.pad(np.ones(np.subtract(mask.shape, 2), bool), 1)
    if mask.size > PRIOR.coarse_above:
        near = ~_halved(~mask & (urgency >= _DEEP), True)
        ball &= _doubled(_wrapped(near, _halved(urgency, LEVELS - 1)), mask.shape)
    return _flooded(ball, mask, urgency, grows=False)


def with_fewer_handles(counts: Counts, gain: np.ndarray, allowed: np.ndarray, most: float) -> Any:
    """The cheapest cuts and sheets are made first. In a knot, that may leave too many."""
    solid = counts.outside[0] != 1  # the cavities that are left are to stay
    urgency, mask, repairs = urgencies(solid, gain), counts.mask.copy(), []
    parts = components(solid, diagonal=True) if counts.cavities else counts.inside
    cuts = mask & ~balls(*parts, urgency, twofold=False)
    for changes, value in ((cuts, False), (_wrapped(solid, urgency) & ~solid, True)):
        numbered = components(changes, diagonal=True)[0]
        for number, found in enumerate(ndimage.find_objects(numbered), 1):
            box = tuple(slice(x.start - 1, x.stop + 1) for x in found)
            own = numbered[box] == number
            if not value or allowed[box][own].all():
                repairs.append((float(np.abs(gain[box][own]).sum()), box, own, value))
    left = counts.handles
    for _, box, own, value in sorted(repairs, key=lambda repair: repair[0]):
        after = np.where(own, value, mask[box])
        if left > most and (removed := euler_number(after) - euler_number(mask[box])) > 0:
            mask[box], left = after, left - removed
    return mask
