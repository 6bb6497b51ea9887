"""Level sets on a mask's blocks, which RD-LSE smooths while each block keeps its side.

Diffusion takes out the stairs. Alone it would also shrink what is convex and erase what is thin,
so the reaction gives back the broad part of the change, and holds each block's centre.
"""

import math

import torch
from torch import Tensor

from ..._equation import stencils
from ..._equation.models import GivenForce
from ..._equation.terms import diffusion_limit
from ..._evolution.equation import Equation
from ..._runtime.mode import Mode
from .constants import MASKS


def limited_distance(inside: Tensor, steps: list[float], limit: float) -> Tensor:
    """The signed distance up to a limit, with these steps along the axes."""
    squares = torch.cat([inside, ~inside], 1) * limit**2
    for axis, step in enumerate(steps):
        size = inside.shape[axis + 2]
        before = squares.clone()
        for shift in range(1, min(math.ceil(limit / step), size)):
            for here, there in ((0, shift), (shift, 0)):
                part = squares.narrow(axis + 2, here, size - shift)
                part.clamp_(max=before.narrow(axis + 2, there, size - shift) + (shift * step) ** 2)
    within, without = squares.sqrt_().split(1, 1)
    return (within - without).sub_(inside.to(within.dtype) - 0.5)  # one of the two is zero


def _continued(phi: Tensor, axis: int, thickness: float) -> Tensor:
    """No slice's |φ| goes beyond what the two slices on either side of it lead one to expect.

    So a part that ends is not worn away by the far lower φ of the empty slice beside it.
    """
    sign, depth, padded = phi.sign(), phi.abs(), stencils.pad(phi, axis, 2)
    for shifts in ((1, 0), (3, 4)):
        near, far = (sign * padded.narrow(axis + 2, k, phi.shape[axis + 2]) for k in shifts)
        expected = MASKS.slice_likeness * near + MASKS.slice_trend * (near - far).relu()
        expected += MASKS.slice_change * thickness
        depth.clamp_(max=expected.clamp_(min=MASKS.slice_floor * thickness))
    return sign * depth


def _start(inside: Tensor, spacing: tuple[float, ...], depth: float) -> Tensor:
    """The signed distance. With thick slices, it begins as that within each slice."""
    steps = [1 + MASKS.slice_reach * (h - 1) for h in spacing]
    second, thickest = sorted(spacing)[-2:]
    if thickest < MASKS.min_slice * second:
        return limited_distance(
            inside, steps, min(max(MASKS.depth, depth, *steps), MASKS.max_depth)
        )
    axis, limit = (
        spacing.index(thickest),
        min(max(MASKS.slice_depth * thickest, depth), MASKS.max_depth),
    )
    steps[axis] = limit
    return _continued(limited_distance(inside, steps, limit), axis, limit / MASKS.slice_depth)


def _least_depth(inside: Tensor) -> Tensor:
    """The |φ| that each block keeps."""
    thin = torch.zeros_like(inside, dtype=torch.uint8)
    for dim, size in enumerate(inside.shape[2:], 2):
        if size > 2:
            behind, here, ahead = (
                inside.narrow(dim, k, size - 2).view(torch.uint8) for k in range(3)
            )
            thin.narrow(dim, 1, size - 2).add_((behind ^ here) & (ahead ^ here))
    return thin.float().mul_(MASKS.thin_hold).add_(MASKS.hold)


def smooth_level_sets(
    inside: Tensor, spacing: tuple[float, ...], mode: Mode, depth: float = 0.0
) -> Tensor:
    """φ at the centres of ``(K, 1, *S)`` masks' blocks, whose finest ``spacing`` is 1.

    It rises to at least this ``depth``.
    """
    phi = start = _start(inside, spacing, depth)
    sign = 2.0 * inside - 1
    least, force = _least_depth(inside), torch.zeros_like(phi)
    broad = [MASKS.broad / h for h in spacing]
    equation = Equation.stable(
        GivenForce(mu=0.0, width=MASKS.dirac_width),
        spacing,
        dt1=math.pi * MASKS.dirac_width / MASKS.steps,
        dt2=MASKS.diffusion * diffusion_limit(spacing),
    )
    for remaining in reversed(range(MASKS.rounds)):
        free = equation.problem(phi, mode, force=force).advance(phi, MASKS.steps)
        phi = (sign * free).clamp_(min=least).mul_(sign)
        if remaining:
            force.add_(phi).sub_(free).add_(stencils.gaussian_blur(start - phi, broad))
    return phi
