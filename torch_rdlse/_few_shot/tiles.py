"""Applying a function to a large grid in overlapping tiles."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

Box = tuple[slice, ...]


def _spans(size: int, tile: int, overlap: int) -> list[slice]:
    count = 1 if size <= tile else math.ceil(size / (tile - 2 * overlap))
    ends = np.linspace(0, size, count + 1).astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def tiled(
    function: Callable[[Box], Tensor], shape: Sequence[int], tile: int, overlap: int
) -> Tensor:
    """``function`` gives ``(B, C, *box)`` for a box of the grid; this gives ``(B, C, *shape)``."""
    joined = None
    for kept in itertools.product(*(_spans(size, tile, overlap) for size in shape)):
        box = tuple(
            slice(max(x.start - overlap, 0), min(x.stop + overlap, size))
            for x, size in zip(kept, shape, strict=True)
        )
        found = function(box)
        joined = found.new_empty(*found.shape[:2], *shape) if joined is None else joined
        inner = [slice(x.start - b.start, x.stop - b.start) for x, b in zip(kept, box, strict=True)]
        joined[:, :, *kept] = found[:, :, *inner]
    assert joined is not None
    return joined
