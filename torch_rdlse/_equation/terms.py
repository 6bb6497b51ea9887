"""The one equation that every model is a case of, and the constants of its discretisation.

    φ ← φ + Δt₁ [ gate(φ) (a div(g n) + speed g + region) − V·∇φ + β well(φ) ]      (Eq. 18)
    φ ← φ + Δt₂ Δφ                                                                  (Eq. 19)

docs/numerics.md derives the limits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

COURANT = 0.75  # the share of a cell that a front may cross in a step, summed over the axes
REGION_DEPTH = 0.5  # the |φ| from which a pixel counts in full toward its region's mean
RIDGE_SLOPE = 0.1  # the least |∇φ| with which an upwind speed opposes curvature
WALL_RATIO = 8.0  # (a − b)² / ab past which two speeds are walled off: about tenfold, or opposed


class Terms(NamedTuple):
    """The tensors of the equation, each ``(B or 1, C, *S or ones)``; None is an absent term."""

    dt1: Tensor
    dt2: Tensor
    curvature: Tensor | None = None
    speed: Tensor | None = None
    edge: Tensor | None = None
    velocity: Tensor | None = None
    image: Tensor | None = None
    lambda1: Tensor | None = None
    lambda2: Tensor | None = None


class Scheme(NamedTuple):
    """All that is not a tensor."""

    spacing: tuple[float, ...]
    gate: str  # "gradient", "lorentz" (Eq. 12) or "cosine" (Eq. 11)
    stable: bool
    eps: float  # ε in |∇φ|ε = √(|∇φ|² + ε²)
    width: float = 1.0  # ρ of the Dirac
    well: float = 0.0  # β
    window: tuple[int, ...] = ()  # radius of the region means along each axis; () is global
    force: Callable[[Tensor], Tensor] | None = None  # a user's addition to the speed
    upwind: bool = False  # only if it is stable, and its gate is the gradient


def diffusion_limit(spacing: tuple[float, ...]) -> float:
    """The largest stable Δt₂: Eq. 21 for any dimension and spacing."""
    return 0.5 / sum([1 / h**2 for h in spacing])


def curvature_limit(scheme: Scheme) -> float:
    """The cap on Δt₁·a·gate: half the limit of the diffusion that curvature is on a flat φ."""
    return 2 * scheme.eps * diffusion_limit(scheme.spacing)


def travel_limit(spacing: tuple[float, ...]) -> float:
    """The cap on the distance that a front moves in a step."""
    return COURANT / sum([1 / h for h in spacing])


def push_limit(scheme: Scheme) -> float:
    """The cap on Δt₁·|speed·g + region|. With a Dirac gate it keeps the update monotone in φ."""
    if scheme.upwind:
        return COURANT * math.sqrt(2 * diffusion_limit(scheme.spacing))
    if scheme.gate == "gradient":
        return travel_limit(scheme.spacing)
    steepest = math.pi / 2 if scheme.gate == "cosine" else 3 * math.sqrt(3) / (8 * math.pi)
    return COURANT * scheme.width**2 / steepest


def gate_peak(scheme: Scheme) -> float:
    """The curvature term's gate at the contour of a signed distance."""
    if scheme.gate == "gradient":
        return math.sqrt(1 + scheme.eps**2)
    return 1 / (scheme.width * (1 if scheme.gate == "cosine" else math.pi))


def region_scale(scheme: Scheme, shape: tuple[int, ...]) -> tuple[float, float]:
    """One over the pixels that a mean spans, and the share below which a region is absent."""
    if scheme.window:
        return 1 / math.prod([2 * radius + 1 for radius in scheme.window]), 0.01
    scale = 1 / math.prod(shape)
    return scale, scale * (0.1 if scheme.stable else 1e-10)


def is_advective(scheme: Scheme) -> bool:
    """Whether ``|∇φ| div(g n)`` is split into ``g κ |∇φ| + ∇g·∇φ``, so that it can be upwinded."""
    return scheme.stable and scheme.gate == "gradient"


def checkpoint_interval(steps: int) -> int:
    """Steps between the states that are kept for the backward pass."""
    return 1 if steps <= 56 else math.ceil(math.sqrt(steps))
