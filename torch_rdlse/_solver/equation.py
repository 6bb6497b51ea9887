"""The equation that a solver runs, with its options made to suit each other."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._equation.defaults import PAPER_DT1
from .._equation.models import GAC, Model
from .._equation.regularizers import GDRLSE
from .._equation.terms import diffusion_limit
from .._evolution.equation import Equation


def default_scheme(model: Model | None, maps: dict[str, Tensor]) -> str:
    """Upwind wherever a speed says where to go. Edges alone need the stable scheme's smoothing."""
    if isinstance(model, GAC):
        speed = maps.get("balloon")
        is_signed = (
            speed is not None and speed.shape[2:].numel() > 1 and speed.min() <= 0 < speed.max()
        )
        curvature = maps["curvature"].max() if "curvature" in maps else model.curvature
        return "upwind" if is_signed or curvature < 1 else "stable"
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
