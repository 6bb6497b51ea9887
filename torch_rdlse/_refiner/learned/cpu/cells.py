"""The local scale's sums and peaks as kernels, which need no temporary of the image's size."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._runtime.kernels import f32, helper, in_float32, kernel
from ...._runtime.memory import planes, three
from ...._runtime.mode import Mode
from ..constants import LEARNED
from ..local_scale import CellSums, Winners, axis_weights, by_rank, cell_sums, cells_of, from_cells
from ..scale import LogitScale

_LEARNED = in_float32(LEARNED)


@helper
def _steps(margin: Any, label: Any, other: Any, other_label: Any, steps: Any, crossed: Any) -> None:
    for x in range(len(other)):
        crossed[x] = f32(label[x] != other_label[x])
        steps[x] = other[x] * (f32(1) - f32(2) * crossed[x]) - margin[x]


@helper
def _add_axis(steps: Any, crossed: Any, weights: Any, terms: Any) -> None:
    """From a line's steps to the pixels behind and ahead along one axis."""
    behind, ahead, left, right = steps[0], steps[1], crossed[0], crossed[1]
    lengths, rises, firsts, seconds, bents = terms[0], terms[1], terms[2], terms[3], terms[4]
    length, rise, fine = weights[0], weights[1], weights[2]
    for x in range(len(behind)):
        lengths[x] += length * (left[x] + right[x])
        rises[x] += rise * (abs(behind[x]) * left[x] + abs(ahead[x]) * right[x])
    for x in range(len(behind)):
        first, second = abs(behind[x]) + abs(ahead[x]), abs(behind[x] + ahead[x])
        firsts[x] += fine * first
        seconds[x] += fine * second
        bents[x] += fine * min(first, second * _LEARNED.bend_gain)


@helper
def _add_line(
    margin: Any, labels: Any, valid: Any, z: int, y: int, weights: Any, work: Any, terms: Any
) -> None:
    (depth, height, width), steps, crossed = margin.shape, work[0], work[1]
    for axis in range(3):
        if weights[axis, 0] == 0:
            continue
        for side in range(2):
            step = 2 * side - 1
            k = min(max(z + step * (axis == 0), 0), depth - 1)
            j = min(max(y + step * (axis == 1), 0), height - 1)
            here, there = int(axis == 2 and step < 0), int(axis == 2 and step > 0)
            end = width - here
            out, crossings = steps[side, here:], crossed[side, here:]
            steps[side, 0] = steps[side, -1] = crossed[side, 0] = crossed[side, -1] = 0
            own, label = margin[z, y, here:], labels[z, y, here:]
            _steps(own, label, margin[k, j, there:end], labels[k, j, there:end], out, crossings)
            for x in range(end - there if valid.size else 0):
                known = f32(valid[z, y, here + x] & valid[k, j, there + x])
                out[x], crossings[x] = out[x] * known, crossings[x] * known
        _add_axis(steps, crossed, weights[axis], terms)


@kernel
def _cell_sums(
    margin: Any,
    labels: Any,
    valid: Any,
    sides: Any,
    weights: Any,
    peaks: Any,
    sums: Any,
    lo: int,
    hi: int,
) -> None:
    """For lines of cells. ``valid`` may have no samples, and then all pixels count."""
    (_, depth, height, width), (_, _, layers, rows, count) = margin.shape, sums.shape
    work, terms = np.zeros((2, 2, width), f32), np.zeros((5, count * sides[2]), f32)
    cell_of = np.arange(width) // sides[2]
    for line in range(lo, hi):
        n, k, j = line // (layers * rows), line // rows % layers, line % rows
        terms[:], known = 0, valid[n] if len(valid) else np.empty((0, 0, 0), np.bool_)
        for z in range(k * sides[0], min((k + 1) * sides[0], depth)):
            for y in range(j * sides[1], min((j + 1) * sides[1], height)):
                _add_line(margin[n], labels[n], known, z, y, weights, work, terms)
                own, label, highest = margin[n, z, y], labels[n, z, y], peaks[n, :, k, j]
                for x in range(width):
                    if known.size == 0 or known[z, y, x]:
                        at = np.uint64(label[x]), np.uint64(cell_of[x])
                        highest[at] = max(highest[at], own[x])
        for field in range(len(terms)):
            out = sums[n, field, k, j]
            for shift in range(sides[2]):
                part = terms[field, shift :: sides[2]]
                for i in range(count):
                    out[i] += part[i]


@helper
def _dilate(source: Any, target: Any, stride: int) -> None:
    """Along one axis of a flat field that has a margin of zeros."""
    behind, here, ahead, out = source, source[stride:], source[2 * stride :], target[stride:]
    for x in range(len(ahead)):
        out[x] = max(max(behind[x], here[x]), ahead[x])


@kernel
def _region_peaks(peaks: Any, steps: int, lo: int, hi: int) -> None:
    """In place, for ``(planes, *cells)``."""
    _, layers, rows, count = peaks.shape
    thick = int(rows > 1)
    padded = np.zeros((layers + 2, rows + 2 * thick, count + 2), f32)
    inner, flat = padded[1:-1, thick : thick + rows, 1:-1], padded.reshape(-1)
    first, second = np.zeros_like(flat), np.zeros_like(flat)
    for plane in range(lo, hi):
        if not peaks[plane].any():
            continue
        flat[:] = 0
        inner[:] = peaks[plane]
        present = np.sign(flat)
        for step in range(steps + 1):
            _dilate(flat, first, 1)
            _dilate(first, second, padded.shape[2] * thick)
            _dilate(second, flat, padded.shape[1] * padded.shape[2])
            for x in range(len(flat) if step < steps else 0):
                flat[x] *= present[x]
        peaks[plane] = inner


def _on_cells(values: np.ndarray, ndim: int) -> Tensor:
    return torch.from_numpy(values if ndim == 3 else values[:, :, :, 0])


def _sums_of(winners: Winners, valid: Tensor | None, spacing: tuple[float, ...]) -> CellSums:
    margin, sides = planes(winners.margin), three(cells_of(spacing)[0], 1)
    cells = [-(-size // side) for size, side in zip(margin.shape[1:], sides, strict=True)]
    peaks, sums = (np.zeros((len(margin), n, *cells), f32) for n in (winners.classes, 5))
    weights = np.array([three(x, 0.0) for x in axis_weights(spacing)], f32).T
    known = np.empty((0, 0, 0, 0), bool) if valid is None else planes(valid)
    fields = margin, planes(winners.labels), known, np.array(sides), weights
    _cell_sums.run(len(margin) * cells[0] * cells[1], *fields, peaks, sums, serial_below=2**16)
    return CellSums(_on_cells(peaks, len(spacing)), _on_cells(sums, len(spacing)))


def _regions_of(peaks: Tensor) -> Tensor:
    regions = peaks.clone(memory_format=torch.contiguous_format)
    flat = planes(regions.flatten(0, 1)[:, None])
    _region_peaks.sweep(len(flat), flat, LEARNED.peak_cells)
    return regions


def local_scale(
    winners: Winners, valid: Tensor | None, spacing: tuple[float, ...], mode: Mode
) -> LogitScale:
    # The sums' gradient turns on the signs of differences that may be rounding, so it is torch's.
    found = (cell_sums if winners.margin.requires_grad else _sums_of)(winners, valid, spacing)
    regions = by_rank(_regions_of, found.peaks, mode)
    return from_cells(found, regions, winners.margin.shape[2:], spacing, mode)
