"""Keeping a small object from draining away under a signed speed.

The scheme's viscosity carries φ across a contour that rests between two opposed speeds. With no
edge there, it outdoes the double well in a disk or a ball of 6 pixels' radius, but not of 11.
"""

import torch
from torch import Tensor

from ..._equation.stencils import dilate
from ..constants import SOLVER
from ..speedups.choice import Stepper
from ..speedups.constants import SPEEDUPS
from .constants import TWO_PHASE


class Refilling:
    """Sets φ back to 1 where the speed is strong, the contour has been, and φ has since sunk."""

    def __init__(self, speed: Tensor) -> None:
        flat, shape = speed.flatten(1), (-1, *[1] * (speed.ndim - 1))
        lowest, highest = flat.amin(1).view(shape), flat.amax(1).view(shape)
        self.strong = (speed > SPEEDUPS.strong_share * highest.clamp(min=0)) & (lowest < 0)
        self.held = torch.zeros_like(self.strong)

    def advance(self, stepper: Stepper, phi: Tensor, steps: int, first: int) -> Tensor:
        # Between checks the free evolution goes on, and its refilled state is only shown.
        if first % SOLVER.check_every == 0:
            self.free, self.reached = phi, self.strong & (phi > 0)
        self.free = stepper.advance(self.free, steps, first)
        full = dilate(self.free > TWO_PHASE.full_phi, [TWO_PHASE.seed_room] * (phi.ndim - 2))
        held = self.held | (self.reached & ~full)
        if (first + steps) % SOLVER.check_every == 0:
            self.held = held  # once and for all, or the object would swell and shrink in turn
        return self.free.masked_fill(held, 1.0)

    def keep(self, samples: Tensor) -> None:
        self.strong, self.held = self.strong[samples], self.held[samples]
