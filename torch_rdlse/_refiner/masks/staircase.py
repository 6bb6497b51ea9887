"""Level sets on a mask's blocks, which RD-LSE smooths while each block keeps its side.

Diffusion takes out the stairs. Alone it would also shrink what is convex and erase what is thin,
so the reaction gives back the broad part of the change, and holds each block's centre.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._equation import stencils
from ..._equation.terms import Scheme, Terms, diffusion_limit
from ..._evolution.loop import evolve
from .constants import MASKS


def _distance(inside: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The signed distance, up to a limit. With thick slices, it is that within each slice."""
    steps = [1 + MASKS.slice_reach * (h - 1) for h in spacing]
    limit = min(max(MASKS.depth, *steps), MASKS.max_slice_reach)
    squares = torch.cat([inside, ~inside], 1) * limit**2
    for axis, step in enumerate(steps):
        size = inside.shape[axis + 2]
        before = squares.clone()
        for shift in range(1, min(math.ceil(limit / step), size)):
            for here, there in ((0, shift), (shift, 0)):
                part = squares.narrow(axis + 2, here, size - shift)
                part.clamp_(max=before.narrow(axis + 2, there, size - shift) + (shift * step) ** 2)
    within, without = squares.sqrt_().split(1, 1)
    return torch.where(inside, within - 0.5, 0.5 - without)


def _least_depth(sign: Tensor) -> Tensor:
    """The |φ| that each block keeps."""
    bends = [stencils.second_difference(sign, axis, 1.0) for axis in range(sign.ndim - 2)]
    return MASKS.hold + MASKS.thin_hold * stencils.total([(x.abs() > 3).float() for x in bends])


def smooth_level_sets(inside: Tensor, spacing: tuple[float, ...], backend: str) -> Tensor:
    """φ at the centres of ``(K, 1, *S)`` masks' blocks, whose finest ``spacing`` is 1."""
    phi = start = _distance(inside, spacing)
    sign = 2.0 * inside - 1
    least, speed = _least_depth(sign), torch.zeros_like(phi)
    scheme = Scheme(spacing, "lorentz", True, 1.0, MASKS.dirac_width)
    dt1 = _checks.weight("dt1", math.pi * MASKS.dirac_width / MASKS.steps, phi)
    dt2 = _checks.weight("dt2", MASKS.diffusion * diffusion_limit(spacing), phi)
    for remaining in reversed(range(MASKS.rounds)):
        free = evolve(phi, Terms(dt1, dt2, speed=speed), scheme, MASKS.steps, backend=backend)
        phi = sign * torch.maximum(sign * free, least)
        if remaining:
            speed += (
                phi - free + stencils.gaussian_blur(start - phi, [MASKS.broad / h for h in spacing])
            )
    return phi


def _cubic(places: np.ndarray, count: int) -> np.ndarray:
    """The ``(count, len(places))`` weights of Catmull-Rom interpolation."""
    weights = np.zeros((count, len(places)), np.float32)
    for shift in range(-1, 3):
        index = np.floor(places).astype(int) + shift
        x = np.abs(places - index)
        tap = np.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
        weights[index.clip(0, count - 1), np.arange(len(places))] += tap
    return weights


def enlarge(phi: Tensor, places: Sequence[np.ndarray]) -> Tensor:
    """``(K, 1, *S)`` level sets at these places along each axis."""
    for dim, wanted in reversed(list(enumerate(places, 2))):
        if np.array_equal(wanted, np.arange(wanted[0].round(), wanted[-1].round() + 1)):
            phi = phi.narrow(dim, int(wanted[0]), len(wanted))
            continue
        weights = torch.from_numpy(_cubic(wanted, phi.shape[dim])).to(phi)
        if dim == phi.ndim - 1:
            phi = phi @ weights
        else:
            phi = (weights.T @ phi.flatten(dim + 1)).unflatten(-1, phi.shape[dim + 1 :])
    return phi
