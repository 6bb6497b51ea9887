"""The bounds of a :class:`Threshold`: checked for a call, and learned."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equation.models import Threshold
from .._equation.threshold import bounds_from, check_order, margin_of, threshold_speed

BOUNDS = ("lower", "upper")
_NEEDS_SOFTNESS = (
    "An infinite bound gives the speed no scale; pass softness=, the distance from the other bound "
    "at which the speed is highest."
)


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, Real) and math.isinf(bound)


def speed_term(model: Threshold, phi: Tensor, image: Tensor | None, *bounds: Any) -> Tensor:
    """The speed for a call's lower and upper bound."""
    if image is None:
        raise TypeError("Threshold needs the image: call layer(phi, image).")
    if model.softness is None and any(map(_is_infinite, bounds)):
        raise ValueError(_NEEDS_SOFTNESS)
    check_order(*bounds)
    own = bounds_from(phi, image) if any(x is None for x in bounds) else ()

    def checked(side: int) -> Tensor:
        if _is_infinite(bounds[side]):
            return phi.new_full((), bounds[side])
        return (
            own[side] if bounds[side] is None else _checks.weight(BOUNDS[side], bounds[side], phi)
        )

    lower, upper = checked(0), checked(1)
    softness = model.softness or ((upper - lower) / 2).clamp(min=1e-12)
    return threshold_speed(margin_of(image, lower, upper, softness))


def check_learnable(model: Threshold) -> None:
    """A learned bound moves in units of the softness, or else of half the range."""
    if model.softness is None and not (
        isinstance(model.lower, Real) and isinstance(model.upper, Real)
    ):
        raise ValueError("To learn a bound, give the model two numbers as its start, or softness=.")
    if model.softness is None and (_is_infinite(model.lower) or _is_infinite(model.upper)):
        raise ValueError(_NEEDS_SOFTNESS)


def learned_bounds(model: Any, raw: dict[str, Tensor]) -> dict[str, Tensor]:
    """They equal the model's where ``raw`` is 0, and never cross."""
    ends = (model.lower, model.upper)
    if not all(isinstance(x, Real) and math.isfinite(x) for x in ends):
        return {name: getattr(model, name) + model.softness * x for name, x in raw.items()}
    half, moves = (model.upper - model.lower) / 2, [raw.get(name, 0.0) for name in BOUNDS]
    width = 2 * half * torch.exp((moves[1] - moves[0]) / 2)  # type: ignore[arg-type]
    if len(raw) == 1:
        return {"lower": ends[1] - width} if "lower" in raw else {"upper": ends[0] + width}
    middle = ends[0] + half * (1 + (moves[0] + moves[1]) / 2)
    return {"lower": middle - width / 2, "upper": middle + width / 2}
