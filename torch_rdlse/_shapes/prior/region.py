"""One region, changed as little as brings it within its limits.

Each pixel has a gain of being inside, which is negative where the network says that it is not.
"""

import math
from typing import Any

import numpy as np

from ..._runtime.kernels import exact_kernel
from .bridges import fewer
from .constants import PRIOR
from .corners import joined_across_faces
from .counting import Counts, box_of, components, too_small
from .declaration import Limits
from .handles import balls, urgencies, with_fewer_handles


def _without_small_parts(counts: Counts, smallest: float) -> Counts:
    if smallest and (small := too_small(counts.inside[0], smallest)).any():
        return Counts(counts.mask & ~small[counts.inside[0]])
    return counts


@exact_kernel
def _bar(gain: Any, allowed: Any) -> None:
    """What is not allowed costs more than all else is worth."""
    total = 1.0
    for place in range(len(gain)):
        total += 4 * abs(gain[place]) * allowed[place]
    for place in range(len(gain)):
        gain[place] = gain[place] if allowed[place] else -total


class Region:
    """Its arrays get a margin, which nothing may enter."""

    def __init__(self, gain: np.ndarray, allowed: np.ndarray, limits: Limits) -> None:
        self.allowed, self.limits, self.gain = np.pad(allowed, 1), limits, np.pad(gain, 1)
        _bar(self.gain.ravel(), self.allowed.ravel())

    def repaired(self, counts: Counts, *, plain: bool = False) -> np.ndarray:
        """From a mask with the margin. If ``plain``, it is one ball under both connectivities."""
        limits = self.limits
        if limits.parts == 0:
            counts = Counts(np.zeros_like(counts.mask))
        counts = _without_small_parts(counts, limits.smallest)
        core = (slice(1, -1),) * counts.mask.ndim
        mask = self._with_fewer_parts(counts, not plain).mask[core].copy()
        if mask.any():  # without its islands, it fits a smaller box
            box = box_of(mask, PRIOR.margin)
            near = Region(self.gain[core][box], self.allowed[core][box], limits)
            mask[box] = near._finished(Counts(np.pad(mask[box], 1)), plain).mask[core]
        return mask

    def joined(self, mask: np.ndarray) -> np.ndarray:
        """A mask within the limits and without the margin, with no more outlines than parts."""
        if self.limits.parts == math.inf:
            return mask
        padded = np.pad(mask, 1)
        found = joined_across_faces(padded, self.gain, self.allowed, self.limits.parts)
        if found is padded or not Counts(found).are_within(self.limits):  # a hole may shrink
            return mask
        return found[(slice(1, -1),) * mask.ndim]

    def _finished(self, counts: Counts, plain: bool) -> Counts:
        counts = self._with_fewer_holes(counts)
        if not counts.are_within(self.limits):  # a cut may split off a part
            counts = self._with_fewer_holes(self._with_fewer_parts(counts, not plain))
        if plain or not counts.are_within(self.limits):
            return self._whittled(counts, plain)
        return counts

    def _with_fewer_parts(self, counts: Counts, diagonal: bool) -> Counts:
        if self.limits.parts == math.inf:
            return counts
        numbered, count = counts.inside if diagonal else components(counts.mask, diagonal=False)
        if count <= self.limits.parts:
            return counts
        return Counts(fewer(numbered, self.gain, self.limits.parts, diagonal=diagonal))

    def _with_fewer_cavities(self, counts: Counts, most: float) -> Counts:
        if counts.cavities <= most:
            return counts
        outside = fewer(counts.outside[0], -self.gain, most + 1, diagonal=False, anchored=True)
        return Counts(~outside & self.allowed)

    def _with_fewer_holes(self, counts: Counts) -> Counts:
        """Cavities and handles share their limit, in the way that costs the least."""
        most, smallest = self.limits.holes, self.limits.smallest
        if smallest and (small := too_small(counts.outside[0], smallest))[2:].any():
            small[1] = False
            counts = Counts(counts.mask | (small[counts.outside[0]] & self.allowed))
        if most == math.inf or not counts.handles:
            return self._with_fewer_cavities(counts, most)
        best, worth = counts, -math.inf
        for cavities in range(
            int(min(max(most - counts.handles, 0), counts.cavities)),
            int(min(most, counts.cavities)) + 1,
        ):
            found = self._with_fewer_cavities(counts, cavities)
            if found.handles > (handles := most - found.cavities):
                found = Counts(with_fewer_handles(found, self.gain, self.allowed, handles))
            if (own := float(self.gain.sum(where=found.mask, dtype=np.float64))) <= worth:
                break
            best, worth = found, own
        return best

    def _whittled(self, counts: Counts, plain: bool) -> Counts:
        """What always works, since it only takes away: balls within the best parts."""
        numbered, count = components(counts.mask, diagonal=False) if plain else counts.inside
        if count > self.limits.parts:
            worth = np.bincount(numbered.ravel(), self.gain.ravel())[1:]
            kept = 1 + np.argsort(-worth, kind="stable")[: int(self.limits.parts)]
            counts = Counts(np.isin(numbered, kept))
        counts = _without_small_parts(counts, self.limits.smallest)
        if not counts.mask.any() or (counts.are_within(self.limits) and not plain):
            return counts
        grown = balls(*counts.inside, urgencies(counts.mask, self.gain), twofold=plain)
        return _without_small_parts(Counts(grown), self.limits.smallest)
