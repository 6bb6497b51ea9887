"""``rings.ring_means`` as one CPU kernel, for float32 with no gradient.

It works on a few pixels at a time, so that their neighbours stay in the cache. Every inner loop
runs over those pixels, and is vectorised.
"""

import functools
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from .._fused.cpu.threads import run_together
from .pyramid import QUIET
from .rings import LINKED_RINGS, Rings

_BLOCK = 128
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_f = np.float32


@numba.njit(inline="always", **_OPTIONS)
def _decay(x: Any) -> Any:
    """exp(max(x, −12)) for x ≤ 0, as the 16th power of a polynomial. libm's would not vectorise."""
    x = max(x, _f(-12)) * _f(1 / 16)
    y = _f(1 / 720) + x * (_f(1 / 5040) + x * _f(1 / 40320))
    y = _f(1 / 6) + x * (_f(1 / 24) + x * (_f(1 / 120) + x * y))
    y = _f(1) + x * (_f(1) + x * (_f(1 / 2) + x * y))
    y = (y * y) * (y * y)
    return (y * y) * (y * y)


@numba.njit(inline="always", **_OPTIONS)
def _add(total: Any, values: Any, weights: Any) -> None:
    for j in range(_BLOCK):
        total[j] += values[j] * weights[j]


def _kernel(
    looks: Any, beliefs: Any, places: Any, offsets: Any, out: Any, likeness: Any, blocks: Any
) -> None:
    """The rows of ``looks`` are valid, edge, texture, the colours and exp(edge)."""
    (rings, around), fields, colours = offsets.shape, len(looks), len(looks) - 4
    there = np.empty((rings, around, fields + 2, _BLOCK), _f)
    here, sums = np.empty((fields, _BLOCK), _f), np.empty((len(out), rings, _BLOCK), _f)
    squares = np.empty((rings, around, 3, _BLOCK), _f)  # of brightness, hue and texture
    scales, work = np.empty((4, _BLOCK), _f), np.ones((9, _BLOCK), _f)
    share, sided, outline = work[0], work[1], work[2]
    wide, narrow, unshaded = work[3], work[4], work[5]
    distance, inverse, ones = work[6], work[7], work[8]
    by_colour, by_hue, by_grain = scales[0], scales[1], scales[2]
    for block in blocks:
        first = block * _BLOCK
        in_image, in_phi = places[0, first : first + _BLOCK], places[1, first : first + _BLOCK]
        sums[:], scales[:] = 0, 0
        for field in range(fields):
            for j in range(_BLOCK):
                here[field, j] = looks[field, in_image[j]]

        for ring in range(rings):
            for n in range(around):
                read, square = there[ring, n], squares[ring, n]
                for field in range(fields + 2):
                    row, at = (
                        (looks[field], in_image)
                        if field < fields
                        else (beliefs[field - fields], in_phi)
                    )
                    offset, target = offsets[ring, n], read[field]
                    for j in range(_BLOCK):
                        target[j] = row[np.uint64(at[j] + offset)]
                square[:] = 0
                for field in range(2, 3 + colours):
                    gap, own = read[field], here[field]
                    for j in range(_BLOCK):
                        gap[j] -= own[j]
                    _add(square[2 if field == 2 else int(field > 3)], gap, gap)
                _add(sums[0, ring], read[0], ones)
                for k in range(3):
                    _add(scales[k], square[k], read[0])
        for j in range(_BLOCK):
            count = sums[0, :, j].sum() + _f(1e-3) * rings
            spread = (scales[0, j] + scales[1, j]) / count + _f(10 * QUIET)
            scales[0, j], scales[3, j] = _f(-1) / spread, count
            scales[1, j] = _f(-1.5) / (scales[1, j] / count + _f(0.02) * spread)
            scales[2, j] = _f(-1) / (scales[2, j] / count + _f(0.3))

        for ring in range(rings):
            for j in range(_BLOCK):
                count = sums[0, ring, j] + _f(1e-3)
                inverse[j], sums[0, ring, j] = _f(1) / count, count / scales[3, j]
            for n in range(around):
                read, square = there[ring, n], squares[ring, n]
                valid, edge, side, start = read[0], read[1], read[fields], read[fields + 1]
                brightness, hue, grain = square[0], square[1], square[2]
                for j in range(_BLOCK):
                    share[j] = valid[j] * inverse[j]
                for j in range(_BLOCK):
                    sided[j] = share[j] * side[j]
                for j in range(_BLOCK):
                    far = _f(1) + _f(16) * start[j] * start[j]
                    outline[j] = share[j] / (far * far)
                for j in range(_BLOCK):
                    distance[j] = brightness[j] + hue[j]
                for j in range(_BLOCK):
                    wide[j] = _decay(_f(2.5) * distance[j] * by_colour[j])
                for j in range(_BLOCK):
                    narrow[j] = (wide[j] * wide[j]) * (wide[j] * wide[j]) * wide[j]
                for j in range(_BLOCK):
                    shaded = _f(0.5) * brightness[j] * by_colour[j]
                    unshaded[j] = _decay(hue[j] * by_hue[j] + grain[j] * by_grain[j] + shaded)
                if ring < LINKED_RINGS:
                    link, energy, own = (
                        likeness[ring, n, first:],
                        read[fields - 1],
                        here[fields - 1],
                    )
                    for j in range(_BLOCK):
                        link[j] = _decay(_f(-1.5) * distance[j] / (energy[j] + own[j]))

                # In the order of the fields of Rings.
                _add(sums[1, ring], distance, share)
                _add(sums[2, ring], hue, share)
                _add(sums[3, ring], side, share)
                _add(sums[4, ring], start, share)
                _add(sums[5, ring], edge, share)
                _add(sums[6, ring], edge, sided)
                _add(sums[7, ring], ones, outline)
                _add(sums[8, ring], edge, outline)
                for k in range(3):
                    _add(sums[9 + k, ring], work[3 + k], share)
                    _add(sums[12 + k, ring], work[3 + k], sided)
                    for colour in range(colours):
                        _add(sums[15 + k * colours + colour, ring], read[3 + colour], work[k])
        for k in range(len(out)):
            for ring in range(rings):
                row = out[k, ring, first:]
                for j in range(_BLOCK):
                    row[j] = sums[k, ring, j]


