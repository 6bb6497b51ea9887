"""Where, and how often, the solver works out each term. ``RDLSE`` does so everywhere and always."""

from typing import Any, Protocol

from torch import Tensor

from .._equation.models import GAC, EdgeBased, Model
from .._equation.region_force import force_of, memberships, region_means
from .._equation.regularizers import ReactionDiffusion
from .._equation.stencils import window_sum
from .._equation.terms import region_scale
from .._evidence.cells import Cells
from .._evidence.means import cell_sides
from .._evolution.problem import Problem
from .boxes import Box, advance_in, boxes_around, hull
from .head_start import HeadStart, passable_gap
from .stopping import CHECK_EVERY

_EARLY_REFRESHES = (0, 4, 12)  # the steps, before the first check, at which means are taken


class Pace(Protocol):
    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor: ...


def choose_pace(
    problem: Problem, model: Model, phi: Tensor, valid: Tensor | None, *, may_skip: bool
) -> Pace:
    """``may_skip`` says that only the contour at rest matters, and not its way there."""
    if not (problem.scheme.stable and isinstance(problem.regularizer, ReactionDiffusion)):
        return problem
    if problem.scheme.window:
        return SlowMeans(problem, phi)
    if isinstance(model, GAC | EdgeBased) and problem.scheme.gate != "lorentz":
        return NearContours(problem, _head_starts(problem, model, valid) if may_skip else [])
    return problem


def _head_starts(problem: Problem, model: Any, valid: Tensor | None) -> list[HeadStart]:
    edge, spacing = problem.terms.edge, problem.scheme.spacing
    if edge is None or not isinstance(model, GAC) or isinstance(model.balloon, Tensor):
        return []
    if passable_gap(model.balloon, len(spacing)) is None:
        return []
    return [
        HeadStart(edge[k, None], None if valid is None else valid[k, None], model.balloon, spacing)
        for k in range(len(edge))
    ]


class NearContours:
    """For an edge model, whose gate is shut where φ is flat."""

    def __init__(self, problem: Problem, head_starts: list[HeadStart]) -> None:
        self.problem, self.head_starts = problem, head_starts
        self.boxes: list[Any] = []
        speed, self.heading = problem.terms.speed, 0.0
        if speed is not None and problem.terms.velocity is None:
            self.heading = float(speed.min() >= 0) - float(speed.max() <= 0)

    def busy(self) -> Box:
        """A box that holds every contour, and all that the last steps changed."""
        return hull([box for own in self.boxes for box in own], self.shape) if self.boxes else ()

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        if first % CHECK_EVERY == 0:
            phi = self._look_around(phi)
        if not phi.is_cpu:  # a GPU gains more from one launch for the whole batch
            return self.problem.advance(phi, steps, first)
        return advance_in(self.boxes, self.problem, phi, steps, first)

    def _look_around(self, phi: Tensor) -> Tensor:
        self.shape = phi.shape[2:]
        last, spacing = self.boxes or [None] * len(phi), self.problem.scheme.spacing
        for sample, head_start in enumerate(self.head_starts):
            if (flooded := head_start.apply(phi[sample, None])) is not None:
                phi = (
                    flooded if len(phi) == 1 else phi.slice_scatter(flooded, 0, sample, sample + 1)
                )
                last[sample] = None
        if phi.is_cpu:
            pairs = zip(phi.split(1), last, strict=True)
            self.boxes = [boxes_around(*pair, spacing, self.heading) for pair in pairs]
        return phi


class SlowMeans:
    """For windowed means, which vary slowly: they are taken on cells, and held for some steps."""

    def __init__(self, problem: Problem, phi: Tensor) -> None:
        radii, self.problem = problem.scheme.window, problem
        cell = [min(side, n) for side, n in zip(cell_sides(radii), phi.shape[2:], strict=True)]
        self.radii = [round(((2 * r + 1) / c - 1) / 2) for r, c in zip(radii, cell, strict=True)]
        self.cells = Cells(phi.shape[2:], cell)

    def _held(self, phi: Tensor) -> Problem:
        """The problem with this φ's region force as a fixed speed."""
        terms, scheme, cells = self.problem.terms, self.problem.scheme, self.cells
        assert terms.image is not None
        scale, floor = region_scale(scheme, tuple(phi.shape[2:]))

        def average(blocked: Tensor) -> Tensor:
            return window_sum(cells.sums([blocked]), self.radii) * scale

        def blocked(term: Any) -> Tensor:
            if term.shape[2:].numel() > 1:
                return cells.block(term)
            return term.view(len(term), 1, *[1] * (2 * phi.ndim - 5))

        image = cells.block(terms.image)
        means = region_means(*memberships(cells.block(phi), scheme), image, average, floor)
        fields = *map(cells.spread, means), blocked(terms.lambda1), blocked(terms.lambda2)
        force = cells.unblock(force_of(image, *fields))
        speed = force if terms.speed is None else force.add_(terms.speed)
        terms = terms._replace(speed=speed, image=None, lambda1=None, lambda2=None)
        return self.problem._replace(terms=terms, scheme=scheme._replace(window=()))

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        last = first + steps
        while first < last:
            if first % CHECK_EVERY == 0 or first in _EARLY_REFRESHES:
                self.held = self._held(phi)
            stop = min([x for x in _EARLY_REFRESHES if x > first] + [last])
            phi, first = self.held.advance(phi, stop - first, first), stop
        return phi
