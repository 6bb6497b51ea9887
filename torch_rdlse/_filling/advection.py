"""Carrying a level set from slice to slice, with the flow as the evolution's velocity."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from .._arrays import to_numpy
from .._equation.models import Motion
from .._equation.terms import travel_limit
from .._evolution.band.boxes import Box, bounding_box, hull
from .._evolution.equation import Equation
from .._labels import sampled
from .constants import FILLING
from .flow import Flow

_TRACERS = 256  # pixels of a mask that are followed, to see where it goes


class Advection:
    """It counts its steps."""

    def __init__(self, backend: str) -> None:
        self.equation = Equation.checked(Motion(), scheme="upwind", backend=backend)
        blank = torch.zeros(1, 1, 1, 1, device="cpu")
        self.steps, self.backend = 0, self.equation.pose(blank)[1].mode.backend

    def carried(self, phi: np.ndarray, flows: Sequence[Flow | None]) -> list[np.ndarray]:
        """φ, and then φ after each flow."""
        states = [phi]
        for flow in flows:
            states.append(states[-1] if flow is None else self._across(states[-1], flow))
        return states

    def _across(self, phi: np.ndarray, flow: Flow) -> np.ndarray:
        """Whole pixels of the common motion are a shift, which spares the contour their blur."""
        front = np.abs(phi) < FILLING.front_width
        weights, column = flow.trust * (phi > -1), (-1, *[1] * phi.ndim)
        if not (front.any() and weights.any()):
            return phi
        common = _common_motion(flow.shifts, weights).reshape(column)
        whole = common.round()
        velocity = common - whole + flow.trust * (flow.shifts - common)
        furthest = min(float(np.abs(velocity[:, front]).max()), FILLING.max_deformation)
        if steps := math.ceil(furthest / travel_limit((1.0,) * phi.ndim)):
            start, velocity = (torch.from_numpy(x[None]) for x in (phi[None], velocity))
            start, problem = self.equation.pose(start, velocity=velocity, dt1=1 / steps, dt2=0.0)
            phi, self.steps = to_numpy(problem.advance(start, steps))[0, 0], self.steps + steps
        moves = zip(phi.shape, whole.ravel().astype(int), strict=True)
        return sampled(phi, [(np.arange(size) - move).clip(0, size - 1) for size, move in moves])


def _common_motion(shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted median, drawn toward zero if little of the object is trusted."""
    known = weights > 0
    median = [
        np.quantile(x[known], 0.5, weights=weights[known], method="inverted_cdf") for x in shifts
    ]
    return np.array(median, np.float32) * min(float(weights.sum()) / FILLING.radius**2, 1.0)


def way_of(mask: np.ndarray, flows: Sequence[Flow | None]) -> Box:
    """A box around a mask, and around where the flows take it."""
    boxes, places = [bounding_box(mask)], np.argwhere(mask)
    places, last = places[:: len(places) // _TRACERS + 1].T, np.subtract(mask.shape, 1)[:, None]
    moved = places.astype(np.float32)
    for flow in filter(None, flows):
        moved = (moved + flow.shifts[:, *places] * flow.trust[*places]).clip(0, last)
        places = moved.round().astype(int)
        boxes.append(tuple(slice(x.min(), x.max() + 1) for x in places))
    return hull(boxes, mask.shape)
