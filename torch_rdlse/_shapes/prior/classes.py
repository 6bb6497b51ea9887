"""Classes that compete for the pixels, each brought within its limits.

In a first pass a class takes any pixel, and gives one up to the next best. That may spoil a class
that was done. So in a second pass those that are done are frozen, which ends it.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ..._runtime.kernels import exact_kernel
from .constants import PRIOR
from .counting import Counts, box_of
from .declaration import Limits
from .region import Region
from .walls import INSIDE, OUTSIDE, WALL, facing, walled

Box = tuple[slice, ...]
Joined = Literal["all", "repaired", "none"]
_BARELY, _SURE = np.float32(PRIOR.barely), np.float32(1e9)


@exact_kernel
def _fill_gains(own: Any, rival: Any, inside: Any, gains: Any) -> None:
    for z, y in np.ndindex(*own.shape[:2]):
        for x in range(own.shape[2]):
            sign = np.float32(1 if inside[z, y, x] else -1)
            margin = sign * (own[z, y, x] - rival[z, y, x])
            margin = min(margin, _SURE) if margin > _BARELY else _BARELY  # also for NaN
            gains[z, y, x] = sign * margin * margin


def _gains(own: np.ndarray, rival: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The squared margins, which are positive just where a pixel is ``inside`` now."""
    gains = np.empty(own.shape, np.float32)
    _fill_gains(*(x if x.ndim == 3 else x[None] for x in (own, rival, inside, gains)))
    return gains


