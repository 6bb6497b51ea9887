"""Which speed-up suits a problem."""

from typing import Protocol

from torch import Tensor

from ..._equation.models import GAC, EdgeBased, Model, Motion, Threshold
from ..._equation.regularizers import ReactionDiffusion
from ..._evolution.problem import Problem
from .flood_fill import FloodedBand, flood_fills
from .held_means import HeldMeans


class Stepper(Protocol):
    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor: ...


def choose_stepper(
    problem: Problem, model: Model, phi: Tensor, valid: Tensor | None, *, flood: bool
) -> Stepper:
    """What advances the problem. ``flood`` allows a front to jump across open space."""
    if not (problem.scheme.stable and isinstance(problem.regularizer, ReactionDiffusion)):
        return problem
    if problem.scheme.window:
        return HeldMeans(problem, phi)
    if isinstance(model, GAC | EdgeBased | Motion | Threshold) and problem.scheme.gate != "lorentz":
        return FloodedBand(problem, flood_fills(problem, model, valid) if flood else [])
    return problem
