"""Colours as labels, and back. A colour's label is its number, 0xRRGGBB."""

from typing import Any

import numpy as np

from ..._arrays import plain_colours
from ..._labels import label_values
from ..picture import Colours

DISTINCT = np.array([(255, 60, 40), (0, 200, 255), (255, 215, 0), (80, 230, 90), (230, 90, 255)])


def default_colour(label: int) -> tuple[int, ...]:
    """For one that has none: that of its outline in an overlay."""
    return tuple(DISTINCT[(label - 1) % len(DISTINCT)].tolist())


def with_alpha(pixels: np.ndarray) -> np.ndarray:
    """Grey or colour with alpha as RGBA; or without the alpha, if that is the same everywhere."""
    if pixels[-1].min() == pixels[-1].max() or len(pixels) > 4:
        return plain_colours(pixels, alpha=True)
    return pixels[[0, 0, 0, 1]] if len(pixels) == 2 else pixels


def packed(pixels: Any) -> Any:
    """One number for each ``(3 or 4, *S)`` colour of 8 or 16 bits.

    With alpha, 0 is for what is transparent, and black gets the number after white's.
    """
    bits = 8 * pixels.dtype.itemsize
    red, green, blue = pixels[:3].astype(np.uint32 if bits == 8 else np.uint64)
    codes = red << 2 * bits | green << bits | blue
    if len(pixels) == 3:
        return codes
    return np.where(codes == 0, codes.dtype.type(1 << 3 * bits), codes) * (pixels[3] > 0)


def colours_of(names: np.ndarray, depth: np.dtype, opacity: int | None = None) -> Colours:
    """The inverse of :func:`packed`, for these labels."""
    bits, table = 8 * depth.itemsize, {}
    for name in names.tolist():
        rgb = tuple(name >> shift * bits & (1 << bits) - 1 for shift in (2, 1, 0))
        table[name] = rgb if opacity is None else (*rgb, opacity * (name > 0))
    return Colours(table, False)


def painted(labels: np.ndarray, colours: Colours) -> np.ndarray:
    """``(*S, 3 or 4)``. 0 is black, or transparent, unless it has a colour."""
    names = label_values(labels)
    table = {0: (0,) * len(next(iter(colours.table.values())))} | colours.table
    if foreign := set(names.tolist()) - set(table):
        raise ValueError(
            f"label {min(foreign)} is none of the colours that were read; write it like the image."
        )
    depth = np.min_scalar_type(max(map(max, table.values())))
    return np.array([table[name] for name in names.tolist()], depth)[np.searchsorted(names, labels)]


def palette_of(colours: Colours) -> np.ndarray:
    """``(256, 3 or 4)`` bytes. An index that had no colour is grey."""
    bands = len(next(iter(colours.table.values())))
    return np.array([colours.table.get(k, (k, k, k, 255)[:bands]) for k in range(256)], np.uint8)