class Labelling:
    """``(K, *S)`` scores, in which −inf forbids a class, and labels that are changed in place.

    ``joined`` says in which classes the pieces that touch at a corner are joined across it.
    """

    def __init__(
        self, scores: np.ndarray, labels: np.ndarray, limits: Sequence[Limits], *, joined: Joined
    ) -> None:
        self.scores, self.labels, self.limits, self.joined = scores, labels, limits, joined
        self.frozen: set[int] = set()

    def bring_within_limits(self, chains: list[list[int]]) -> None:
        chained = {label for chain in chains for label in chain}
        alone = [
            k for k, own in enumerate(self.limits) if k and own != Limits() and k not in chained
        ]
        groups, done = chains + [[label] for label in alone], dict[int, np.ndarray]()
        for is_last in (False, True):
            for index, group in enumerate(groups):
                if index not in done or not np.array_equal(done[index], self._among(group)):
                    self._repair(group)
                    done[index] = self._among(group)
                self.frozen |= set(group) if is_last else set()
            if len(groups) < 2:
                return

    def _among(self, group: list[int]) -> np.ndarray:
        return self.labels * self._mask(group)

    def _mask(self, classes: Sequence[int], box: Box = ()) -> np.ndarray:
        labels = self.labels[box]
        mask = np.zeros(labels.shape, bool)
        for label in classes:
            mask |= labels == label
        return mask

    def _best(self, classes: Sequence[int], box: Box) -> np.ndarray:
        best = self.scores[classes[0]][box]
        for label in classes[1:]:
            best = np.maximum(best, self.scores[label][box])
        return best

    def _give(self, where: np.ndarray, classes: Sequence[int], box: Box) -> None:
        """Each of these pixels to the best of these classes."""
        scores = [self.scores[label][box][where] for label in classes]
        self.labels[box][where] = np.array(classes)[np.argmax(scores, 0)]

    def _others(self, group: Sequence[int]) -> list[int]:
        return [k for k in range(len(self.scores)) if k not in group and k not in self.frozen]

    def _around(self, classes: Sequence[int], margin: int = PRIOR.margin) -> Box | None:
        mask = self._mask(classes)
        return box_of(mask, margin) if mask.any() else None

    def _repair(self, group: list[int]) -> None:
        if (box := self._around(group)) is None:
            return
        if len(group) == 1:
            self._fit(group, self._others(group), box, self.limits[group[0]])
        elif not self._is_nested(group, box):
            self._nest(group, box)

    def _fit(
        self,
        own: list[int],
        rivals: list[int],
        box: Box,
        limits: Limits,
        within: np.ndarray | None = None,
    ) -> None:
        """The union of some classes. One that must lie ``within`` a wall becomes a plain ball."""
        before = self._mask(own, box)
        counts = Counts(np.pad(before if within is None else before & within, 1))
        fits = within is None and counts.are_within(limits)
        if fits and not (self.joined == "all" and counts.pieces > limits.parts):
            return
        best = self._best(own, box)
        allowed = (before | (best > -np.inf)) & ~self._mask(sorted(self.frozen), box)
        allowed = allowed if within is None else allowed & within
        region = Region(_gains(best, self._best(rivals, box), before), allowed, limits)
        after = before if fits else region.repaired(counts, plain=within is not None)
        if len(own) == 1 and within is None and self.joined != "none":
            after = region.joined(after)
        self._give(before & ~after, rivals, box)
        self._give(after & ~before, own, box)

    def _is_nested(self, chain: list[int], box: Box) -> bool:
        for label, inner in zip(chain, [*chain[1:], None], strict=True):
            counts, limits = Counts(np.pad(self._mask([label], box), 1)), self.limits[label]
            if inner is not None and (enclosed := np.pad(self._mask([inner], box), 1)).any():
                holes = counts.outside[0][enclosed]
                if holes.min() != holes.max() or holes[0] == 1:
                    return False
                limits = limits._replace(parts=min(limits.parts, 1), holes=limits.holes + 1)
            if not counts.are_within(limits):
                return False
        return True

    def _close(self, wall: int, inner: list[int]) -> None:
        if (box := self._around(inner, PRIOR.wall_reach)) is None:
            return
        groups = self._others([wall, *inner]), [wall], inner
        zones = self._mask([wall], box) * np.uint8(WALL) + self._mask(inner, box) * np.uint8(INSIDE)
        scores = np.stack([self._best(group, box) for group in groups])
        held, outside = np.choose(zones, scores), np.zeros(zones.shape, bool)
        costs = -np.stack([_gains(own, held, outside) for own in scores])
        frozen = self._mask(sorted(self.frozen), box)
        costs[(scores == -np.inf) | frozen] = np.inf
        np.put_along_axis(costs, zones[None], 0, 0)
        found = np.where(frozen, OUTSIDE, walled(zones, costs))
        for zone, group in enumerate(groups):
            self._give((found == zone) & (zones != zone), group, box)

    def _nest(self, chain: list[int], box: Box) -> None:
        """Close the rings from the inside out. Then each union, from the outside in, is made one
        part, and the next a ball clear of its edge, so that the class between is a ring."""
        for depth in reversed(range(1, len(chain))):
            # A stray core would otherwise be walled in, and then turned into wall.
            if near := self._around(chain[depth:]):
                self._fit(chain[depth:], self._others(chain), near, Limits(parts=1))
            self._close(chain[depth - 1], chain[depth:])
        limits, rivals, box = self.limits[chain[0]], self._others(chain), self._around(chain) or box
        if not self._mask(chain[1:], box).any():
            return self._fit(chain[:1], rivals, box, limits)
        self._fit(chain, rivals, box, limits._replace(parts=min(limits.parts, 1)))
        for depth in range(1, len(chain)):
            wall, own, limits = chain[depth - 1], chain[depth:], self.limits[chain[depth]]
            box = self._around(chain[depth - 1 :]) or box
            clear = ~facing(~self._mask(chain[depth - 1 :], box), border=True)
            smallest = max(limits.smallest, self.limits[wall].smallest)
            self._fit(own, [wall], box, Limits(min(limits.parts, 1), 0, smallest), clear)
            if self._mask([wall], box).sum() < self.limits[wall].smallest:
                self._give(self._mask(own, box), [wall], box)
