"""Boxes of bounded cost that cover a mask's boundaries, so that nothing else takes time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._imaging.staircases import Blocks
from ..._labels import changes
from ..sharing import Box, share_classes, widened
from .constants import MASKS


class Tile(NamedTuple):
    core: Box  # the pixels that it decides
    window: Box  # those that it reads
    places: list[np.ndarray]  # of the window's pixels along each axis, among the blocks below
    ranks: np.ndarray  # the label of each of its blocks
    owners: np.ndarray  # (K, *blocks): the label that a class stands for at each block, or 0


class Tiling:
    """``ranks`` has a label from 1 for each block of an image of this ``shape``.

    With an image, ``reach`` has the pixels along each axis by which an outline may be off.
    """

    def __init__(
        self,
        ranks: np.ndarray,
        blocks: Sequence[Blocks],
        shape: Sequence[int],
        reach: np.ndarray | None,
    ) -> None:
        self.ranks, self.with_image = ranks, reach is not None
        self.sizes = np.array([x.size for x in blocks])
        self.places = [x.at(np.arange(size)) for x, size in zip(blocks, shape, strict=True)]
        off = self.sizes if reach is None else np.maximum(self.sizes, reach)
        self.reach = np.ceil(np.maximum(MASKS.margin * off, MASKS.min_margin)).astype(int)
        self.block_reach = np.ceil(self.reach / self.sizes).astype(int)
        thickness = self.sizes.max() / self.sizes
        depths = np.minimum(MASKS.slice_depth * thickness, MASKS.max_depth)
        self.context = np.ceil(np.maximum(MASKS.context, depths)).astype(int)

    def __iter__(self) -> Iterator[Tile]:
        pending = [tuple(slice(0, len(x)) for x in self.places)]
        while pending:
            if (core := self._trimmed(pending.pop())) is None:
                continue
            lengths = np.array([x.stop - x.start for x in core])
            axis = int(np.argmax(lengths / self.reach))
            if tile := self._tile(core, at_any_cost=lengths[axis] < 4 * self.reach[axis]):
                yield tile
                continue
            first, middle, end = core[axis].start, lengths[axis] // 2, core[axis].stop
            for half in (slice(first, first + middle), slice(first + middle, end)):
                pending.append((*core[:axis], half, *core[axis + 1 :]))

    def _blocks_of(self, box: Box, margins: np.ndarray) -> Box:
        ends = [(x[part.start], x[part.stop - 1]) for x, part in zip(self.places, box, strict=True)]
        under = tuple(slice(math.floor(a + 0.5), math.floor(b + 0.5) + 1) for a, b in ends)
        return widened(under, margins, self.ranks.shape)

    def _trimmed(self, core: Box) -> Box | None:
        """The part of a box that is within reach of a boundary."""
        box = self._blocks_of(core, self.block_reach)
        ranks, axes = self.ranks[box], range(self.ranks.ndim)
        borders = [changes(ranks, axis) for axis in axes]
        trimmed = []
        for axis, part in enumerate(core):
            others = tuple(k for k in axes if k != axis)
            hit = np.concatenate([np.flatnonzero(x.any(others)) for x in borders]) + box[axis].start
            if len(hit) == 0:
                return None
            reach = self.block_reach[axis] + 0.5
            first, end = np.searchsorted(
                self.places[axis], (hit.min() - reach, hit.max() + 1 + reach)
            )
            trimmed.append(slice(max(int(first), part.start), min(int(end), part.stop)))
        return tuple(trimmed) if all(x.start < x.stop for x in trimmed) else None

    def _faces(self, ranks: np.ndarray, owners: np.ndarray) -> float:
        """The longest boundary of a class."""
        areas = self.sizes.prod() / self.sizes
        return max(
            sum(area * np.count_nonzero(changes(mask, axis)) for axis, area in enumerate(areas))
            for mask in owners == ranks
        )

    def _tile(self, core: Box, *, at_any_cost: bool) -> Tile | None:
        """None if it would cost too much."""
        window = widened(core, self.reach * self.with_image, [len(x) for x in self.places])
        pixels = math.prod(x.stop - x.start for x in window)
        if pixels > MASKS.max_pixels and not at_any_cost:
            return None
        box = self._blocks_of(window, self.context)
        ranks = self.ranks[box]
        owners = share_classes(ranks, self.block_reach if self.with_image else self.context // 3)
        costly = pixels * len(owners) > MASKS.max_scores or (
            self.with_image and self._faces(ranks, owners) > MASKS.max_faces
        )
        if costly and not at_any_cost:
            return None
        places = [x[a] - b.start for x, a, b in zip(self.places, window, box, strict=True)]
        return Tile(core, window, places, ranks, owners)
