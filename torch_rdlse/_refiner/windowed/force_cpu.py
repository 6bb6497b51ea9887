"""The work of ``force.RegionForce`` as CPU kernels.

Fields are ``(N, F, Z, Y, X)``, where an image has one plane. A part is one row of blocks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._imaging.blocks import BlockGrid
from ..._imaging.local_means import BlockWindow
from ..._runtime.kernels import f32, helper, in_float32, kernel
from .constants import WINDOWED

_WINDOWED = in_float32(WINDOWED)


@helper
def _decay(x: Any, lowest: float) -> Any:
    """exp(max(x, lowest)) for −20 ≤ lowest and x ≤ 0. libm's exp would not vectorise."""
    x = max(x, f32(lowest)) * f32(1 / 32)
    y = f32(1 / 720) + x * (f32(1 / 5040) + x * f32(1 / 40320))
    y = f32(1 / 6) + x * (f32(1 / 24) + x * (f32(1 / 120) + x * y))
    y = f32(1) + x * (f32(1) + x * (f32(1 / 2) + x * y))
    y = (y * y) * (y * y)
    y = (y * y) * (y * y)
    return y * y


@helper
def _sigmoid(x: Any) -> Any:
    small = _decay(-abs(x), -20)
    return (f32(1) if x > 0 else small) / (f32(1) + small)


@kernel
def _sums(phi: Any, guide: Any, valid: Any, sides: Any, out: Any, first: int, last: int) -> None:
    """Each block's sums of a weight, of the weighted channels, and given room, of their squares.

    The weight is φ's membership times the validity; either may be empty.
    """
    (_, fields, layers, rows, blocks), (_, channels, depth, height, width) = out.shape, guide.shape
    weight, columns = np.empty(width, f32), np.empty((fields, blocks * sides[2]), f32)
    for part in range(first, last):
        n, layer, row = part // (layers * rows), part // rows % layers, part % rows
        sample, gain = n // (len(out) // len(guide)), _WINDOWED.membership_slope
        columns[:] = 0
        for z in range(layer * sides[0], min((layer + 1) * sides[0], depth)):
            for y in range(row * sides[1], min((row + 1) * sides[1], height)):
                weight[:] = 1
                if len(phi):
                    values = phi[n, 0, z, y]
                    for x in range(width):
                        weight[x] = _sigmoid(gain * values[x])
                if len(valid):
                    values = valid[sample, 0, z, y]
                    for x in range(width):
                        weight[x] *= values[x]
                total = columns[0]
                for x in range(width):
                    total[x] += weight[x]
                for channel in range(channels):
                    total, values = columns[1 + channel], guide[sample, channel, z, y]
                    for x in range(width):
                        total[x] += weight[x] * values[x]
                    if fields > 1 + channels:
                        total = columns[fields - 1]
                        for x in range(width):
                            total[x] += values[x] * values[x]
        for field in range(fields):
            total, values, side = out[n, field, layer, row], columns[field], np.uint64(sides[2])
            total[:] = 0
            for shift in range(side):
                for x in range(np.uint64(blocks)):
                    total[x] += values[x * side + shift]