@functools.cache
def _compiled() -> Any:
    def array(kind: Any, ndim: int) -> Any:
        return numba.types.Array(kind, ndim, "C")

    real, whole = numba.float32, numba.int64
    arrays = (real, 2), (real, 2), (whole, 2), (whole, 2), (real, 3), (real, 3), (whole, 1)
    signature = tuple(array(*pair) for pair in arrays)
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(_kernel)
    except Exception:  # no folder can be written, or a file in it is damaged
        return numba.njit(signature, **_OPTIONS)(_kernel)


def ring_means(
    looks: Tensor, beliefs: Tensor, places: tuple[Tensor, Tensor], offsets: Tensor
) -> tuple[Rings, Tensor]:
    """From the band's tables, its pixels' places in each, and the ``(rings, R)`` offsets."""
    pixels, colours, threads = len(places[0]), len(looks) - 3, torch.get_num_threads()
    at = np.pad(torch.stack(places).numpy(), ((0, 0), (0, -pixels % _BLOCK)), "edge")
    out = looks.new_empty(15 + 3 * colours, len(offsets), at.shape[1])
    likeness = looks.new_empty(LINKED_RINGS, offsets.shape[1], at.shape[1])
    tables = torch.cat([looks, looks[1:2].exp()]).numpy(), beliefs.contiguous().numpy()
    arrays, kernel = (*tables, at, offsets.numpy(), out.numpy(), likeness.numpy()), _compiled()
    shares = np.array_split(np.arange(at.shape[1] // _BLOCK), 4 * threads)
    pending = iter(shares)  # a thread that does not start leaves its share to the others
    run_together(lambda _: [kernel(*arrays, x) for x in pending], threads, elements=out.numel())
    plain, *lists = out[..., :pixels].split([9, 3, 3, colours, colours, colours])
    return Rings(*plain, *map(list, lists)), likeness[..., :pixels]  # type: ignore[arg-type]
