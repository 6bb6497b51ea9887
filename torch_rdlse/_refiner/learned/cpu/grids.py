"""Passes over whole grids: between the levels, the image's energy, and the search for the band."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels import f32, inline
from ..band import Band, Extent
from ..constants import LEARNED
from .lanes import address
from .memory import empty, factors, planes, sweep, three

_LIMIT, _VARIANCE_FLOOR = f32(LEARNED.max_phi), f32(LEARNED.variance_floor)
_INSIDE, _OUTSIDE = np.uint8(1), np.uint8(2)


@inline
def _unravel(line: int, shape: Any) -> tuple[int, int, int]:
    return line // (shape[1] * shape[2]), line // shape[2] % shape[1], line % shape[2]


def _halve(fine: Any, coarse: Any, by: Any, lo: int, hi: int) -> None:
    total, width = np.empty(fine.shape[3] + 1, f32), fine.shape[3]
    for line in range(lo, hi):
        n, z, y = _unravel(line, coarse.shape)
        near, far = fine[n, z * by[0]], fine[n, min((z + 1) * by[0], fine.shape[1]) - 1]
        top, bottom = y * by[1], min((y + 1) * by[1], fine.shape[2]) - 1
        a, b, c, d, out = near[top], far[top], near[bottom], far[bottom], coarse[n, z, y]
        for x in range(width):
            total[x] = (a[x] + b[x]) + (c[x] + d[x])
        total[width] = total[width - 1]
        if by[2] == 2:
            for x in range(len(out)):
                out[x] = (total[2 * x] + total[2 * x + 1]) * f32(1 / 8)
        else:
            for x in range(width):
                out[x] = total[x] * f32(1 / 4)


def halve(field: Tensor, axes: tuple[int, ...]) -> Tensor:
    sizes = [(size + 1) // 2 if k in axes else size for k, size in enumerate(field.shape[2:])]
    coarse = empty(len(field), 1, *sizes)
    sweep(_halve, coarse[..., 0].numel(), planes(field), planes(coarse), factors(axes, len(sizes)))
    return coarse


@inline
def _sources(index: int, factor: int, size: int) -> tuple[int, int]:
    """The coarse pixels that count three quarters and one quarter toward a fine one."""
    own = index // factor
    return own, own if factor == 1 else min(max(own + 2 * (index % 2) - 1, 0), size - 1)


def _inherit(start: Any, moved: Any, coarse: Any, phi: Any, by: Any, lo: int, hi: int) -> None:
    width = coarse.shape[3]
    padded, fine = np.empty(width + 2, f32), np.empty(2 * width, f32)
    change, ahead = padded[1:], padded[2:]
    for line in range(lo, hi):
        n, z, y = _unravel(line, start.shape)
        zs, ys = _sources(z, by[0], coarse.shape[1]), _sources(y, by[1], coarse.shape[2])
        padded[:] = 0
        for i in range(by[0]):
            for j in range(by[1]):
                weight = f32(
                    (1 if by[0] == 1 else 0.75 - i / 2) * (1 if by[1] == 1 else 0.75 - j / 2)
                )
                after, before = moved[n, zs[i], ys[j]], coarse[n, zs[i], ys[j]]
                for x in range(width):
                    change[x] += weight * (after[x] - before[x])
        padded[0], padded[-1] = padded[1], padded[-2]
        if by[2] == 2:
            for x in range(width):
                fine[2 * x] = f32(0.75) * change[x] + f32(0.25) * padded[x]
                fine[2 * x + 1] = f32(0.75) * change[x] + f32(0.25) * ahead[x]
        own, out, step = start[n, z, y], phi[n, z, y], fine if by[2] == 2 else change
        for x in range(len(out)):
            out[x] = min(max(own[x] + step[x], -_LIMIT), _LIMIT)


def inherited(start: Tensor, moved: Tensor, coarse: Tensor, axes: tuple[int, ...]) -> Tensor:
    phi, by = empty(*start.shape), factors(axes, start.ndim - 2)
    sweep(_inherit, phi[..., 0].numel(), *map(planes, (start, moved, coarse, phi)), by)
    return phi


def _add_energy(colours: Any, valid: Any, weights: Any, energy: Any, lo: int, hi: int) -> None:
    """``valid`` may have no samples, and then all pixels count."""
    (_, count, depth, height, width), total = colours.shape, np.empty(colours.shape[4], f32)
    for line in range(lo, hi):
        n, z, y = _unravel(line, energy.shape)
        energy[n, z, y] = _VARIANCE_FLOOR
        for side in range(6):
            axis, step = side // 2, 2 * (side % 2) - 1
            k, j, shift = z + step * (axis == 0), y + step * (axis == 1), step * (axis == 2)
            if not (0 <= k < depth and 0 <= j < height):
                continue
            first, length = max(-shift, 0), width - abs(shift)
            total[:] = 0
            for colour in range(count):
                own, other = (
                    colours[n, colour, z, y, first:],
                    colours[n, colour, k, j, first + shift :],
                )
                for x in range(length):
                    total[x] += (own[x] - other[x]) * (own[x] - other[x])
            if len(valid):
                own, other = valid[n, z, y, first:], valid[n, k, j, first + shift :]
                for x in range(length):
                    total[x] *= own[x] * other[x]
            out, weight = energy[n, z, y, first:], weights[axis]
            for x in range(length):
                out[x] += weight * total[x]


def energy_of(colours: Tensor, valid: Tensor | None, spacing: tuple[float, ...]) -> Tensor:
    energy, shape = empty(len(colours), 1, *colours.shape[2:]), three(colours.shape[2:], 1)
    weights = np.array(three([1 / (2 * len(spacing) * h**2) for h in spacing], 0.0), f32)
    known = planes(energy)[:0] if valid is None else planes(valid)
    values = colours.reshape(*colours.shape[:2], *shape)
    sweep(_add_energy, energy[..., 0].numel(), values, known, weights, planes(energy))
    return energy


def _sides_along(phi: Any, sides: Any, present: Any, radius: int, lo: int, hi: int) -> None:
    """Which sides occur within ``radius`` of each pixel on its line, and on the whole line."""
    width = phi.shape[3]
    padded = np.zeros(width + 2 * radius, np.uint8)
    own = padded[radius:]
    for line in range(lo, hi):
        n, z, y = _unravel(line, phi.shape)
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


def _mark(
    phi: Any,
    sides: Any,
    present: Any,
    radii: Any,
    doubt: float,
    allowed: Any,
    near: Any,
    counts: Any,
    lo: int,
    hi: int,
) -> None:
    (_, depth, height, width), unsure = phi.shape, f32(doubt)
    for line in range(lo, hi):
        n, z, y = _unravel(line, phi.shape)
        zs = range(max(z - radii[0], 0), min(z + radii[0] + 1, depth))
        ys = range(max(y - radii[1], 0), min(y + radii[1] + 1, height))
        values, out, found, count = phi[n, z, y], near[n, z, y], np.uint8(0), np.int32(0)
        for k in zs:
            for j in ys:
                found |= present[n, k, j]
        counts[line] = 0
        if (found != _INSIDE | _OUTSIDE and doubt == 0) or (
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


@inline
def _any_of_eight(x: Any) -> Any:
    return x[0] | x[1] | x[2] | x[3] | x[4] | x[5] | x[6] | x[7]


def _number(near: Any, counts: Any, ends: Any, numbers: Any, pixels: Any, lo: int, hi: int) -> None:
    width = near.shape[1]
    for line in range(lo, hi):
        marks, out, number = near[line], numbers[line], ends[line] - counts[line]
        out[:] = 0
        for first in range(0, width, 8):
            if number == ends[line]:
                break
            if first + 8 <= width and not _any_of_eight(address(marks, first)):
                continue
            for x in range(first, min(first + 8, width)):
                if marks[x]:
                    pixels[number], out[x] = line * width + x, number + 1
                    number += 1


def band_of(phi: Tensor, extent: Extent) -> Band:
    values, radii = planes(phi), np.array(three(extent.radii, 0))
    allowed = (
        np.ones((len(phi), 1, 1, 1), bool) if extent.allowed is None else planes(extent.allowed)
    )
    sides, near = np.empty((2, *values.shape), np.uint8)
    present, lines = np.empty(values.shape[:3], np.uint8), values[..., 0].size
    sweep(_sides_along, lines, values, sides, present, int(radii[2]))
    counts = np.empty(lines, np.int64)
    sweep(_mark, lines, values, sides, present, radii, float(extent.doubt), allowed, near, counts)
    ends, numbers = counts.cumsum(), empty(*phi.shape).view(torch.int32)
    pixels = np.empty(ends[-1], np.int64)
    sweep(_number, lines, near.reshape(lines, -1), counts, ends, numbers.view(lines, -1), pixels)
    return Band(torch.from_numpy(pixels), numbers)
