"""The unrolled module."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._equation.defaults import default_steps
from .._equation.models import Force, Model, Threshold, Weight, as_model
from .._equation.regularizers import _Regularizer
from .._equation.terms import diffusion_limit
from .bounded import bounded, bounded_weight
from .equation import Equation
from .problem import Problem
from .thresholds import BOUNDS, check_learnable, learned_bounds


class RDLSE(nn.Module):
    """Reaction-diffusion level set evolution (RD-LSE), unrolled for a fixed number of steps.

    Each step is::

        φ ← φ + Δt₁ · F(φ, I) · gate(φ)      then      φ ← φ + Δt₂ · Δφ

    φ is positive inside. The image is taken as given, with no normalisation.

    Args:
        model: The force: :class:`Motion`, :class:`EdgeBased`, :class:`GAC`, :class:`ChanVese`,
            :class:`Threshold`, :class:`Force`, or a callable ``(phi, image) -> speed``.
        steps: The number of iterations.
        dt1: The reaction's time step. The default is stable for the model's own weights.
        dt2: The diffusion's time step. Raising it smooths φ and erodes thin parts.
        spacing: The pixel size along each axis, in array order. Speeds and time steps are in its
            units.
        learn: Names of weights and time steps that become bounded parameters.
        scheme: ``"stable"``, which smooths a moving front; ``"upwind"``, in which it follows its
            speed into channels one pixel wide; or ``"paper"`` for the published discretisation to
            the letter, which gives masks but no usable gradients. The default is ``"upwind"`` for
            :class:`Threshold`, and else ``"stable"``.
        regularizer: A name, or an object from :mod:`torch_rdlse.regularizers`.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.

    Raises:
        ValueError: If ``dt2`` is past its stability limit, a name is unknown, or ``learn`` goes
            with ``scheme="paper"`` or names a weight that is a tensor.
        TypeError: If ``model`` is neither a model nor a callable.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> image = (rd.disk((32, 32), radius=8) > 0).float()[None, None]
        >>> phi0 = rd.box((32, 32), (12, 12), (28, 28)).clamp(-1.0, 1.0)[None, None]
        >>> phi = rd.RDLSE(rd.ChanVese(), steps=50)(phi0, image)
        >>> torch.equal(phi > 0, image > 0)
        True
    """

    def __init__(
        self,
        model: Model | Callable[..., Tensor],
        steps: int,
        *,
        dt1: float | None = None,
        dt2: float | None = None,
        spacing: _checks.Spacing = None,
        learn: str | Sequence[str] = (),
        scheme: str | None = None,
        regularizer: str | _Regularizer = "rd",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _checks.count("steps", steps)
        equation = Equation.checked(
            as_model(model),
            dt1=dt1,
            dt2=dt2,
            spacing=spacing,
            scheme=scheme,
            regularizer=regularizer,
            backend=backend,
        )
        self.model, self.steps, self.regularizer = equation.model, int(steps), equation.regularizer
        self.dt1, self.dt2, self.spacing = dt1, dt2, equation.spacing
        self.scheme, self.backend = equation.scheme, backend
        self.raw = nn.ParameterDict()
        for name in (learn,) if isinstance(learn, str) else learn:
            _checks.choice("A name in learn", name, (*self.model._weights, "dt1", "dt2"))
            if scheme == "paper":
                raise ValueError('learn= needs scheme="stable": the paper\'s has no safe range.')
            start = getattr(self.model, name, 0.0)
            if start is None or isinstance(start, Tensor) or math.isinf(start):
                raise ValueError(f"To learn {name}, give the model a number as its start.")
            if isinstance(self.model, Threshold) and name in BOUNDS:
                check_learnable(self.model)
            self.raw[name] = nn.Parameter(torch.zeros(()))
        # The model's own tensors and modules must follow .to() and reach the optimiser.
        for name in self.model._weights:
            value = getattr(self.model, name)
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            elif isinstance(value, Tensor):
                self.register_buffer(name, value)
        if isinstance(self.model, Force) and isinstance(self.model.function, nn.Module):
            self.force = self.model.function

    def forward(
        self,
        phi: Tensor,
        image: Tensor | None = None,
        *,
        edge: Tensor | None = None,
        velocity: Tensor | None = None,
        **weights: Weight,
    ) -> Tensor:
        """Evolve φ.

        Args:
            phi: The start, ``(B, 1, *S)``, with 2 or 3 axes in ``S``.
            image: ``(B, C, *S)``.
            edge: An edge indicator in [0, 1], ``(B, 1, *S)``, in place of the image's.
            velocity: ``(B, len(S), *S)``, in array order. It carries the contour along.
            **weights: Any of the model's weights, for this call: a scalar, ``(B,)`` or
                ``(B, 1, *S)``. Also ``dt1`` and ``dt2``: a scalar or ``(B,)``.

        Returns:
            The final φ, with the shape and dtype of ``phi``.

        Raises:
            ValueError: If a shape or device does not fit φ, or, on the CPU, a value is not finite.
            TypeError: If φ is not a float tensor, the model lacks its image, or it has no such
                weight or ``edge``.
            RuntimeError: If ``backend="fused"`` cannot serve this call.
        """
        start, problem = self._pose(phi, image, edge=edge, velocity=velocity, **weights)
        return problem.advance(start, self.steps).to(phi.dtype)

    def trajectory(
        self, phi: Tensor, image: Tensor | None = None, *, every: int = 1, **inputs: Any
    ) -> Tensor:
        """Evolve φ, and keep its states. Gradients flow from every one.

        Args:
            phi: As for :meth:`forward`, like ``image`` and all other inputs.
            every: The steps between two states.

        Returns:
            ``(T, B, 1, *S)``, with the start, the state after each ``every`` steps, and the last.

        Raises:
            ValueError: If ``every`` is below 1, or as for :meth:`forward`.
        """
        _checks.count("every", every, minimum=1)
        start, problem = self._pose(phi, image, **inputs)
        states = [start]
        for first in range(0, self.steps, every):
            states.append(problem.advance(states[-1], min(every, self.steps - first), first))
        return torch.stack(states).to(phi.dtype)

    def weights(self, *, ndim: int = 2) -> dict[str, Weight]:
        """The current weights and time steps, learned ones included.

        Args:
            ndim: The number of spatial axes, on which the default time steps depend.

        Returns:
            A number or a tensor for each name.
        """
        return self._equation().weights(ndim) | self._own_weights(ndim)

    def extra_repr(self) -> str:
        return f"{self.model}, steps={self.steps}, scheme={self.scheme!r}, backend={self.backend!r}"

    def _equation(self) -> Equation:
        return Equation(
            self.model,
            self.dt1,
            self.dt2,
            self.spacing,
            self.scheme,
            self.regularizer,
            self.backend,
        )

    def _pose(self, phi: Tensor, image: Tensor | None, **inputs: Any) -> tuple[Tensor, Problem]:
        _checks.batch("phi", phi)
        return self._equation().pose(phi, image, **(self._own_weights(phi.ndim - 2) | inputs))

    def _own_weights(self, ndim: int) -> dict[str, Any]:
        """The weights that this module holds as tensors: the model's, and the learned ones."""
        equation = self._equation()
        starts, scheme = equation.weights(ndim), equation.scheme_for(ndim)
        values = {
            name: getattr(self, name)
            for name in self.model._weights
            if isinstance(getattr(self.model, name), Tensor)
        }
        learned = {name: raw.to(_checks.working_dtype(raw)) for name, raw in self.raw.items()}
        if bounds := {name: learned.pop(name) for name in BOUNDS if name in learned}:
            values |= learned_bounds(self.model, bounds)
        for name, raw in learned.items():
            start = starts[name]
            if name == "dt1":
                longest = 2 * max(start, default_steps(self.model, scheme)[0])
                values[name] = bounded(raw, start, 0.0, longest)
            elif name == "dt2":
                values[name] = bounded(raw, start, 0.0, diffusion_limit(scheme.spacing))
            else:
                signed = self.model._weights[name][0] == "speed"
                values[name] = bounded_weight(raw, start, signed=signed)
        return values
