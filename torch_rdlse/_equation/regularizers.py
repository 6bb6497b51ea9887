"""The paper's diffusion step and its rivals, behind one interface."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .. import _checks
from . import reaction, stencils
from .algorithm_1 import reaction_diffusion_step
from .terms import Scheme, Terms, diffusion_limit, travel_limit


class _Regularizer:
    _keeps_distance = False  # if so, the well that draws φ to ±1 is left out

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        """One whole iteration; ``index`` counts them from 0."""
        raise NotImplementedError


@dataclass(frozen=True)
class ReactionDiffusion(_Regularizer):
    """``"rd"``: Algorithm 1, a reaction step and then a diffusion step of length ``dt2``.

    References:
        :ref:`Zhang et al. <zhang>`, Section 4.1.
    """

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        return reaction_diffusion_step(phi, terms, scheme)


@dataclass(frozen=True)
class Unregularized(_Regularizer):
    """``"none"``: the reaction step alone.

    References:
        :ref:`Zhang et al. <zhang>`, Eq. 18.
    """

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        return reaction.react(phi, terms, scheme)


@dataclass(frozen=True)
class GDRLSE(_Regularizer):
    """``"gdrlse1"`` to ``"gdrlse3"``: adds ``α div(r(|∇φ|) ∇φ)`` within the step (Eq. 10).

    Args:
        variant: 1 draws the slope to 1 (Eq. 7); 2 to 0 or 1 (Eq. 8); 3 flattens φ (Eq. 9).
        alpha: The term's weight. Δt₁·α is capped at the diffusion's stability limit.
        rho: The width of the step in variant 3's rate.

    Raises:
        ValueError: If ``variant`` is not 1, 2 or 3, ``alpha`` is negative or ``rho`` not positive.

    References:
        :ref:`Zhang et al. <zhang>`, Section 2.2.
    """

    variant: int
    _: KW_ONLY
    alpha: float = 0.2
    rho: float = 0.5
    _keeps_distance = True

    def __post_init__(self) -> None:
        _checks.choice("variant", self.variant, (1, 2, 3))
        _checks.number("alpha", self.alpha, minimum=0)
        _checks.positive("rho", self.rho)

    def _rate(self, norm: Tensor) -> Tensor:
        if self.variant == 3:
            return 0.5 + torch.atan((norm - 1) / self.rho) / math.pi
        rate = 1 - 1 / norm
        return rate if self.variant == 1 else torch.where(norm < 1, torch.sinc(2 * norm), rate)

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        slopes = stencils.gradient(phi, scheme.spacing)
        excess = self._rate((stencils.squared_norm(slopes) + 1e-20).sqrt()) - 1
        # Written as Δφ + div((r − 1)∇φ), since only the compact Laplacian damps a checkerboard.
        flow = stencils.divergence([excess * slope for slope in slopes], scheme.spacing)
        flow = flow + stencils.laplacian(phi, scheme.spacing)
        rate = (terms.dt1 * self.alpha).clamp(max=diffusion_limit(scheme.spacing))
        return reaction.react(phi, terms, scheme) + rate * flow


@dataclass(frozen=True, kw_only=True)
class Reinitialization(_Regularizer):
    """``"reinit"``: the traditional method, which solves ``φ_t = S(φ)(1 − |∇φ|)`` (Eq. 5).

    That equation and the model's speed term use Godunov's upwind differences.

    Args:
        every: Steps between two re-initialisations.
        iterations: Iterations of Eq. 5 in each.
        sign: ``"sussman"`` for ``S = φ₀/√(φ₀² + h²)``, ``"peng"`` for ``S = φ/√(φ² + |∇φ|²h²)``.

    Raises:
        ValueError: If ``sign`` is unknown, or a count is out of range.

    References:
        :ref:`Zhang et al. <zhang>`, Section 2.2.
    """

    every: int = 10
    iterations: int = 10
    sign: str = "peng"
    _keeps_distance = True

    def __post_init__(self) -> None:
        _checks.count("every", self.every, minimum=1)
        _checks.count("iterations", self.iterations)
        _checks.choice("sign", self.sign, ("sussman", "peng"))

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        phi = reaction.react(phi, terms, scheme, godunov=True)
        if (index + 1) % self.every:
            return phi
        spacing, h = scheme.spacing, min(scheme.spacing)
        sign = phi / (phi * phi + h * h).sqrt()
        for _ in range(self.iterations):
            if self.sign == "peng":
                steepness = stencils.squared_norm(stencils.gradient(phi, spacing))
                sign = phi / (phi * phi + steepness * h * h + 1e-20).sqrt()
            norm = reaction.godunov_norm(phi, sign < 0, spacing)
            phi = phi + travel_limit(spacing) * sign * (1 - norm)
        return phi


@dataclass(frozen=True, kw_only=True)
class Gaussian(_Regularizer):
    """``"gaussian"``: a blur of ``sigma`` times the finest spacing after each step.

    Raises:
        ValueError: If ``sigma`` is not positive.

    References:
        :ref:`Zhang et al. <zhang>`, Section 6.
    """

    sigma: float = 0.35

    def __post_init__(self) -> None:
        _checks.positive("sigma", self.sigma)

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        sigmas = [self.sigma * min(scheme.spacing) / h for h in scheme.spacing]
        return stencils.gaussian_blur(reaction.react(phi, terms, scheme), sigmas)


@dataclass(frozen=True, kw_only=True)
class Box(_Regularizer):
    """``"box"``: the mean over ``size`` pixels an axis after every ``every`` steps.

    Raises:
        ValueError: If ``size`` is even or below 3, or ``every`` is below 1.

    References:
        :ref:`Zhang et al. <zhang>`, Section 6.
    """

    size: int = 3
    every: int = 1

    def __post_init__(self) -> None:
        _checks.odd("size", self.size)
        _checks.count("every", self.every, minimum=1)

    def _step(self, phi: Tensor, terms: Terms, scheme: Scheme, index: int) -> Tensor:
        phi = reaction.react(phi, terms, scheme)
        if (index + 1) % self.every == 0:
            for axis in range(len(scheme.spacing)):
                phi = stencils.correlate(phi, [1 / self.size] * self.size, axis)
        return phi


def as_regularizer(regularizer: str | _Regularizer) -> _Regularizer:
    """The object itself, or the one that a name stands for."""
    if isinstance(regularizer, _Regularizer):
        return regularizer
    named = {
        "rd": ReactionDiffusion(),
        "gdrlse1": GDRLSE(1),
        "gdrlse2": GDRLSE(2),
        "gdrlse3": GDRLSE(3),
        "reinit": Reinitialization(),
        "gaussian": Gaussian(),
        "box": Box(),
        "none": Unregularized(),
    }
    _checks.choice("regularizer", regularizer, tuple(named))
    return named[regularizer]
