"""The parts, cavities and handles of a mask. It must have a margin of background."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from ..._runtime.kernels import exact_kernel, helper
from .declaration import Limits


@helper
def _root(parents: Any, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@exact_kernel
def _number_runs(lines: Any, height: int, diagonal: bool, numbered: Any) -> int:
    """A union-find over the runs along each line. SciPy's goes by pixels, five times as slowly."""
    ends = np.empty((lines.size // 2 + len(lines), 2), np.int32)
    parents, firsts = np.empty(len(ends), np.int32), np.zeros(len(lines) + 1, np.int32)
    for line in range(len(lines)):
        runs, row, start = firsts[line], lines[line], -1
        for x in range(len(row) + 1):
            if (x < len(row) and row[x]) == (start < 0):
                if start >= 0:
                    ends[runs, 0], ends[runs, 1], parents[runs], runs = start, x, runs, runs + 1
                start = x if start < 0 else -1
        firsts[line + 1] = runs
        for back, aside in ((0, -1), (1, 0), (1, -1), (1, 1)):
            other = line - back * height + aside
            if (
                other < 0
                or not 0 <= line % height + aside < height
                or (back * aside and not diagonal)
            ):
                continue
            a, b = firsts[line], firsts[other]
            while a < runs and b < firsts[other + 1]:
                if max(ends[a, 0], ends[b, 0]) < min(ends[a, 1], ends[b, 1]) + diagonal:
                    one, two = _root(parents, a), _root(parents, b)
                    parents[max(one, two)] = min(one, two)
                a, b = (a + 1, b) if ends[a, 1] < ends[b, 1] else (a, b + 1)
    count, numbers = 0, np.empty(firsts[-1], np.int32)
    for line in range(len(lines)):
        for run in range(firsts[line], firsts[line + 1]):
            root = _root(parents, run)
            count += root == run
            numbers[run] = count if root == run else numbers[root]
            numbered[line, ends[run, 0] : ends[run, 1]] = numbers[run]
    return count


def components(mask: np.ndarray, *, diagonal: bool) -> tuple[np.ndarray, int]:
    """Numbered from 1, in the order of their first pixels; and how many there are."""
    lines = np.ascontiguousarray(mask).reshape(-1, mask.shape[-1])
    numbered = np.zeros(lines.shape, np.int32)
    count = _number_runs(lines, mask.shape[-2], diagonal, numbered)
    return numbered.reshape(mask.shape), count


def box_of(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    """Around all of a mask that is not empty."""
    axes, box = range(mask.ndim), []
    for axis in axes:
        (places,) = np.nonzero(mask.any(tuple(k for k in axes if k != axis)))
        box.append(slice(max(places[0] - margin, 0), places[-1] + 1 + margin))
    return tuple(box)


def _corner_shares() -> np.ndarray:
    """What a corner adds to Euler's number, by the 8 voxels around it, as bits.

    It stands for itself, and for the three edges, three faces and one cube that begin at it.
    """
    voxels = np.array(list(itertools.product((0, 1), repeat=3)))
    codes, shares = np.arange(256), np.zeros(256, np.int64)
    for cell in voxels:
        touching = sum(1 << k for k in np.flatnonzero((voxels >= cell).all(1)).tolist())
        shares += (-1) ** int(cell.sum()) * (codes & touching > 0)
    return shares


_SHARES = _corner_shares()


@exact_kernel
def _euler(mask: Any, shares: Any) -> int:
    total = 0
    for z in range(mask.shape[0] - 1):
        for y in range(mask.shape[1] - 1):
            code = 0
            for x in range(mask.shape[2]):
                column = mask[z, y, x] | mask[z, y + 1, x] << 2
                column |= mask[z + 1, y, x] << 4 | mask[z + 1, y + 1, x] << 6
                code = code >> 1 & 0x55 | int(column) << 1
                total += shares[code]
    return total


def euler_number(mask: np.ndarray) -> int:
    """Of a volume: its parts, less its handles, plus its cavities."""
    return _euler(np.ascontiguousarray(mask).view(np.uint8), _SHARES)


def too_small(numbered: np.ndarray, smallest: float) -> np.ndarray:
    """For each number, whether its component is. 0 is none."""
    small = np.bincount(numbered.ravel()) < smallest
    small[0] = False
    return small


class Counts:
    """Each is found when it is first asked for. A hole in an image is a cavity."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask

    @cached_property
    def inside(self) -> tuple[np.ndarray, int]:
        return components(self.mask, diagonal=True)

    @cached_property
    def outside(self) -> tuple[np.ndarray, int]:
        """Number 1 is all around the mask."""
        return components(~self.mask, diagonal=False)

    @property
    def pieces(self) -> int:
        """Its parts, if corners do not connect."""
        return components(self.mask, diagonal=False)[1]

    @property
    def cavities(self) -> int:
        return self.outside[1] - 1

    @cached_property
    def handles(self) -> int:
        is_flat = self.mask.ndim == 2
        return 0 if is_flat else self.inside[1] + self.cavities - euler_number(self.mask)

    def are_within(self, limits: Limits) -> bool:
        if limits.parts < np.inf and self.inside[1] > limits.parts:
            return False
        if limits.holes < np.inf and self.cavities + self.handles > limits.holes:
            return False
        return not limits.smallest or not (
            too_small(self.inside[0], limits.smallest).any()
            or too_small(self.outside[0], limits.smallest)[2:].any()
        )
