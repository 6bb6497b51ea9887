"""Changing labels pixel by pixel, where that leaves the topology alone.

A 3×3×3 neighbourhood is 27 bits of an integer. An image is a volume of one slice.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from .._runtime.kernels import exact_kernel, helper

_STEPS = list(itertools.product((-1, 0, 1), repeat=3))


def _bits(test: Callable[[tuple[int, ...]], bool]) -> int:
    return sum(1 << bit for bit, step in enumerate(_STEPS) if test(step))


_FACES = _bits(lambda step: sum(map(abs, step)) == 1)
_FACES_AND_EDGES = _bits(lambda step: sum(map(abs, step)) in (1, 2))
_AROUND, _MIDDLE_SLICE = _bits(any), _bits(lambda step: step[0] == 0)
_NOT_FIRST_X, _NOT_LAST_X = _bits(lambda step: step[2] > -1), _bits(lambda step: step[2] < 1)
_NOT_FIRST_Y, _NOT_LAST_Y = _bits(lambda step: step[1] > -1), _bits(lambda step: step[1] < 1)
LEVELS = 256  # of urgency, in ``flood``


def neighbour_offsets(shape: tuple[int, ...]) -> np.ndarray:
    """To the 27 neighbours in a flat array; 0 for those that an image lacks."""
    steps, strides = np.array(_STEPS), np.cumprod((1, *shape[:0:-1], 0))[2::-1]
    return np.where((steps[:, 0] == 0) | (len(shape) == 3), steps @ strides, 0)


@helper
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


@helper
def _is_simple(inside: int) -> bool:
    """One part of the object lies around the pixel, and one of the background (Bertrand, 1994)."""
    inside &= _AROUND
    outside = ~inside & _FACES_AND_EDGES
    faces = outside & _FACES
    if inside == 0 or faces == 0 or _flood(inside & -inside, inside, True) != inside:
        return False
    return _flood(faces & -faces, outside, False) & _FACES == faces


@exact_kernel
def approach(
    labels: np.ndarray,
    wanted: np.ndarray,
    places: np.ndarray,
    urgency: np.ndarray,
    offsets: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """Change ``labels`` to ``wanted`` at ``places``, the most urgent first, where that is simple.

    The arrays are flat, with a margin of zeros. ``offsets`` lead to the 27 neighbours, and are
    0 for those that an image lacks. ``waiting`` is zeros, and gets the urgency of what is refused.
    """
    queue = [(-urgency[index], places[index]) for index in range(len(places))]
    heapq.heapify(queue)
    while queue:
        rank, place = heapq.heappop(queue)
        old, new = labels[place], wanted[place]
        losing = gaining = union = 0
        for bit in range(27):
            label = labels[place + offsets[bit]] if offsets[bit] else 0
            losing |= int(label == old) << bit
            gaining |= int(label == new) << bit
            union |= int(label != 0) << bit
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


@helper
def _is_simple_by_faces(inside: int, flat: bool) -> bool:
    """As if the object were connected across faces, and the background across corners."""
    return _is_simple(~inside & (_MIDDLE_SLICE if flat else _AROUND))


@exact_kernel
def flood(
    mask: np.ndarray,
    wanted: np.ndarray,
    seeds: np.ndarray,
    urgency: np.ndarray,
    offsets: np.ndarray,
    twofold: bool,
) -> None:
    """As :func:`approach` for one mask, in linear time: it spreads from ``seeds``, by bytes.

    If ``twofold``, a pixel must be simple under the other connectivity too.
    """
    idle, flat = np.int32(-2), offsets[0] == 0
    following = np.full(len(mask), idle)
    heads, tails = np.full(LEVELS, -1, np.int32), np.zeros(LEVELS, np.int32)
    level, done, count = 0, np.int64(0), len(seeds)
    places = np.concatenate((seeds, np.empty(27, np.int64)))
    while True:
        for place in places[:count]:
            if mask[place] != wanted[place] and following[place] == idle:
                own, following[place] = urgency[place], -1
                if heads[own] < 0:
                    heads[own] = place
                else:
                    following[tails[own]] = place
                tails[own], level = place, max(level, int(own))
        while level >= 0 and heads[level] < 0:
            level -= 1
        if level < 0:
            return
        done = heads[level]
        heads[level], following[done], inside, count = following[done], idle, 0, 0
        for bit in range(9 * flat, 27 - 9 * flat):
            other = done + offsets[bit]
            inside |= int(mask[other]) << bit
            places[count] = other
            count += mask[other] != wanted[other]
        if _is_simple(inside) and (not twofold or _is_simple_by_faces(inside, flat)):
            mask[done] = wanted[done]
        else:
            count = 0
