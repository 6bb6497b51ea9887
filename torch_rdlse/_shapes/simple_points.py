"""Changing labels pixel by pixel, where that leaves the topology alone. Importing it loads Numba.

A 3×3×3 neighbourhood is 27 bits of an integer. An image is a volume of one slice.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_STEPS = list(itertools.product((-1, 0, 1), repeat=3))


def _bits(test: Callable[[tuple[int, ...]], bool]) -> int:
    return sum(1 << bit for bit, step in enumerate(_STEPS) if test(step))


_FACES = _bits(lambda step: sum(map(abs, step)) == 1)
_FACES_AND_EDGES = _bits(lambda step: sum(map(abs, step)) in (1, 2))
_AROUND = _bits(any)
_NOT_FIRST_X, _NOT_LAST_X = _bits(lambda step: step[2] > -1), _bits(lambda step: step[2] < 1)
_NOT_FIRST_Y, _NOT_LAST_Y = _bits(lambda step: step[1] > -1), _bits(lambda step: step[1] < 1)


def _compiled(function: Any) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True)
    except RuntimeError:  # no folder can be written
        return numba.njit(function, nogil=True)


@_compiled
def _flood(seed: int, within: int, diagonal: bool) -> int:
    while True:
        grown = seed | (seed << 1 & _NOT_FIRST_X) | (seed >> 1 & _NOT_LAST_X)
        source = grown if diagonal else seed
        grown |= (source << 3 & _NOT_FIRST_Y) | (source >> 3 & _NOT_LAST_Y)
        source = grown if diagonal else seed
        grown = (grown | source << 9 | source >> 9) & within
        if grown == seed:
            return seed
        seed = grown


@_compiled
def _is_simple(inside: int) -> bool:
    """One part of the object lies around the pixel, and one of the background (Bertrand, 1994)."""
    inside &= _AROUND
    outside = ~inside & _FACES_AND_EDGES
    faces = outside & _FACES
    if inside == 0 or faces == 0 or _flood(inside & -inside, inside, True) != inside:
        return False
    return _flood(faces & -faces, outside, False) & _FACES == faces


@_compiled
def approach(
    labels: np.ndarray,
    wanted: np.ndarray,
    places: np.ndarray,
    urgency: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Change ``labels`` to ``wanted`` at ``places``, the most urgent first, where that is simple.

    The arrays are flat, with a margin of zeros. ``offsets`` lead to the 27 neighbours, and are
    0 for those that an image lacks.
    """
    queue = [(-urgency[index], places[index]) for index in range(len(places))]
    heapq.heapify(queue)
    waiting = np.zeros(len(labels), np.float32)  # the urgency of each pixel that was refused
    while queue:
        rank, place = heapq.heappop(queue)
        old, new = labels[place], wanted[place]
        losing = gaining = union = 0
        for bit in range(27):
            label = labels[place + offsets[bit]] if offsets[bit] else 0
            losing |= (label == old) << bit
            gaining |= (label == new) << bit
            union |= (label != 0) << bit
        if (
            (old == 0 or _is_simple(losing))
            and (new == 0 or _is_simple(gaining))
            and ((old != 0 and new != 0) or _is_simple(union))
        ):
            labels[place] = new
            for offset in offsets:
                if waiting[place + offset] > 0:
                    heapq.heappush(queue, (-waiting[place + offset], place + offset))
                    waiting[place + offset] = 0
        else:
            waiting[place] = max(-rank, 1e-30)
