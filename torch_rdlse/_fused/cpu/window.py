"""Sums over a box, in place, at a cost that does not depend on its size."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types

from .compiler import compile_cached
from .team import run_together

_STRIP = 256  # columns summed together along an outer axis


def _sum_outer(data: np.ndarray, radius: int, first: int, last: int) -> None:
    """Along the middle axis of (blocks, size, columns), for some of the strips of columns."""
    _, size, columns = data.shape
    strips = (columns + _STRIP - 1) // _STRIP
    running = np.empty(_STRIP, np.float64)
    originals = np.empty((radius + 1, _STRIP), data.dtype)  # rows overwritten but still in the box
    for task in range(first, last):
        block, start = task // strips, task % strips * _STRIP
        stop = min(start + _STRIP, columns)
        for x in range(_STRIP):
            running[x] = 0.0
        for row in range(-radius, size):
            if row + radius < size:
                entering = data[block, row + radius, start:stop]
                for x in range(stop - start):
                    running[x] += entering[x]
            if row < 0:
                continue
            target, original = data[block, row, start:stop], originals[row % (radius + 1)]
            if row > radius:
                for x in range(stop - start):
                    running[x] -= original[x]
            for x in range(stop - start):
                original[x] = target[x]
                target[x] = running[x]


def _sum_last(data: np.ndarray, radius: int, first: int, last: int) -> None:
    """Along some of the rows of (rows, size, 1), as differences of a running sum."""
    size = data.shape[1]
    rows = data.reshape(data.shape[0], size)
    running = np.zeros(size + 2 * radius + 1, np.float64)
    within, beyond, ahead = (
        running[radius + 1 :],
        running[radius + 1 + size :],
        running[2 * radius + 1 :],
    )
    for task in range(first, last):
        row, total = rows[task], 0.0
        # Two pixels at a time, which halves the chain of additions that wait for each other.
        for pair in range(size // 2):
            left, right = np.float64(row[2 * pair]), np.float64(row[2 * pair + 1])
            within[2 * pair] = total + left
            total += left + right
            within[2 * pair + 1] = total
        if size % 2:
            total += row[size - 1]
            within[size - 1] = total
        for x in range(radius):
            beyond[x] = total
        for x in range(size):
            row[x] = ahead[x] - running[x]


@functools.cache
def _kernel(last_axis: bool, dtype: np.dtype) -> Any:
    signature = types.void(numba.from_dtype(dtype)[:, :, ::1], *[types.int64] * 3)
    return compile_cached(_sum_last if last_axis else _sum_outer, signature)


def _sum_axis(data: np.ndarray, radius: int, threads: int) -> None:
    kernel = _kernel(data.shape[2] == 1, data.dtype)
    tasks = len(data) * math.ceil(data.shape[2] / _STRIP)
    bounds = [tasks * index // threads for index in range(threads + 1)]
    run_together(lambda index: kernel(data, radius, bounds[index], bounds[index + 1]), threads)


def window_sum(field: np.ndarray, radii: Sequence[int], threads: int) -> None:
    """Replace a contiguous ``(B, C, *S)`` array by its sums over a box."""
    for dim, radius in enumerate(radii, 2):
        size = field.shape[dim]
        data = field.reshape(math.prod(field.shape[:dim]), size, math.prod(field.shape[dim + 1 :]))
        _sum_axis(data, min(radius, size), threads)
