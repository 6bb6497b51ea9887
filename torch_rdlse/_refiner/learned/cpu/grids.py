"""Kernels on whole grids: a halved field, φ from a coarser level's change, an image's energy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...._runtime.kernels import f32, helper, kernel
from ...._runtime.memory import empty, factors, planes, three, unravel
from ..constants import LEARNED

_LIMIT, _VARIANCE_FLOOR = f32(LEARNED.max_phi), f32(LEARNED.variance_floor)


@kernel
def _halve(fine: Any, coarse: Any, by: Any, lo: int, hi: int) -> None:
    total, width = np.empty(fine.shape[3] + 1, f32), fine.shape[3]
    for line in range(lo, hi):
        n, z, y = unravel(line, coarse.shape)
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


@kernel
def _halve_adjoint(grads: Any, fine: Any, by: Any, lo: int, hi: int) -> None:
    _, depth, height, width = fine.shape
    for line in range(lo, hi):
        n, z, y = unravel(line, fine.shape)
        sharing = min(by[0], depth - z // by[0] * by[0]) * min(by[1], height - y // by[1] * by[1])
        grad, out, share = grads[n, z // by[0], y // by[1]], fine[n, z, y], f32(1 / sharing)
        paired = width // 2 * (by[2] - 1)
        for x in range(paired):
            out[2 * x] = out[2 * x + 1] = grad[x] * (share * f32(0.5))
        for x in range(paired, len(grad)):
            out[paired + x] = grad[x] * share


class _Halve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, axes: tuple[int, ...]) -> Tensor:
        sizes = [(size + 1) // 2 if k in axes else size for k, size in enumerate(field.shape[2:])]
        coarse, ctx.shape, ctx.by = (
            empty(len(field), 1, *sizes),
            field.shape,
            factors(axes, len(sizes)),
        )
        _halve.sweep(coarse[..., 0].numel(), planes(field), planes(coarse), ctx.by)
        return coarse

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        fine = empty(*ctx.shape)
        _halve_adjoint.sweep(fine[..., 0].numel(), planes(grad), planes(fine), ctx.by)
        return fine, None


halve = _Halve.apply


@helper
def _sources(index: int, factor: int, size: int) -> tuple[int, int]:
    """The coarse pixels that count three quarters and one quarter toward a fine one."""
    own = index // factor
    return own, own if factor == 1 else min(max(own + 2 * (index % 2) - 1, 0), size - 1)


@kernel
def _inherit(start: Any, moved: Any, coarse: Any, phi: Any, by: Any, lo: int, hi: int) -> None:
    width = coarse.shape[3]
    padded, fine = np.empty(width + 2, f32), np.empty(2 * width, f32)
    change, ahead = padded[1:], padded[2:]
    for line in range(lo, hi):
        n, z, y = unravel(line, start.shape)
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


@kernel
def _unless_cut_off(grads: Any, phi: Any, result: Any, lo: int, hi: int) -> None:
    for line in range(lo, hi):
        n, z, y = unravel(line, phi.shape)
        grad, own, out = grads[n, z, y], phi[n, z, y], result[n, z, y]
        for x in range(len(out)):
            out[x] = grad[x] * f32(abs(own[x]) < _LIMIT)


@helper
def _share(fine: int, coarse: int, factor: int, size: int) -> float:
    """Of a coarse pixel in a fine one."""
    own, other = _sources(fine, factor, size)
    return 0.75 * (own == coarse) + 0.25 * (other == coarse)


@kernel
def _double_adjoint(grads: Any, coarse: Any, by: Any, lo: int, hi: int) -> None:
    (_, depth, height, width), count = grads.shape, coarse.shape[3]
    padded = np.empty(max(2 * count, width) + 2, f32)
    fine = padded[1:]
    for line in range(lo, hi):
        n, z, y = unravel(line, coarse.shape)
        padded[:], out = 0, coarse[n, z, y]
        for k in range(max(z * by[0] - 1, 0), min((z + 1) * by[0] + 1, depth)):
            for j in range(max(y * by[1] - 1, 0), min((y + 1) * by[1] + 1, height)):
                share = _share(k, z, by[0], coarse.shape[1]) * _share(j, y, by[1], coarse.shape[2])
                grad = grads[n, k, j]
                for x in range(width if share else 0):
                    fine[x] += f32(share) * grad[x]
        if by[2] == 1:
            out[:] = fine[:count]
            continue
        padded[0], padded[-1] = padded[1], padded[-2]
        for x in range(count):
            near, far = padded[2 * x + 1] + padded[2 * x + 2], padded[2 * x] + padded[2 * x + 3]
            out[x] = f32(0.75) * near + f32(0.25) * far


class _Inherit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, moved: Tensor, coarse: Tensor, axes: Any) -> Tensor:
        phi, ctx.shape, ctx.by = empty(*start.shape), coarse.shape, factors(axes, start.ndim - 2)
        _inherit.sweep(phi[..., 0].numel(), *map(planes, (start, moved, coarse, phi)), ctx.by)
        ctx.save_for_backward(phi)
        return phi

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (phi,), of_start, of_change = ctx.saved_tensors, empty(*grad.shape), empty(*ctx.shape)
        _unless_cut_off.sweep(phi[..., 0].numel(), *map(planes, (grad, phi, of_start)))
        _double_adjoint.sweep(
            of_change[..., 0].numel(), planes(of_start), planes(of_change), ctx.by
        )
        return of_start, of_change, -of_change, None


inherited = _Inherit.apply


@kernel
def _add_energy(colours: Any, valid: Any, weights: Any, energy: Any, lo: int, hi: int) -> None:
    """``valid`` may have no samples, and then all pixels count."""
    (_, count, depth, height, width), total = colours.shape, np.empty(colours.shape[4], f32)
    for line in range(lo, hi):
        n, z, y = unravel(line, energy.shape)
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
    _add_energy.sweep(energy[..., 0].numel(), values, known, weights, planes(energy))
    return energy
