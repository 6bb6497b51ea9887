"""Masks on a coarse grid, in NumPy: on such small arrays, torch's threads only cost time."""

import functools
from collections.abc import Sequence

import numpy as np


def any_in_blocks(mask: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Whether each block holds a true pixel. The last blocks may be smaller."""
    for axis, side in enumerate(sides):
        lines = mask.swapaxes(axis, 0)
        blocks = lines[::side].copy("K")
        for shift in range(1, side):
            part = lines[shift::side]
            blocks[: len(part)] |= part
        mask = blocks.swapaxes(0, axis)
    return mask


def pixels_of(blocks: np.ndarray, sides: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Each block's value at each of its pixels."""
    axes = reversed(range(len(sides)))
    pixels = functools.reduce(lambda x, axis: x.repeat(sides[axis], axis), axes, blocks)
    return pixels[tuple(map(slice, shape))]
