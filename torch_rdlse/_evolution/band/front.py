"""Motion as a front: a pixel changes its side only when the contour arrives at it.

A gate like δ(φ) acts on every level line, so a strong force can open a hole, or raise an island,
far from the contour. Here the new side spreads from the old contour by a pixel a step, through the
pixels that the force has won for it, and those that it does not reach keep the value that they had.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation import stencils
from ..._runtime.fallback import checked
from ..._runtime.kernels import kernel
from ..._runtime.literals import literal
from ..._runtime.memory import planes
from ..._runtime.mode import Mode
from .pixels import sides_of


class Front(NamedTuple):
    steps: int
    new_holes: bool  # whether the outside may arise anywhere

    def advanced(self, before: Tensor, after: Tensor, mode: Mode) -> Tensor:
        """``after``, as far as the front gets."""
        search: Any = partial(reached, mode=mode)
        if mode.suits_triton():
            from . import sides_gpu

            search = checked("the front", sides_gpu.reached, search, mode)
        return torch.where(search(before.detach(), after.detach(), *self), after, before)

    def hold(self, phi: Tensor, pixels: np.ndarray, values: np.ndarray) -> None:
        """The same on the CPU, in place: from φ before, and in the band's ``values`` after."""
        _hold(planes(phi), pixels, values, self.steps, self.new_holes)


def reached(before: Tensor, after: Tensor, steps: int, new_holes: bool, mode: Mode) -> Tensor:
    sides, won = sides_of(before), sides_of(after)
    if new_holes:
        sides = sides.maximum(literal([0, 1], won).view(2, *[1] * (won.ndim - 2)))
    if mode.readable:  # a CPU takes booleans, and is several times as fast on them
        sides, won = sides > 0, won > 0
    for _ in range(steps):
        sides = stencils.dilate_by(sides, 1, mode).minimum(won)
    return sides.amax(1, keepdim=True) > 0


@kernel
def _hold(phi: Any, pixels: Any, values: Any, steps: int, new_holes: bool) -> None:
    (_, depth, height, width), flat = phi.shape, phi.reshape(-1)
    waiting = [j for j in range(len(pixels)) if (flat[pixels[j]] > 0) != (values[j] > 0)]
    # For each pixel that is to change its side, the step in which it does.
    arrivals, never = np.zeros(len(flat), np.uint8), np.uint8(255)
    for j in waiting:
        arrivals[pixels[j]] = 1 if new_holes and values[j] <= 0 else never
    for step in range(1, min(steps + 1, 255)):
        for j in waiting:
            if arrivals[pixels[j]] != never:
                continue
            line, x = divmod(pixels[j], width)
            (n, z), y = divmod(line // height, depth), line % height
            for k in range(max(z - 1, 0), min(z + 2, depth)):
                for i in range(max(y - 1, 0), min(y + 2, height)):
                    row = ((n * depth + k) * height + i) * width
                    for other in range(row + max(x - 1, 0), row + min(x + 2, width)):
                        was = (flat[other] > 0) == (values[j] > 0)
                        if (was and (step == 1 or arrivals[other] == 0)) or (
                            not was and 0 < arrivals[other] < step
                        ):
                            arrivals[pixels[j]] = step
    for j in waiting:
        if arrivals[pixels[j]] == never:
            values[j] = flat[pixels[j]]
