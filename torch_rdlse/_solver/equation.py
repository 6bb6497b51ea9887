"""The equation that a solver runs, with its options made to suit each other."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._equation.defaults import PAPER_DT1
from .._equation.models import GAC, Model
from .._equation.regularizers import GDRLSE
from .._equation.terms import diffusion_limit
from .._evolution.equation import Equation


def default_scheme(model: Model | None) -> str:
    """Upwind wherever a speed says where the front is to go. Edges need the stable one's smoothing."""
    if isinstance(model, GAC):
        is_map = isinstance(model.balloon, Tensor) and model.balloon.ndim > 1
        is_own = isinstance(model.curvature, Tensor) or model.curvature < GAC.curvature
        return "upwind" if is_map or is_own else "stable"
    return "upwind" if model is not None and model._gate()[0] == "gradient" else "stable"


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
