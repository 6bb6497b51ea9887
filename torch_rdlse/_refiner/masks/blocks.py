"""A label map as one label for each of the blocks that it is made of."""

import math
from typing import NamedTuple

import numpy as np

from ... import _checks
from ..._arrays import to_numpy
from ..._imaging.staircases import Blocks, find_blocks
from ..._labels import label_values, sampled


class BlockedLabels(NamedTuple):
    names: np.ndarray  # the labels' values, rising
    ranks: np.ndarray  # each block's place among those, from 1
    blocks: list[Blocks]  # along each axis of the result's grid
    spacing: tuple[float, ...]  # of the blocks; the finest is 1

    @property
    def longest(self) -> float:
        """The longest side of a block, in the result's pixels."""
        return max(x.size for x in self.blocks)


def blocks_of(
    values: np.ndarray, block: _checks.Spacing, shape: tuple[int, ...], spacing: tuple[float, ...]
) -> BlockedLabels:
    """For a result of this ``shape`` and ``spacing``. ``block`` is the user's, if any."""
    names, own = label_values(values), _blocks(values, block)
    centres = [x.centres(size) for x, size in zip(own, values.shape, strict=True)]
    ranks = np.searchsorted(names, sampled(values, centres)).astype(np.min_scalar_type(len(names)))
    blocks = [x.scaled(a / b) for x, a, b in zip(own, shape, values.shape, strict=True)]
    sides = [x.size * h for x, h in zip(blocks, spacing, strict=True)]
    return BlockedLabels(names, ranks + 1, blocks, _checks.relative_spacing(sides, len(shape)))


def _blocks(values: np.ndarray, block: _checks.Spacing) -> list[Blocks]:
    if block is None:
        return find_blocks(values)
    sizes = np.ravel(to_numpy(block))
    if len(sizes) not in (1, values.ndim) or not ((sizes >= 1) & (sizes < math.inf)).all():
        raise ValueError(f"block must be a number from 1, or one for each axis; got {block!r}.")
    return [Blocks(float(size)) for size in np.broadcast_to(sizes, values.ndim)]
