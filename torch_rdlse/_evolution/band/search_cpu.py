"""The search for a band as CPU kernels, a line of pixels at a time. ``pixels.py`` defines it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.kernels import f32, helper, kernel
from ..._runtime.memory import empty, planes, three, unravel

_INSIDE, _OUTSIDE = np.uint8(1), np.uint8(2)


@kernel
def _sides_along(phi: Any, sides: Any, present: Any, radius: int, lo: int, hi: int) -> None:
    """Which sides occur within ``radius`` of each pixel on its line, and on the whole line."""
    width = phi.shape[3]
    padded = np.zeros(width + 2 * radius, np.uint8)
    own = padded[radius:]
    for line in range(lo, hi):
        n, z, y = unravel(line, phi.shape)
        values, out, found = phi[n, z, y], sides[n, z, y], np.uint8(0)
        for x in range(width):
            own[x] = _INSIDE if values[x] > 0 else _OUTSIDE
        for x in range(width):
            out[x] = own[x]
            found |= own[x]
        present[n, z, y] = found
        for shift in range(2 * radius + 1 if found == _INSIDE | _OUTSIDE else 0):
            shifted = padded[shift:]
            for x in range(width):
                out[x] |= shifted[x]


@kernel
def _mark(
    phi: Any,
    sides: Any,
    present: Any,
    radii: Any,
    uncertainty: float,
    allowed: Any,
    near: Any,
    counts: Any,
    lo: int,
    hi: int,
) -> None:
    (_, depth, height, width), unsure = phi.shape, f32(uncertainty)
    for line in range(lo, hi):
        n, z, y = unravel(line, phi.shape)
        zs = range(max(z - radii[0], 0), min(z + radii[0] + 1, depth))
        ys = range(max(y - radii[1], 0), min(y + radii[1] + 1, height))
        values, out, found, count = phi[n, z, y], near[n, z, y], np.uint8(0), np.int32(0)
        for k in zs:
            for j in ys:
                found |= present[n, k, j]
        counts[line] = 0
        if (found != _INSIDE | _OUTSIDE and uncertainty == 0) or (
            allowed.size == len(phi) and not allowed[n, 0, 0, 0]
        ):
            continue
        for x in range(width):
            out[x] = _INSIDE | _OUTSIDE if abs(values[x]) < unsure else 0
        for k in zs:
            for j in ys:
                other = sides[n, k, j]
                for x in range(width):
                    out[x] |= other[x]
        if allowed.size > len(phi):
            within = allowed[n, z, y]
            for x in range(width):
                out[x] *= within[x]
        for x in range(width):
            out[x] = out[x] == _INSIDE | _OUTSIDE
            count = np.int32(count + out[x])
        counts[line] = count


@helper
def _any_of_eight(marks: Any, first: int) -> Any:
    found = np.uint8(0)
    for k in range(8):
        found |= marks[np.uint64(first + k)]
    return found


@kernel
def _number(near: Any, counts: Any, ends: Any, numbers: Any, pixels: Any, lo: int, hi: int) -> None:
    width = near.shape[1]
    for line in range(lo, hi):
        marks, out, number = near[line], numbers[line], ends[line] - counts[line]
        out[:] = 0
        for first in range(0, width, 8):
            if number == ends[line]:
                break
            if first + 8 <= width and not _any_of_eight(marks, first):
                continue
            for x in range(first, min(first + 8, width)):
                if marks[x]:
                    pixels[number], out[x] = line * width + x, number + 1
                    number += 1


def list_band(
    phi: Tensor, radii: list[int], uncertainty: float, allowed: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The ``pixels`` and ``numbers`` of a ``Band``, from the fields of an ``Extent``."""
    values, reach = planes(phi), np.array(three(radii, 0))
    within = np.ones((len(phi), 1, 1, 1), bool) if allowed is None else planes(allowed)
    sides, near = np.empty((2, *values.shape), np.uint8)
    present, lines = np.empty(values.shape[:3], np.uint8), values[..., 0].size
    _sides_along.sweep(lines, values, sides, present, int(reach[2]))
    counts = np.empty(lines, np.int64)
    _mark.sweep(lines, values, sides, present, reach, float(uncertainty), within, near, counts)
    ends, numbers = counts.cumsum(), empty(*phi.shape).view(torch.int32)
    pixels = np.empty(ends[-1], np.int64)
    _number.sweep(lines, near.reshape(lines, -1), counts, ends, numbers.view(lines, -1), pixels)
    return torch.from_numpy(pixels), numbers
