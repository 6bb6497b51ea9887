"""Skipping the part of a geodesic contour's way on which nothing could stop it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._evidence.cells import Cells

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
        self.cells = Cells(edge.shape[2:], [math.ceil(gap / h) for h in spacing])
        self.sign = math.copysign(1.0, balloon)
        # A valley holds the front where the slope of log g outweighs the balloon.
        blocked = edge < max(math.exp(-1.5 * abs(balloon)), 0.4)
        if valid is not None and balloon > 0:
            blocked |= ~valid
        self.spaces, count = label(~self._any(blocked))
        self.pending = np.arange(count + 1) > 0

    def _any(self, mask: Tensor) -> np.ndarray:
        return to_numpy(self.cells.highest(mask.view(torch.uint8)))[0, 0] > 0

    def apply(self, phi: Tensor) -> Tensor | None:
        """φ after flooding each new space in which the front has taken a whole cell, if any."""
        if not self.pending.any():
            return None
        entered = np.zeros_like(self.pending)
        entered[self.spaces[~self._any(phi <= 0 if self.sign > 0 else phi > 0)]] = True
        entered &= self.pending
        if not entered.any():
            return None
        self.pending &= ~entered
        flooded = self.cells.spread(torch.tensor(entered[self.spaces], device=phi.device))
        return self.cells.unblock(
            self.cells.block(phi).masked_fill(flooded, self.sign)
        ).contiguous()
