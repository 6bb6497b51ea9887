"""Advancing φ only in boxes around its contours, for models under which the rest stands still."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._equation.terms import Terms, travel_limit
from .._evolution.problem import Problem
from .stopping import CHECK_EVERY
from .tiles import any_in_tiles

Box = tuple[Any, ...]  # of slices
_TILE = 4  # pixels
_MOST_BOXES = 16  # each costs a call, so more than these are taken as one
_WORTHWHILE = 0.8  # boxes that cover more than this share save less than their copies cost


def hull(boxes: list[Box], shape: torch.Size, margin: int = 0) -> Box:
    """The smallest box around these, with a margin of so many pixels."""
    return tuple(
        slice(
            max(min((box[axis].start for box in boxes), default=0) - margin, 0),
            min(max((box[axis].stop for box in boxes), default=1) + margin, size),
        )
        for axis, size in enumerate(shape)
    )


def boxes_around(
    phi: Tensor, last: list[Box] | None, spacing: tuple[float, ...], heading: float
) -> list[Box]:
    """Boxes that do not overlap, and that no contour of one sample leaves before the next check.

    The contours lie in the ``last`` boxes, if there are any. They move outward if ``heading`` is
    positive, inward if it is negative, and either way at zero.
    """
    from scipy.ndimage import maximum_filter

    shape, whole = phi.shape[2:], [tuple(slice(0, size) for size in phi.shape[2:])]
    reach = [math.ceil((CHECK_EVERY * travel_limit(spacing) / h + 1) / _TILE) for h in spacing]
    region = hull(whole if last is None else last, shape, _TILE * max(reach))
    inside = to_numpy(phi)[0, 0, *region] > 0
    near = [
        maximum_filter(
            any_in_tiles(side, [_TILE] * len(shape)),
            [2 * tiles + 1 for tiles in reach] if sign * heading >= 0 else 3,
        )
        for side, sign in ((inside, 1), (~inside, -1))
    ]
    boxes = [
        tuple(
            slice(at.start + _TILE * tiles.start, min(at.start + _TILE * tiles.stop, at.stop))
            for at, tiles in zip(region, box, strict=True)
        )
        for box in _cover((near[0] & near[1]).view(np.uint8))
    ]
    covered = sum(math.prod(x.stop - x.start for x in box) for box in boxes)
    return whole if covered > _WORTHWHILE * shape.numel() else boxes


def _cover(active: np.ndarray) -> list[Box]:
    from scipy import ndimage

    while True:
        boxes = ndimage.find_objects(ndimage.label(active)[0])
        if len(boxes) > _MOST_BOXES:
            return ndimage.find_objects(active)
        if len(boxes) < 2 or all(active[box].all() for box in boxes):
            return boxes
        for box in boxes:
            active[box] = 1


def _part(term: Tensor, sample: int, box: Box) -> Tensor:
    term = term[sample, None] if len(term) > 1 else term
    if term.shape[2:].numel() == 1:
        return term
    return torch.from_numpy(to_numpy(term)[:, :, *box].copy())


def advance_in(
    boxes: list[list[Box]], problem: Problem, phi: Tensor, steps: int, first: int
) -> Tensor:
    """:meth:`Problem.advance` within each sample's boxes."""
    if all(own == [tuple(slice(0, size) for size in phi.shape[2:])] for own in boxes):
        return problem.advance(phi, steps, first)
    moved = to_numpy(phi).copy()
    for sample, own in enumerate(boxes):
        for box in own:
            terms = [x if x is None else _part(x, sample, box) for x in problem.terms]
            part = problem._replace(terms=Terms(*terms))  # type: ignore[arg-type]
            inner = part.advance(_part(phi, sample, box), steps, first)
            moved[sample, 0][box] = to_numpy(inner)[0, 0]
    return torch.from_numpy(moved)