@kernel
def _force(
    sums: Any, whole: Any, guide: Any, grid: Any, numbers: Any, out: Any, first: int, last: int
) -> None:
    """``whole`` holds each window's pixels, mean channels and variance."""
    (_, fields, layers, rows, blocks), (_, channels, depth, height, width) = sums.shape, guide.shape
    sides, radii, steepest, caution, noise = grid[0], grid[1], numbers[0], numbers[1], numbers[2]
    columns, means = np.zeros(blocks + 2 * radii[2], f32), np.empty((fields + 3, blocks), f32)
    share, trust, power, level = means[0], means[fields], means[fields + 1], means[fields + 2]
    spread, side = np.empty((fields + 1, blocks * sides[2]), f32), np.empty(width, f32)
    inner = columns[radii[2] :]
    for part in range(first, last):
        n, layer, row = part // (layers * rows), part // rows % layers, part % rows
        sample = n // (len(out) // len(guide))
        pixels, variance = whole[sample, 0, layer, row], whole[sample, fields, layer, row]
        means[:] = 0
        for field in range(fields):
            columns[:] = 0
            for z in range(max(layer - radii[0], 0), min(layer + radii[0] + 1, layers)):
                for y in range(max(row - radii[1], 0), min(row + radii[1] + 1, rows)):
                    values = sums[n, field, z, y]
                    for x in range(blocks):
                        inner[x] += values[x]
            mean = means[field]
            for shift in range(2 * radii[2] + 1):
                values = columns[shift:]
                for x in range(blocks):
                    mean[x] += values[x]
            for x in range(blocks):
                mean[x] /= pixels[x]

        # From here on, the rows of the means hold the offset, the slopes and the trust.
        for field in range(1, fields):
            contrast, mean = means[field], whole[sample, field, layer, row]
            for x in range(blocks):
                balance = share[x] * (f32(1) - share[x])
                centred = contrast[x] - share[x] * mean[x]
                contrast[x] = centred / (balance + _WINDOWED.contrast_floor)
            for x in range(blocks):
                power[x] += contrast[x] * contrast[x] / f32(channels)
            for x in range(blocks):
                level[x] += contrast[x] * mean[x] / f32(channels)
        for x in range(blocks):
            balance = share[x] * (f32(1) - share[x])
            ratio = power[x] / (max(variance[x] - balance * power[x], f32(0)) + noise)
            damped = ratio * ratio + caution * caution + _WINDOWED.caution_floor
            trust[x] = ratio * ratio * balance / (damped * (balance + _WINDOWED.presence_floor))
        for x in range(blocks):
            share[x] = (power[x] * (share[x] - f32(0.5)) - level[x]) * f32(channels)
        for field in range(fields):
            values = means[field]
            for x in range(blocks):
                values[x] *= steepest / (f32(channels) * (power[x] + noise))
        for field in range(fields + 1):
            target, values, step = spread[field], means[field], np.uint64(sides[2])
            for shift in range(step):
                for x in range(np.uint64(blocks)):
                    target[x * step + shift] = values[x]

        for z in range(layer * sides[0], min((layer + 1) * sides[0], depth)):
            for y in range(row * sides[1], min((row + 1) * sides[1], height)):
                values = spread[0]
                for x in range(width):
                    side[x] = values[x]
                for channel in range(channels):
                    slope, values = spread[1 + channel], guide[sample, channel, z, y]
                    for x in range(width):
                        side[x] += slope[x] * values[x]
                target, values = out[n, 0, z, y], spread[fields]
                for x in range(width):
                    target[x] = (f32(2) * _sigmoid(f32(2) * side[x]) - f32(1)) * values[x]


def _volume(field: Tensor | None) -> Tensor:
    if field is None:
        return torch.empty(0, 1, 1, 1, 1, dtype=torch.float32, device="cpu")
    return field.float() if field.ndim == 5 else field.float()[:, :, None]


def _three(values: Sequence[int], fill: int) -> list[int]:
    return [fill] * (3 - len(values)) + list(values)


def block_sums(phi: Tensor | None, guide: Tensor, valid: Tensor | None, grid: BlockGrid) -> Tensor:
    """The inside's sums for each ``(N, 1, *S)`` φ; or with none, the image's, and its squares'."""
    count, fields = len(guide if phi is None else phi), guide.shape[1] + 1 + (phi is None)
    out, sides = guide.new_empty(count, fields, *grid.counts), np.array(_three(grid.sides, 1))
    _sums.run(out[:, 0, ..., 0].numel(), *map(_volume, (phi, guide, valid)), sides, _volume(out))
    return out


def force(
    sums: Tensor, whole: Tensor, guide: Tensor, window: BlockWindow, caution: float, noise: float
) -> Tensor:
    """``(N, 1, *S)``, from :func:`block_sums`."""
    out = guide.new_empty(len(sums), 1, *guide.shape[2:])
    grid = np.array([_three(window.grid.sides, 1), _three(window.radii, 0)])
    numbers = np.array([WINDOWED.force_slope, caution, noise], f32)
    inputs: list[Any] = [*map(_volume, (sums, whole, guide)), grid, numbers]
    _force.run(sums[:, 0, ..., 0].numel(), *inputs, _volume(out))
    return out
