"""Advancing φ only near its contours, for an edge model, whose gate is shut where φ is flat.

The band is a few boxes, so that the dense kernels can serve it.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.terms import Terms, travel_limit
from ..._evolution.problem import Problem
from ..._fused.cpu.threads import run_together
from ..constants import SOLVER
from .boxes import Box, box_pixels, disjoint_cover, hull, whole_box, within
from .coarse_masks import any_in_blocks
from .constants import SPEEDUPS
from .flood_fill import FloodFill


class NarrowBand:
    """It is built anew at each check for rest, after any of each sample's ``fills``."""

    def __init__(self, problem: Problem, fills: list[list[FloodFill]]) -> None:
        self.problem, self.fills = problem, fills
        self.boxes: list[Any] = []
        speed, self.heading = problem.terms.speed, 0.0
        if speed is not None and problem.terms.velocity is None:
            self.heading = float(speed.min() >= 0) - float(speed.max() <= 0)
        # A speed and a velocity have a cap each.
        movers = 1 + (speed is not None and problem.terms.velocity is not None)
        self.travel = SOLVER.check_every * travel_limit(problem.scheme.spacing) * movers

    def active_box(self) -> Box:
        """A box that holds every contour, and all that the last steps changed."""
        return hull([box for own in self.boxes for box in own], self.shape) if self.boxes else ()

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        if first % SOLVER.check_every == 0:
            phi = self._rebuild(phi)
        # A GPU gains more from one launch for the whole batch.
        if not phi.is_cpu or all(own == [whole_box(self.shape)] for own in self.boxes):
            return self.problem.advance(phi, steps, first)
        moved = to_numpy(phi).copy()
        boxes = [(sample, box) for sample, own in enumerate(self.boxes) for box in own]
        pending = iter(boxes)

        @torch.no_grad()
        def job(_: int) -> None:
            for sample, box in pending:
                terms = [x if x is None else _part(x, sample, box) for x in self.problem.terms]
                part = self.problem._replace(terms=Terms(*terms))  # type: ignore[arg-type]
                inner = part.advance(_part(phi, sample, box), steps, first)
                moved[sample, 0][box] = to_numpy(inner)[0, 0]

        small = all(box_pixels(box) < SPEEDUPS.shared_box for _, box in boxes)
        threads = torch.get_num_threads() if small and self.problem.backend == "fused" else 1
        run_together(job, min(threads, len(boxes)), elements=phi.numel())
        return torch.from_numpy(moved)

    def _rebuild(self, phi: Tensor) -> Tensor:
        self.shape = phi.shape[2:]
        last, spacing = self.boxes or [None] * len(phi), self.problem.scheme.spacing
        for sample, fill in [(k, x) for k, own in enumerate(self.fills) for x in own]:
            if (flooded := fill.apply(phi[sample, None])) is not None:
                phi = (
                    flooded if len(phi) == 1 else phi.slice_scatter(flooded, 0, sample, sample + 1)
                )
                last[sample] = None
        if phi.is_cpu:
            pairs = zip(phi.split(1), last, strict=True)
            self.boxes = [_band_boxes(*pair, spacing, self.heading, self.travel) for pair in pairs]
        return phi


def _band_boxes(
    phi: Tensor, last: list[Box] | None, spacing: tuple[float, ...], heading: float, travel: float
) -> list[Box]:
    """Boxes that do not overlap, and that no contour of one sample leaves before the next check.

    The contours lie in the ``last`` boxes, if there are any. They ``travel`` at most so far:
    outward if ``heading`` is positive, inward if it is negative, and either way at zero.
    """
    from scipy.ndimage import maximum_filter

    shape, whole, block = phi.shape[2:], [whole_box(phi.shape[2:])], SPEEDUPS.band_block
    reach = [math.ceil((travel / h + 1) / block) for h in spacing]
    region = hull(whole if last is None else last, shape, block * max(reach))
    inside = to_numpy(phi)[0, 0, *region] > 0
    near = [
        maximum_filter(
            any_in_blocks(side, [block] * len(shape)),
            [2 * blocks + 1 for blocks in reach] if sign * heading >= 0 else 3,
        )
        for side, sign in ((inside, 1), (~inside, -1))
    ]
    boxes = [
        tuple(
            slice(at.start + block * blocks.start, min(at.start + block * blocks.stop, at.stop))
            for at, blocks in zip(region, box, strict=True)
        )
        for box in disjoint_cover((near[0] & near[1]).view(np.uint8), SPEEDUPS.max_boxes)
    ]
    covered = sum(map(box_pixels, boxes))
    return whole if covered > SPEEDUPS.max_band_share * shape.numel() else boxes


def _part(term: Tensor, sample: int, box: Box) -> Tensor:
    term = term[sample, None] if len(term) > 1 else term
    if term.shape[2:].numel() == 1:
        return term
    return torch.from_numpy(to_numpy(within(term, box)).copy())
