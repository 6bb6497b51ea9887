"""The equation that a solver runs, with its options made to suit each other."""

from dataclasses import replace
from typing import Any

from .._equation.defaults import PAPER_DT1
from .._equation.models import Model
from .._equation.regularizers import GDRLSE
from .._equation.terms import diffusion_limit
from .._evolution.equation import Equation


def solver_equation(model: Model, spacing: tuple[float, ...], options: dict[str, Any]) -> Equation:
    equation = Equation.checked(model, spacing=spacing, **options)
    rival, dt1 = equation.regularizer, equation.weights(len(spacing))["dt1"]
    if (
        equation.dt1 is None
        and isinstance(rival, GDRLSE)
        and dt1 * rival.alpha > diffusion_limit(spacing)
    ):
        # α goes with the paper's short step. With the long one of Chan-Vese its term would sit at
        # the stability limit, where a checkerboard never dies down.
        return equation._replace(regularizer=replace(rival, alpha=rival.alpha * PAPER_DT1 / dt1))
    return equation
