"""Boxes, as tuples of slices."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

Box = tuple[Any, ...]


def whole_box(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def within(field: Tensor, box: Box) -> Tensor:
    """A view of a ``(B, C, *S)`` field. An axis along which it is broadcast stays as it is."""
    sides = zip(box, field.shape[2:], strict=False)
    return field[(..., *(part if size > 1 else slice(None) for part, size in sides))]


def box_pixels(box: Box) -> int:
    return math.prod(part.stop - part.start for part in box)


def bounding_box(mask: np.ndarray) -> Box:
    """The smallest box around a mask; around an empty one, the first pixel."""
    if mask.ndim == 0:
        return ()
    marked = np.flatnonzero(mask.reshape(len(mask), -1).any(1))
    span = slice(int(marked[0]), int(marked[-1]) + 1) if len(marked) else slice(0, 1)
    return span, *bounding_box(np.asarray(mask[span].any(0)))


def hull(boxes: list[Box], shape: Sequence[int], margin: int = 0) -> Box:
    """The smallest box around these, with a margin of so many pixels."""
    return tuple(
        slice(
            max(min((box[axis].start for box in boxes), default=0) - margin, 0),
            min(max((box[axis].stop for box in boxes), default=1) + margin, size),
        )
        for axis, size in enumerate(shape)
    )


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


def _are_apart(first: Box, second: Box) -> bool:
    return any(a.stop < b.start or b.stop < a.start for a, b in zip(first, second, strict=True))


def disjoint_cover(mask: np.ndarray, most: int) -> list[Box]:
    """At most so many boxes that cover a mask and do not overlap. The mask is filled in."""
    from scipy import ndimage

    while True:
        boxes = ndimage.find_objects(ndimage.label(mask)[0])
        if len(boxes) > most:
            return ndimage.find_objects(mask)
        apart = all(_are_apart(*pair) for pair in itertools.combinations(boxes, 2))
        if apart or all(mask[box].all() for box in boxes):
            return boxes
        for box in boxes:
            mask[box] = 1
