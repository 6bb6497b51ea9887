"""One level set for each label, each pushed by how much better it fits than its best rival."""

from collections.abc import Callable

from torch import Tensor

from .._evolution.equation import Equation
from .._margins import margins
from .constants import SOLVER


class Competition:
    """Advances a ``(B, K, *S)`` φ. ``force`` takes φ, and is asked ``every`` so many steps."""

    def __init__(self, equation: Equation, force: Callable[[Tensor], Tensor], every: int) -> None:
        self.equation, self.force, self.every = equation, force, every

    def pose(self, phi: Tensor, mu: Tensor) -> None:
        """Take the force of this φ, and ``mu`` for each sample."""
        force, self.mu = self.force(phi).flatten(0, 1)[:, None], mu
        weights = {"force": force, "mu": mu.repeat_interleave(phi.shape[1])}
        self.problem = self.equation.pose(force, **weights)[1]

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        last, settle = first + steps, SOLVER.settle_every if phi.shape[1] > 1 else self.every
        while first < last:
            count = min(last - first, settle - first % settle)
            phi = self.problem.advance(phi.flatten(0, 1)[:, None], count, first).view(phi.shape)
            first += count
            if first % settle == 0 and phi.shape[1] > 1:
                phi = margins(phi) / 2  # exactly one label is positive at each pixel
            if first % self.every == 0:
                self.pose(phi, self.mu)
        return phi
