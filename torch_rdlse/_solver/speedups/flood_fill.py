"""Skipping the part of a geodesic contour's way on which nothing could stop it."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GAC, Model
from ..._evolution.problem import Problem
from .coarse_masks import any_in_blocks, pixels_of
from .constants import SPEEDUPS


def _passable_gap(balloon: float, ndim: int) -> float:
    """The width of an opening that curvature cannot close against this balloon."""
    return max(2 * (ndim - 1) / max(abs(balloon), 1e-9), SPEEDUPS.min_gap)


class FloodFill:
    """Carries one front at once through all the open space that it has entered.

    Open space is found on a coarse grid: a block is open if g is high throughout it, and its side
    is a gap that the front would pass. The evolution then only has the last few pixels to go.
    """

    def __init__(
        self, edge: Tensor, valid: Tensor | None, balloon: float, spacing: tuple[float, ...]
    ) -> None:
        from scipy.ndimage import label

        self.sides = [math.ceil(_passable_gap(balloon, len(spacing)) / h) for h in spacing]
        self.sign = math.copysign(1.0, balloon)
        # A valley holds the front where the slope of log g outweighs the balloon.
        closed = edge < max(math.exp(-1.5 * abs(balloon)), SPEEDUPS.min_open_edge)
        if valid is not None and balloon > 0:
            closed |= ~valid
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
        flooded = pixels_of(entered[self.spaces], self.sides, inside.shape)
        return phi.masked_fill(torch.from_numpy(flooded).to(phi.device), self.sign)


def flood_fills(problem: Problem, model: Model, valid: Tensor | None) -> list[FloodFill]:
    """One for each sample; or none, unless this is a GAC whose balloon is one strong number."""
    edge, spacing = problem.terms.edge, problem.scheme.spacing
    if edge is None or not isinstance(model, GAC) or isinstance(model.balloon, Tensor):
        return []
    if _passable_gap(model.balloon, len(spacing)) > SPEEDUPS.max_gap:
        return []
    return [
        FloodFill(edge[k, None], None if valid is None else valid[k, None], model.balloon, spacing)
        for k in range(len(edge))
    ]
