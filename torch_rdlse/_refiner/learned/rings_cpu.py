"""``rings.ring_means`` as one CPU kernel, for float32 with no gradient.

It works on a few pixels at a time, so that their neighbours stay in the cache. Every inner loop
runs over those pixels, and is vectorised.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import decay, f32, in_float32, inline, run
from .constants import LEARNED
from .rings import Rings

_BLOCK = 128
_LEARNED = in_float32(LEARNED)
_SPREAD_FLOOR = f32(10 * LEARNED.variance_floor)


@inline
def _decay(x: Any) -> Any:
    return decay(x, _LEARNED.min_exponent)


@inline
def _add(total: Any, values: Any, weights: Any) -> None:
    for j in range(_BLOCK):
        total[j] += values[j] * weights[j]


def _kernel(
    image: Any,
    sides: Any,
    places: Any,
    offsets: Any,
    out: Any,
    affinity: Any,
    lowest: int,
    end: int,
) -> None:
    """``image`` is the table of ``densities.LevelTable``."""
    (rings, around), fields, colours = offsets.shape, len(image), len(image) - 4
    there = np.empty((rings, around, fields + 2, _BLOCK), f32)
    here, sums = np.empty((fields, _BLOCK), f32), np.empty((len(out), rings, _BLOCK), f32)
    squares = np.empty((rings, around, 3, _BLOCK), f32)  # of brightness, hue and texture
    scales, work = np.empty((4, _BLOCK), f32), np.ones((10, _BLOCK), f32)
    share, sided, outline = work[0], work[1], work[2]
    wide, narrow, unshaded = work[3], work[4], work[5]
    distance, inverse, ones, started = work[6], work[7], work[8], work[9]
    by_colour, by_hue, by_grain = scales[0], scales[1], scales[2]
    for block in range(lowest, end):
        first = block * _BLOCK
        in_image, in_phi = places[0, first : first + _BLOCK], places[1, first : first + _BLOCK]
        sums[:], scales[:] = 0, 0
        for field in range(fields):
            for j in range(_BLOCK):
                here[field, j] = image[field, in_image[j]]

        for ring in range(rings):
            for n in range(around):
                read, square = there[ring, n], squares[ring, n]
                for field in range(fields + 2):
                    row, at = (
                        (image[field], in_image)
                        if field < fields
                        else (sides[field - fields], in_phi)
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
            count = sums[0, :, j].sum() + _LEARNED.count_floor * rings
            spread = (scales[0, j] + scales[1, j]) / count + _SPREAD_FLOOR
            scales[0, j], scales[3, j] = f32(-1) / spread, count
            scales[1, j] = -_LEARNED.hue_rate / (scales[1, j] / count + _LEARNED.hue_floor * spread)
            scales[2, j] = f32(-1) / (scales[2, j] / count + _LEARNED.texture_floor)

        for ring in range(rings):
            for j in range(_BLOCK):
                count = sums[0, ring, j] + _LEARNED.count_floor
                inverse[j], sums[0, ring, j] = f32(1) / count, count / scales[3, j]
            for n in range(around):
                read, square = there[ring, n], squares[ring, n]
                valid, edge, side, start = read[0], read[1], read[fields], read[fields + 1]
                brightness, hue, grain = square[0], square[1], square[2]
                for j in range(_BLOCK):
                    share[j] = valid[j] * inverse[j]
                for j in range(_BLOCK):
                    sided[j] = share[j] * side[j]
                for j in range(_BLOCK):
                    started[j] = share[j] * start[j]
                for j in range(_BLOCK):
                    far = f32(1) + _LEARNED.outline_sharpness * start[j] * start[j]
                    outline[j] = share[j] / (far * far)
                for j in range(_BLOCK):
                    distance[j] = brightness[j] + hue[j]
                for j in range(_BLOCK):
                    wide[j] = _decay(_LEARNED.wide_rate * distance[j] * by_colour[j])
                for j in range(_BLOCK):
                    narrow[j] = (wide[j] * wide[j]) * (wide[j] * wide[j]) * wide[j]
                for j in range(_BLOCK):
                    shaded = _LEARNED.shading_rate * brightness[j] * by_colour[j]
                    unshaded[j] = _decay(hue[j] * by_hue[j] + grain[j] * by_grain[j] + shaded)
                if ring < _LEARNED.linked_rings:
                    link, energy, own = (
                        affinity[ring, n, first:],
                        read[fields - 1],
                        here[fields - 1],
                    )
                    for j in range(_BLOCK):
                        link[j] = _decay(
                            -_LEARNED.affinity_rate * distance[j] / (energy[j] + own[j])
                        )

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
                    _add(sums[15 + k, ring], work[3 + k], started)
                    for colour in range(colours):
                        _add(sums[18 + k * colours + colour, ring], read[3 + colour], work[k])
        for k in range(len(out)):
            for ring in range(rings):
                row = out[k, ring, first:]
                for j in range(_BLOCK):
                    row[j] = sums[k, ring, j]


def ring_means(
    image: Tensor, sides: Tensor, places: tuple[Tensor, Tensor], offsets: Tensor
) -> tuple[Rings, Tensor]:
    """From the band's tables, its pixels' places in each, and the ``(rings, R)`` offsets."""
    pixels, colours = len(places[0]), len(image) - 4
    at = np.pad(torch.stack(places).numpy(), ((0, 0), (0, -pixels % _BLOCK)), "edge")
    out = image.new_empty(18 + 3 * colours, len(offsets), at.shape[1])
    affinity = image.new_empty(LEARNED.linked_rings, offsets.shape[1], at.shape[1])
    run(_kernel, at.shape[1] // _BLOCK, image, sides, at, offsets, out, affinity)
    plain, *lists = out[..., :pixels].split([9, 3, 3, 3, colours, colours, colours])
    return Rings(*plain, *map(list, lists)), affinity[..., :pixels]  # type: ignore[arg-type]
