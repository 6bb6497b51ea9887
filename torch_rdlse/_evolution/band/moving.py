"""Advancing φ only near its contours, for a model whose gate is shut where φ is flat.

The band is a few boxes, so that the dense kernels can serve it.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.terms import Terms, push_limit, travel_limit
from ..problem import Problem
from .boxes import Box, any_in_blocks, box_pixels, disjoint_cover, hull, whole_box, within
from .constants import BAND


class MovingBand:
    """Advances a problem with no gradient. The band is built anew after ``every`` so many steps."""

    def __init__(self, problem: Problem, every: int) -> None:
        self.problem, self.every = problem, every
        self.boxes: list[Any] = []
        self.travel = [every * distance for distance in _furthest_steps(problem)]

    def active_box(self) -> Box:
        """A box that holds every contour, and all that the last steps changed."""
        return hull([box for own in self.boxes for box in own], self.shape) if self.boxes else ()

    def forget(self, sample: int) -> None:
        """This sample's contours have jumped, so look for them everywhere."""
        if self.boxes:
            self.boxes[sample] = [whole_box(self.shape)]

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        if not phi.is_cpu:  # a GPU gains more from one launch for the whole batch
            return self.problem.advance(phi, steps, first)
        if first % self.every == 0:
            self._rebuild(phi)
        if all(own == [whole_box(self.shape)] for own in self.boxes):
            return self.problem.advance(phi, steps, first)
        moved = to_numpy(phi).copy()
        for sample, box in [(k, box) for k, own in enumerate(self.boxes) for box in own]:
            terms = [x if x is None else _part(x, sample, box) for x in self.problem.terms]
            part = self.problem._replace(terms=Terms(*terms))  # type: ignore[arg-type]
            inner = part.advance(_part(phi, sample, box), steps, first)
            moved[sample, 0][box] = to_numpy(inner)[0, 0]
        return torch.from_numpy(moved)

    def _rebuild(self, phi: Tensor) -> None:
        self.shape, spacing = phi.shape[2:], self.problem.scheme.spacing
        last = self.boxes or [[whole_box(self.shape)]] * len(phi)
        pairs = zip(phi.split(1), last, strict=True)
        self.boxes = [_band_boxes(*pair, spacing, self.travel) for pair in pairs]


def _furthest_steps(problem: Problem) -> tuple[float, float]:
    """How far a step may move a contour outward, and inward."""
    terms, scheme = problem.terms, problem.scheme
    limit = push_limit(scheme) if scheme.upwind else travel_limit(scheme.spacing)
    if terms.speed is None:
        return limit, limit
    if terms.velocity is not None:  # it and the speed have a cap each, or share the upwind one
        return (limit, limit) if scheme.upwind else (2 * limit, 2 * limit)
    lowest, highest = (float(x) for x in terms.speed.aminmax())
    outward = limit if highest > 0 or lowest == 0 else 0.0
    if scheme.upwind and highest > 0:
        outward = min(limit, highest * float(terms.dt1.max()))
    return outward, limit if lowest < 0 or highest == 0 else 0.0


def _band_boxes(
    phi: Tensor, last: list[Box], spacing: tuple[float, ...], travel: list[float]
) -> list[Box]:
    """Boxes that do not overlap, and that no contour of one sample leaves within ``every`` steps.

    The contours lie in the ``last`` boxes. They ``travel`` at most so far outward, and inward.
    """
    from scipy.ndimage import maximum_filter

    shape, whole, block = phi.shape[2:], [whole_box(phi.shape[2:])], BAND.block
    reaches = [[math.ceil((distance / h + 1) / block) for h in spacing] for distance in travel]
    region = hull(last, shape, block * max(map(max, reaches)))
    inside = to_numpy(phi)[0, 0, *region] > 0
    near = [
        maximum_filter(
            any_in_blocks(side, [block] * len(shape)),
            [2 * blocks + 1 for blocks in reach],
        )
        for side, reach in zip((inside, ~inside), reaches, strict=True)
    ]
    boxes = [
        tuple(
            slice(at.start + block * blocks.start, min(at.start + block * blocks.stop, at.stop))
            for at, blocks in zip(region, box, strict=True)
        )
        for box in disjoint_cover((near[0] & near[1]).view(np.uint8), BAND.max_boxes)
    ]
    covered = sum(map(box_pixels, boxes))
    return whole if covered > BAND.max_share * shape.numel() else boxes


def _part(term: Tensor, sample: int, box: Box) -> Tensor:
    term = term[sample, None] if len(term) > 1 else term
    if term.shape[2:].numel() == 1:
        return term
    return torch.from_numpy(to_numpy(within(term, box)).copy())
