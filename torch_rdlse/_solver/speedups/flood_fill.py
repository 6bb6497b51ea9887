"""Skipping the part of a contour's way on which nothing could stop it."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GAC, Model, Threshold
from ..._equation.stencils import correlate
from ..._evolution.band.boxes import any_in_blocks
from ..._evolution.band.moving import MovingBand
from ..._evolution.problem import Problem
from ..constants import SOLVER
from .constants import SPEEDUPS


def _passable_gap(balloon: float, ndim: int) -> float:
    """The width of an opening that curvature cannot close against this balloon."""
    return max(2 * (ndim - 1) / max(abs(balloon), 1e-9), SPEEDUPS.min_gap)


def _pixels_of(blocks: np.ndarray, sides: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Each block's value at each of its pixels."""
    axes = reversed(range(len(sides)))
    pixels = functools.reduce(lambda x, axis: x.repeat(sides[axis], axis), axes, blocks)
    return pixels[tuple(map(slice, shape))]


class FloodFill:
    """Carries one front at once through all the open space that it has entered.

    That space is made of the blocks that hold no ``closed`` pixel. A block's sides are a gap that
    the front would pass, so the evolution then only has the last few pixels to go. Blocks of one
    pixel are also joined at their corners.
    """

    def __init__(self, closed: Tensor, sign: float, sides: list[int]) -> None:
        from scipy.ndimage import label

        self.sides, self.sign = sides, sign
        joints = np.ones([3] * len(sides)) if max(sides) == 1 else None
        self.spaces, count = label(~any_in_blocks(to_numpy(closed)[0, 0], sides), joints)
        self.pending = np.arange(count + 1) > 0

    def flooded(self, inside: np.ndarray) -> np.ndarray | None:
        """Each new space in which the front has taken a whole block, if there is any."""
        if not self.pending.any():
            return None
        taken = ~any_in_blocks(~inside if self.sign > 0 else inside, self.sides)
        entered = np.zeros_like(self.pending)
        entered[self.spaces[taken]] = True
        entered &= self.pending
        if not entered.any():
            return None
        self.pending &= ~entered
        return _pixels_of(entered[self.spaces], self.sides, inside.shape)


class FloodedBand(MovingBand):
    """A narrow band whose fronts, at each check for rest, take their sample's ``fills``."""

    def __init__(self, problem: Problem, fills: list[list[FloodFill]]) -> None:
        super().__init__(problem, SOLVER.check_every)
        self.fills = fills

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        return super().advance(phi if first % self.every else self._flooded(phi), steps, first)

    def _flooded(self, phi: Tensor) -> Tensor:
        fills = [(k, x) for k, own in enumerate(self.fills) for x in own if x.pending.any()]
        if not fills:
            return phi
        inside = to_numpy(phi) > 0 if phi.is_cpu else to_numpy(phi > 0)
        signs, jumped = np.zeros(phi.shape, np.int8), set()
        for k, fill in fills:
            if (space := fill.flooded(inside[k, 0])) is not None:
                np.copyto(inside[k, 0], fill.sign > 0, where=space)
                np.copyto(signs[k, 0], np.int8(fill.sign), where=space)
                jumped.add(k)
                self.forget(k)
        if not jumped:
            return phi
        given = torch.from_numpy(signs).to(phi.device)
        return torch.where(given.bool(), given, phi)


def flood_fills(problem: Problem, model: Model, valid: Tensor | None) -> list[list[FloodFill]]:
    """For each sample, one for each direction in which its speed is strong."""
    terms, spacing = problem.terms, problem.scheme.spacing
    if terms.speed is None:
        return []
    speed = terms.speed.cpu()
    edge, valid = (x if x is None else x.cpu() for x in (terms.edge, valid))
    if problem.scheme.upwind and edge is None and terms.curvature is None:
        return [_exact_fills(x) for x in speed.split(1)] if speed.shape[2:].numel() > 1 else []
    if isinstance(model, Threshold) and terms.curvature is not None:
        side = SPEEDUPS.open_side * (len(spacing) - 1) * float(terms.curvature.max())
        return [[_fill_within_range(x, side, spacing)] for x in speed.split(1)]
    if edge is None or not isinstance(model, GAC):
        return []
    curvature = 1.0 if terms.curvature is None else max(float(terms.curvature.max()), 1.0)
    fills: list[list[FloodFill]] = [[] for _ in edge]
    for k, own in enumerate(fills):
        if isinstance(model.balloon, Tensor | np.ndarray):  # it is 0 where it is not valid
            ways = _strong_ways(speed[k, None])
        else:
            outside = None if valid is None or model.balloon < 0 else ~valid[k, None]
            ways = [(model.balloon, outside)]
        for balloon, slow in ways:
            if (gap := _passable_gap(balloon / curvature, len(spacing))) > SPEEDUPS.max_gap:
                continue
            # A valley holds the front where the slope of log g outweighs the balloon.
            closed = edge[k, None] < max(math.exp(-1.5 * abs(balloon)), SPEEDUPS.min_open_edge)
            closed = closed if slow is None else closed | slow
            sides = [math.ceil(gap / h) for h in spacing]
            own.append(FloodFill(closed, math.copysign(1.0, balloon), sides))
    return fills


def _fill_within_range(speed: Tensor, side: float, spacing: tuple[float, ...]) -> FloodFill:
    """Noise takes single pixels out of the range, so a local mean says what is open."""
    for axis in range(len(spacing)):
        speed = correlate(speed, [1 / 3] * 3, axis)
    sides = [math.ceil(max(side, 2) / h) for h in spacing]
    return FloodFill(speed < SPEEDUPS.open_speed, 1.0, sides)


def _exact_fills(speed: Tensor) -> list[FloodFill]:
    """With the speed alone, an upwind front takes all of its own sign that it touches."""
    return [FloodFill(sign * speed <= 0, sign, [1] * (speed.ndim - 2)) for sign in (1.0, -1.0)]


def _strong_ways(speed: Tensor) -> list[tuple[float, Tensor | None]]:
    """For growing and for shrinking, a balloon that much of a map reaches, and where it is less."""
    lowest, highest = float(speed.min()), float(speed.max())
    ways: list[tuple[float, Tensor | None]] = []
    if highest > 0:
        balloon = min(max(lowest, SPEEDUPS.strong_share * highest), 1.0)
        ways.append((balloon, speed < balloon))
    if lowest < 0:
        balloon = max(min(highest, SPEEDUPS.strong_share * lowest), -1.0)
        ways.append((balloon, speed > balloon))
    return ways
