"""Means over a box around each pixel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._equation.stencils import window_sum
from .._runtime.sizes import surely
from .blocks import BlockGrid

_BLOCKS_ACROSS = 5  # a window


def local_mean(field: Tensor, radii: Sequence[int]) -> Tensor:
    """The mean over the part of each pixel's box that lies in the image."""
    return window_sum(field, radii) / window_sum(torch.ones_like(field), radii)


def block_sides(radii: Sequence[int]) -> list[int]:
    """The pixels along each axis of the blocks that make up a window of these radii."""
    return [max(round((2 * radius + 1) / _BLOCKS_ACROSS), 1) for radius in radii]


class BlockWindow:
    """A window made of whole blocks. Its means vary slowly, so one for each block will do."""

    def __init__(self, shape: Sequence[int], radii: Sequence[int]) -> None:
        axes = zip(block_sides(radii), shape, strict=True)
        sides = [size if surely(size < side) else side for side, size in axes]
        self.grid = BlockGrid(shape, sides)
        pairs = zip(radii, sides, strict=True)
        self.radii = [round(((2 * radius + 1) / side - 1) / 2) for radius, side in pairs]

    def sums(self, blocked: Sequence[Tensor]) -> Tensor:
        """The sums over each block's window, with the fields' channels side by side."""
        return window_sum(self.grid.sums(blocked), self.radii)
