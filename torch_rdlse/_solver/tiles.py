"""Masks on a coarse grid, in NumPy: on such small arrays, torch's threads only cost time."""

import functools
from collections.abc import Sequence

import numpy as np


def any_in_tiles(mask: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Whether each tile holds a true pixel. The last tiles may be smaller."""
    for axis, side in enumerate(sides):
        lines = np.moveaxis(mask, axis, 0)
        tiles = lines[::side].copy("K")
        for shift in range(1, side):
            part = lines[shift::side]
            tiles[: len(part)] |= part
        mask = np.moveaxis(tiles, 0, axis)
    return mask


def pixels_of(tiles: np.ndarray, sides: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Each tile's value at each of its pixels."""
    axes = reversed(range(len(sides)))
    pixels = functools.reduce(lambda x, axis: x.repeat(sides[axis], axis), axes, tiles)
    return pixels[tuple(map(slice, shape))]
