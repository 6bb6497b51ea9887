"""One shape's level set on the slices between two that were drawn."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._shapes.distance import signed_distance
from .advection import Advection
from .constants import FILLING
from .flow import Flow


class Gap(NamedTuple):
    """From one drawn slice to the next. Each method gives ``(N, *S)``, for the N between them."""

    ahead: Sequence[Flow | None]  # N + 1 flows, from the first to the last
    back: Sequence[Flow | None]
    spacing: tuple[float, ...]  # within a slice
    thickness: float  # from one slice to the next
    advection: Advection

    @property
    def shares(self) -> np.ndarray:
        """How far each slice is on the way."""
        shares = np.arange(1, len(self.ahead), dtype=np.float32) / len(self.ahead)
        return shares.reshape(-1, *[1] * len(self.spacing))

    def level_sets(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Between two masks, of which one may be empty."""
        from scipy.ndimage import binary_fill_holes

        solids = [binary_fill_holes(mask) for mask in (first, last)]
        holes = [solid & ~mask for solid, mask in zip(solids, (first, last), strict=True)]
        pairs = zip(holes, solids, strict=True)
        if all(hole.sum() > FILLING.min_hole_share * solid.sum() for hole, solid in pairs):
            # Two thin rings of unlike size have nothing in common, but their outlines do.
            return np.minimum(self._by_parts(*solids), -self._by_parts(*holes))
        return self._by_parts(first, last)

    def _carried(self, mask: np.ndarray, *, back: bool) -> np.ndarray:
        """On all N + 2 slices, in their order."""
        phi = signed_distance(mask, self.spacing)
        states = self.advection.carried(phi, self.back if back else self.ahead)
        return np.stack(states[::-1] if back else states)

    def _blended(self, ahead: np.ndarray, back: np.ndarray) -> np.ndarray:
        return ahead[1:-1] + self.shares * (back[1:-1] - ahead[1:-1])

    def _by_parts(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """A part goes on where the other slice has one; or else to one nearby; or else it ends."""
        if not (first.any() and last.any()):
            return self._ending(first | last, back=not first.any())
        ahead, back = self._carried(first, back=False), self._carried(last, back=True)
        lone = _parts_apart(first, back[0] > -0.6), _parts_apart(last, ahead[-1] > -0.6)
        if not (lone[0].any() or lone[1].any()):
            return self._blended(ahead, back)
        first, last, found = first & (lone[0] == 0), last & (lone[1] == 0), []
        if first.any() and last.any():
            ends = self._carried(first, back=False), self._carried(last, back=True)
            found.append(self._blended(*ends))
            first, last = np.zeros_like(first), np.zeros_like(last)
        first, last = first | (lone[0] > 0), last | (lone[1] > 0)
        for one, other, shift in self._pairs(first, last, alone=not found):
            found = [np.max([*found, self._displaced(one, other, shift)], 0)]
            first, last = first & ~one, last & ~other
        found += [self._ending(x, back=x is last) for x in (first, last) if x.any()]
        return np.max(found, 0)

    def _ending(self, mask: np.ndarray, *, back: bool) -> np.ndarray:
        """Each part narrows as a dome does, and is gone just before the other slice."""
        from scipy import ndimage

        parts, count = _parts(mask)
        phi = self._carried(mask, back=back)
        depths = ndimage.maximum(phi[-back], parts, range(1, count + 1))
        nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
        depth = np.array([0, *depths], np.float32)[parts[*nearest]]
        return phi[1:-1] - FILLING.taper * depth * (1 - self.shares if back else self.shares) ** 2

    def _pairs(
        self, first: np.ndarray, last: np.ndarray, *, alone: bool
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Parts that are near enough to be one, each pair with the shift between its centres."""
        from scipy.optimize import linear_sum_assignment

        if not (first.any() and last.any()):
            return []
        (ones, starts, own_radii), (others, ends, radii) = map(self._measured, (first, last))
        shifts = ends[None] - starts[:, None]
        distances = np.linalg.norm(shifts * self.spacing, axis=2)
        reach = FILLING.max_slope * self.thickness * len(self.ahead) + own_radii[:, None] + radii
        near = (distances <= reach) | (alone and distances.size == 1)
        chosen = zip(*linear_sum_assignment(np.where(near, distances, 1e9)), strict=True)
        return [(ones == i + 1, others == j + 1, shifts[i, j]) for i, j in chosen if near[i, j]]

    def _measured(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its numbered parts, their centres, and about their radii."""
        from scipy.ndimage import center_of_mass

        parts, count = _parts(mask)
        sizes = np.bincount(parts.ravel())[1:] * np.prod(self.spacing)
        centres = np.array(center_of_mass(mask, parts, range(1, count + 1)))
        return parts, centres, sizes ** (1 / mask.ndim) / 2

    def _displaced(self, first: np.ndarray, last: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Along the straight way from one to the other, since the flow has not found a better."""
        from scipy import ndimage

        def moved(phi: np.ndarray, share: float) -> np.ndarray:
            return ndimage.shift(phi, share * shift, order=1, mode="nearest")

        start, end = (signed_distance(mask, self.spacing) for mask in (first, last))
        shares = self.shares.ravel()
        return np.stack([(1 - t) * moved(start, t) + t * moved(end, t - 1) for t in shares])

    def bulge(self, masks: np.ndarray, places: Sequence[int]) -> np.ndarray | float:
        """What a cubic through four drawn slices adds to the blend of the middle two.

        A straight blend cuts into every round shape. An outer mask that is empty does not count.
        """
        goes_on = [_overlap(*pair) > FILLING.min_overlap for pair in itertools.pairwise(masks)]
        if not (goes_on[1] and (goes_on[0] or goes_on[2])):
            return 0.0
        first, last = (signed_distance(mask, self.spacing) for mask in masks[1:3])

        def bend(own: np.ndarray, other: np.ndarray, outer: int) -> np.ndarray:
            length, beyond = len(self.ahead), abs(places[outer] - places[1 + (outer > 0)])
            before = (own - signed_distance(masks[outer], self.spacing)) * (length / beyond)
            return (before - (other - own)) * (length / (length + beyond))

        ends = ((first, last, 0), (last, first, 3))
        bends = [bend(*end) for end, known in zip(ends, goes_on[::2], strict=True) if known]
        t, weight = self.shares, 1.0 if self.ahead[0] is None else FILLING.bulge_with_flow
        most = min(FILLING.max_bulge, FILLING.max_bulge_share * max(first.max(), last.max()))
        return (weight * t * (1 - t) * ((1 - t) * bends[0] + t * bends[-1])).clip(-most, most)


def smoothed(phi: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """``(N, *S)`` level sets, without the jags of the drawn outlines, which do not carry over."""
    from scipy.ndimage import gaussian_filter

    sigma = min(FILLING.smoothing * max(float(phi.max()), 0.0), FILLING.max_smoothing)
    change = gaussian_filter(phi, (0, *(sigma / h for h in spacing)), mode="nearest") - phi
    return phi + change.clip(-FILLING.max_rounding, FILLING.max_rounding)


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """As a share of the smaller mask."""
    return float((first & second).sum() / max(min(first.sum(), second.sum()), 1))


def _parts(mask: np.ndarray) -> tuple[np.ndarray, int]:
    from scipy.ndimage import label

    return label(mask, np.ones([3] * mask.ndim))


def _parts_apart(mask: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The numbered parts of a mask that neither lie largely in another, nor hold a part of it."""
    (parts, count), (others, _) = _parts(mask), _parts(other)
    own, theirs = (np.bincount(x.ravel()) for x in (parts, others))
    both = mask & other
    (ours, yours), shared = np.unique([parts[both], others[both]], axis=1, return_counts=True)
    goes_on = np.bincount(ours, shared, count + 1) >= FILLING.min_overlap * own
    goes_on[ours[shared >= FILLING.min_overlap * theirs[yours]]] = True
    return np.where(goes_on[parts], 0, parts)
