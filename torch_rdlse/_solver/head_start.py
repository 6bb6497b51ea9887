"""Skipping the part of a geodesic contour's way on which nothing could stop it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .tiles import any_in_tiles, pixels_of

_WIDEST_CELL = 32  # pixels; a balloon that needs wider gaps is too weak to be sure of


def passable_gap(balloon: float, ndim: int) -> float | None:
    """The width of an opening that curvature cannot close against this balloon."""
    width = 2 * (ndim - 1) / max(abs(balloon), 1e-9)
    return max(width, 4.0) if width <= _WIDEST_CELL else None


class HeadStart:
    """Carries one front at once through all the open space that it has entered.

    Open space is found on a coarse grid: a cell is open if g is high throughout it, and its side is
    a gap that the front would pass. The evolution then only has the last few pixels to go.
    """

    def __init__(
        self, edge: Tensor, valid: Tensor | None, balloon: float, spacing: tuple[float, ...]
    ) -> None:
        from scipy.ndimage import label

        gap = passable_gap(balloon, len(spacing)) or _WIDEST_CELL
        self.sides = [math.ceil(gap / h) for h in spacing]
        self.sign = math.copysign(1.0, balloon)
        # A valley holds the front where the slope of log g outweighs the balloon.
        blocked = edge < max(math.exp(-1.5 * abs(balloon)), 0.4)
        if valid is not None and balloon > 0:
            blocked |= ~valid
        self.spaces, count = label(~any_in_tiles(to_numpy(blocked)[0, 0], self.sides))
        self.pending = np.arange(count + 1) > 0

    def apply(self, phi: Tensor) -> Tensor | None:
        """φ after flooding each new space in which the front has taken a whole cell, if any."""
        if not self.pending.any():
            return None
        inside = to_numpy(phi)[0, 0] > 0 if phi.is_cpu else to_numpy(phi > 0)[0, 0]
        entered = np.zeros_like(self.pending)
        entered[self.spaces[~any_in_tiles(~inside if self.sign > 0 else inside, self.sides)]] = True
        entered &= self.pending
        if not entered.any():
            return None
        self.pending &= ~entered
        flooded = pixels_of(entered[self.spaces], self.sides, inside.shape)
        return phi.masked_fill(torch.from_numpy(flooded).to(phi.device), self.sign)
