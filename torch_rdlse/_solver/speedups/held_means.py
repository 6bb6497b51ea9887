"""Chan-Vese's windowed means vary slowly: they are taken on blocks, and held for some steps."""

from typing import Any

from torch import Tensor

from ..._equation.region_force import force_of, memberships, region_means
from ..._equation.terms import region_scale
from ..._evolution.problem import Problem
from ..._imaging.local_means import BlockWindow
from ..constants import SOLVER
from .constants import SPEEDUPS


class HeldMeans:
    def __init__(self, problem: Problem, phi: Tensor) -> None:
        self.problem, self.window = problem, BlockWindow(phi.shape[2:], problem.scheme.window)

    def _held(self, phi: Tensor) -> Problem:
        """The problem with this φ's region force as a fixed speed."""
        terms, scheme, grid = self.problem.terms, self.problem.scheme, self.window.grid
        assert terms.image is not None
        scale, floor = region_scale(scheme, tuple(phi.shape[2:]))

        def average(blocked: Tensor) -> Tensor:
            return self.window.sums([blocked]) * scale

        def blocked(term: Any) -> Tensor:
            if term.shape[2:].numel() > 1:
                return grid.block(term)
            return term.view(len(term), 1, *[1] * (2 * phi.ndim - 5))

        image = grid.block(terms.image)
        means = region_means(*memberships(grid.block(phi), scheme), image, average, floor)
        fields = *map(grid.spread, means), blocked(terms.lambda1), blocked(terms.lambda2)
        force = grid.unblock(force_of(image, *fields))
        speed = force if terms.speed is None else force.add_(terms.speed)
        terms = terms._replace(speed=speed, image=None, lambda1=None, lambda2=None)
        return self.problem._replace(terms=terms, scheme=scheme._replace(window=()))

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        last, refreshes = first + steps, SPEEDUPS.early_refreshes
        while first < last:
            if first % SOLVER.check_every == 0 or first in refreshes:
                self.held = self._held(phi)
            stop = min([x for x in refreshes if x > first] + [last])
            phi, first = self.held.advance(phi, stop - first, first), stop
        return phi
