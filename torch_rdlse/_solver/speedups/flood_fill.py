"""Skipping the part of a geodesic contour's way on which nothing could stop it."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GAC, Model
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

    Open space is found on a coarse grid: a block is open if g is high and the speed strong
    throughout it, and its side is a gap that the front would pass. The evolution then only has the
    last few pixels to go.
    """

    def __init__(
        self, edge: Tensor, slow: Tensor | None, balloon: float, spacing: tuple[float, ...]
    ) -> None:
        """But for the ``slow`` pixels, the speed is at least as strong as ``balloon``."""
        from scipy.ndimage import label

        self.sides = [math.ceil(_passable_gap(balloon, len(spacing)) / h) for h in spacing]
        self.sign = math.copysign(1.0, balloon)
        # A valley holds the front where the slope of log g outweighs the balloon.
        closed = edge < max(math.exp(-1.5 * abs(balloon)), SPEEDUPS.min_open_edge)
        if slow is not None:
            closed |= slow
        self.spaces, count = label(~any_in_blocks(to_numpy(closed)[0, 0], self.sides))
        self.pending = np.arange(count + 1) > 0

    def apply(self, phi: Tensor) -> Tensor | None:
        """φ after flooding each new space in which the front has taken a whole block, if any."""
        if not self.pending.any():
            return None
        inside = to_numpy(phi)[0, 0] > 0 if phi.is_cpu else to_numpy(phi > 0)[0, 0]
        taken = ~any_in_blocks(~inside if self.sign > 0 else inside, self.sides)
        entered = np.zeros_like(self.pending)
        entered[self.spaces[taken]] = True
        entered &= self.pending
        if not entered.any():
            return None
        self.pending &= ~entered
        flooded = _pixels_of(entered[self.spaces], self.sides, inside.shape)
        return phi.masked_fill(torch.from_numpy(flooded).to(phi.device), self.sign)


class FloodedBand(MovingBand):
    """A narrow band whose fronts, at each check for rest, take their sample's ``fills``."""

    def __init__(self, problem: Problem, fills: list[list[FloodFill]]) -> None:
        super().__init__(problem, SOLVER.check_every)
        self.fills = fills

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        return super().advance(phi if first % self.every else self._flooded(phi), steps, first)

    def _flooded(self, phi: Tensor) -> Tensor:
        for k, fill in [(k, x) for k, own in enumerate(self.fills) for x in own]:
            if (flooded := fill.apply(phi[k, None])) is not None:
                phi = flooded if len(phi) == 1 else phi.slice_scatter(flooded, 0, k, k + 1)
                self.forget(k)
        return phi


def flood_fills(problem: Problem, model: Model, valid: Tensor | None) -> list[list[FloodFill]]:
    """For each sample of a GAC, one for each direction in which its balloon is strong."""
    edge, speed, spacing = problem.terms.edge, problem.terms.speed, problem.scheme.spacing
    if edge is None or speed is None or not isinstance(model, GAC):
        return []
    fills: list[list[FloodFill]] = [[] for _ in edge]
    for k, own in enumerate(fills):
        if isinstance(model.balloon, Tensor | np.ndarray):  # it is 0 where it is not valid
            ways = _strong_ways(speed[k, None])
        else:
            outside = None if valid is None or model.balloon < 0 else ~valid[k, None]
            ways = [(model.balloon, outside)]
        for balloon, slow in ways:
            if _passable_gap(balloon, len(spacing)) <= SPEEDUPS.max_gap:
                own.append(FloodFill(edge[k, None], slow, balloon, spacing))
    return fills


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
