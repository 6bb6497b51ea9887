"""All labels on all slices, from those that were drawn along one axis."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._evolution.band.boxes import Box, bounding_box, hull
from .._labels import changes, label_values
from .._shapes.distance import signed_distance
from .advection import Advection, way_of
from .constants import FILLING
from .flow import Flow, flows_along
from .interpolation import Gap, smoothed

Flows = Sequence[Flow | None]


class Filled(NamedTuple):
    nearest: np.ndarray  # the rank of the label whose φ is highest, inside it or not
    phi: np.ndarray  # that φ

    def enter(self, place: Box, rank: int | np.ndarray, phi: np.ndarray) -> None:
        higher = phi > self.phi[place]
        np.copyto(self.nearest[place], rank, where=higher, casting="unsafe")
        np.copyto(self.phi[place], phi, where=higher, casting="same_kind")


class Stack(NamedTuple):
    """The arrays have the slices' axis first."""

    ranks: np.ndarray  # 0 is the background
    image: np.ndarray | None
    drawn: Sequence[int]
    spacing: tuple[float, ...]
    advection: Advection

    def filled(self, span: range) -> Filled:
        """``span`` holds the drawn slices, and those beyond them that are wanted."""
        result = Filled(np.zeros_like(self.ranks), np.full_like(self.ranks, -FILLING.far, "f4"))
        for index in self.drawn:
            self._enter_drawn(result, index)
        for position, (first, last) in enumerate(itertools.pairwise(self.drawn)):
            if last - first > 1:
                self._enter_gap(result, position)
        for first, last in ((self.drawn[0], span[0]), (self.drawn[-1], span[-1])):
            if first != last:
                self._enter_beyond(result, first, last)
        return result

    def _enter_drawn(self, result: Filled, index: int) -> None:
        for rank, mask in _labels_in(self.ranks[index]):
            box = hull([bounding_box(mask)], mask.shape, FILLING.margin)
            result.enter((index, *box), rank, signed_distance(mask[box], self.spacing[1:]))

    def _flows(self, first: int, last: int, *, beyond: bool) -> tuple[Box, Flows]:
        """A box around the labels of two slices; and in it, the flows between them."""
        labelled, count = (self.ranks[first] > 0) | (self.ranks[last] > 0), abs(last - first)
        # Between two slices an object stays near them. Beyond the last, it may go anywhere.
        context = FILLING.context[labelled.ndim - 2] * (count if beyond else 1)
        box = hull([bounding_box(labelled)], labelled.shape, context)
        if self.image is None or not labelled.any():
            return box, [None] * count
        images = self.image[min(first, last) : max(first, last) + 1, *box]
        return box, flows_along(images if first < last else images[::-1])

    def _enter_gap(self, result: Filled, position: int) -> None:
        ends = (min(max(position + step, 0), len(self.drawn) - 1) for step in (-1, 0, 1, 2))
        places = [self.drawn[end] for end in ends]
        region, ahead = self._flows(places[1], places[2], beyond=False)
        back = [flow and flow.reversed() for flow in reversed(ahead)]
        result = Filled(*(x[places[1] + 1 : places[2], *region] for x in result))
        slices = self.ranks[:, *region][places]
        slices[[0, 3]] *= np.not_equal(places[::3], places[1:3]).reshape(-1, *[1] * len(region))

        def between(masks: np.ndarray) -> tuple[Box, np.ndarray]:
            ways = [
                way_of(x, flows) for x, flows in ((masks[1], ahead), (masks[2], back)) if x.any()
            ]
            box = hull(ways, masks.shape[1:], FILLING.margin)
            gap = Gap(
                _within(ahead, box),
                _within(back, box),
                self.spacing[1:],
                self.spacing[0],
                self.advection,
            )
            masks = masks[:, *box]
            phi = gap.level_sets(*masks[1:3]) + gap.bulge(masks, places)
            return (slice(None), *box), smoothed(phi, gap.spacing)

        for rank in filter(None, label_values(slices[1:3])):
            place, phi = between(slices == rank)
            result.enter(place, rank, phi)
        if _have_borders(slices[1:3]):  # each goes its own way, which can open cracks between them
            place, phi = between(slices > 0)
            cracks = (phi > 0) & (result.phi[place] <= 0) & (result.nearest[place] > 0)
            np.copyto(result.phi[place], phi.clip(max=0.5), where=cracks, casting="same_kind")

    def _enter_beyond(self, result: Filled, first: int, last: int) -> None:
        region, flows = self._flows(first, last, beyond=True)
        result, step = Filled(*(x[:, *region] for x in result)), 1 if first < last else -1
        for rank, mask in _labels_in(self.ranks[first][region]):
            box = hull([way_of(mask, flows)], mask.shape, FILLING.margin)
            start = signed_distance(mask[box], self.spacing[1:])
            for count, phi in enumerate(self.advection.carried(start, _within(flows, box))):
                result.enter((first + step * count, *box), rank, phi)


def _labels_in(ranks: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return ((rank, ranks == rank) for rank in label_values(ranks) if rank)


def _within(flows: Flows, box: Box) -> Flows:
    return [flow and flow.within(box) for flow in flows]


def _have_borders(slices: np.ndarray) -> bool:
    """Whether two labels touch within a slice, or one takes another's place in the next."""
    labelled = slices > 0
    return any((changes(slices, x) != changes(labelled, x)).any() for x in range(slices.ndim))
