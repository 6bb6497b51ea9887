"""``evolution._evolve_band`` in boxes around the band, each of which takes all the steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._equation.terms import diffusion_limit
from ...kernels import f32, run
from ..band import Band, Drive
from ..constants import LEARNED
from .lanes import LANES, address, eight, gather, helper, lanes, load, sqrt, stack, store
from .memory import planes, three

_EPS, _WIDTH = f32(LEARNED.eps), f32(LEARNED.dirac_width)
_REACH = 3  # pixels a step: two for the curvature, and one for the diffusion
_GHOSTS = 2
_PLANES = 256  # that a box moves


@helper
def _mirror(box: Any, size: Any, ghosts: Any) -> None:
    """Fill the ghost pixels around a box, so that no flux passes its walls."""
    for k in range(_GHOSTS):
        inner = min(k, size[2] - 1)
        for z in range(box.shape[0]):
            for y in range(box.shape[1]):
                box[z, y, _GHOSTS - 1 - k] = box[z, y, _GHOSTS + inner]
                box[z, y, _GHOSTS + size[2] + k] = box[z, y, _GHOSTS + size[2] - 1 - inner]
    for k in range(ghosts[1]):
        inner = min(k, size[1] - 1)
        for z in range(box.shape[0]):
            for x in range(box.shape[2]):
                box[z, _GHOSTS - 1 - k, x] = box[z, _GHOSTS + inner, x]
                box[z, _GHOSTS + size[1] + k, x] = box[z, _GHOSTS + size[1] - 1 - inner, x]
    for k in range(_GHOSTS):
        inner = min(k, size[0] - 1)
        for y in range(box.shape[1]):
            for x in range(box.shape[2]):
                box[_GHOSTS - 1 - k, y, x] = box[_GHOSTS + inner, y, x]
                box[_GHOSTS + size[0] + k, y, x] = box[_GHOSTS + size[0] - 1 - inner, y, x]


@helper
def _react(phi: Any, places: Any, terms: Any, grid: Any, changes: Any) -> None:
    """Eq. 18. ``grid`` has the number of axes, and each one's stride and 1 / 2h."""
    axes, strides, slopes = grid
    for first in range(0, len(places) - LANES, LANES):
        at, total = eight(address(places, first)), load(address(terms, first))
        for side in range(2 * axes):
            beside = address(phi, strides[side // 2] * (2 * (side % 2) - 1))
            steepness, outward = lanes(_EPS * _EPS), lanes(0)
            for axis in range(axes):
                ahead, behind = address(beside, strides[axis]), address(beside, -strides[axis])
                slope = (gather(ahead, at) - gather(behind, at)) * slopes[axis]
                steepness += slope * slope
                outward = slope if axis == side // 2 else outward
            rate = load(address(terms, (1 + side) * terms.shape[1] + first))
            total += rate * outward / sqrt(steepness)
        own = gather(address(phi, 0), at)
        store(address(changes, first), total / (own * own + _WIDTH * _WIDTH))


@helper
def _diffuse(source: Any, target: Any, ghosts: Any, rates: Any) -> None:
    """Eq. 19."""
    across, down, along = rates[0], rates[1], rates[2]
    kept = f32(1) - f32(2) * (across + down + along)
    for z in range(_GHOSTS, source.shape[0] - _GHOSTS):
        for y in range(ghosts[1], source.shape[1] - ghosts[1]):
            row = (z * source.shape[1] + y) * source.shape[2] + _GHOSTS
            own, out = address(source, row), address(target, row)
            plane, line = source[0].size, source.shape[2] * (ghosts[1] > 0)
            for x in range(source.shape[2] - 2 * _GHOSTS):
                others = across * (own[x - plane] + own[x + plane]) + along * (
                    own[x - 1] + own[x + 1]
                )
                out[x] = kept * own[x] + others + down * (own[x - line] + own[x + line])


@helper
def _located(pixels: Any, shape: Any) -> Any:
    """``(3, P)`` coordinates. Rising pixels are mostly on the same line, which spares divisions."""
    where, line_start, z, y = np.empty((3, len(pixels)), np.int64), -shape[2], 0, 0
    for j in range(len(pixels)):
        if pixels[j] >= line_start + shape[2]:
            line = pixels[j] // shape[2]
            line_start, z, y = line * shape[2], line // shape[1] % shape[0], line % shape[1]
        where[0, j], where[1, j], where[2, j] = z, y, pixels[j] - line_start
    return where


@helper
def _terms(pixels: Any, where: Any, numbers: Any, drive: Any, first: int, spacing: Any) -> Any:
    """Rows with the push, and with the rate of the flux through each side."""
    terms, row = np.zeros((7, len(pixels) + LANES), f32), 1
    push, rate, edges = address(drive[0], first), address(drive[1], first), drive[2]
    for j in range(len(pixels)):
        terms[0, j] = push[j]
    for axis, stride in enumerate((numbers[0, 0].size, numbers.shape[3], 1)):
        if spacing[axis] == 0:
            continue
        for sign in (-1, 1):
            slope, size = f32(sign * 0.5 / spacing[axis]), numbers.shape[1 + axis]
            for j in range(len(pixels)):
                step = sign * stride if 0 <= where[axis, j] + sign < size else 0
                beside = address(numbers, pixels[j] + step)[0]
                edge = address(edges, max(beside - 1, 0))[0]
                terms[row, j] = slope * rate[j] * (edge if beside else f32(1))
            row += 1
    return terms


def _evolve_boxes(
    phi: Any,
    numbers: Any,
    pixels: Any,
    drive: Any,
    spacing: Any,
    dt2: float,
    steps: int,
    spans: Any,
    moved: Any,
    lo: int,
    hi: int,
) -> None:
    """A span has the first and last pixel that a box holds, and those that it moves."""
    shape, ghosts = phi.shape[1:], (_GHOSTS, _GHOSTS * (spacing[1] > 0), _GHOSTS)
    low, size, strides = stack(3, 0), stack(3, 0), stack(3, 0)
    slopes, rates, axes = stack(3, f32(0)), stack(3, f32(0)), 0
    for span in spans[lo:hi]:
        own = pixels[span[0] : span[1]]
        where = _located(own, shape)
        for axis in range(3):
            # Off the band there is only diffusion, which carries a wall's effect a pixel a step.
            low[axis] = max(where[axis].min() - steps - 1, 0)
            size[axis] = min(where[axis].max() + steps + 2, shape[axis]) - low[axis]
        full = size[0] + 2 * ghosts[0], size[1] + 2 * ghosts[1], size[2] + 2 * ghosts[2]
        box, other, source = np.empty(full, f32), np.empty(full, f32), phi[own[0] // phi[0].size]
        for z in range(size[0]):
            for y in range(size[1]):
                line = address(source[low[0] + z, low[1] + y], low[2])
                out = address(box[z + ghosts[0], y + ghosts[1]], ghosts[2])
                for x in range(size[2]):
                    out[x] = line[x]

        places, axes = np.zeros(len(own) + LANES, np.int64), 0
        for axis, stride in enumerate((full[1] * full[2], full[2], 1)):
            rates[axis] = dt2 / spacing[axis] ** 2 if spacing[axis] else 0
            if spacing[axis]:
                strides[axes], slopes[axes] = stride, 0.5 / spacing[axis]
                axes += 1
            for j in range(len(places)):
                places[j] += (where[axis, min(j, len(own) - 1)] - low[axis] + ghosts[axis]) * stride
        terms, changes = (
            _terms(own, where, numbers, drive, span[0], spacing),
            np.empty(len(places), f32),
        )
        for _ in range(steps):
            _mirror(box, size, ghosts)
            _react(box, places, terms, (axes, strides, slopes), changes)
            for j in range(len(own)):
                address(box, places[j])[0] += changes[j]
            _mirror(box, size, ghosts)
            _diffuse(box, other, ghosts, rates)
            box, other = other, box
        for number in range(span[2], span[3]):
            moved[number] = address(box, places[number - span[0]])[0]


def evolve_band(
    phi: Tensor,
    band: Band,
    drive: Drive,
    gains: tuple[float, float],
    share: Tensor,
    spacing: tuple[float, ...],
    steps: int,
) -> Tensor:
    """It changes ``phi`` in place."""
    pixels, depth, halo = band.pixels.numpy(), phi.shape[2], _REACH * steps
    # One level set alone is cut in two, for a second thread.
    core = min(_PLANES, max(-(-depth // 2), 4 * halo) if len(phi) == 1 else depth)
    cores = np.arange(0, depth, core)[:, None] + [-halo, core + halo, 0, core]
    bounds = (np.arange(len(phi))[:, None, None] * depth + cores.clip(0, depth)).reshape(-1, 4)
    spans = np.searchsorted(pixels, bounds * phi.shape[3:].numel())
    spans, moved = spans[spans[:, 3] > spans[:, 2]], torch.empty_like(drive.force)
    terms = torch.stack([drive.force * gains[0], drive.smoothing * gains[1], drive.edge])
    fields = planes(phi), planes(band.numbers), pixels, terms
    run(
        _evolve_boxes,
        len(spans),
        *fields,
        np.array(three(spacing, 0.0)),
        float(share) * diffusion_limit(spacing),
        int(steps),
        spans,
        moved,
    )
    phi.numpy().reshape(-1)[pixels] = moved.numpy()
    return phi
