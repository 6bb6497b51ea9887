"""The unrolled module."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import _checks, _settings, regularizers
from ._bounded import bounded, bounded_weight
from ._edges import edge_indicator
from ._evolve import BACKENDS, choose_backend, evolve, full_precision
from ._models import GAC, ChanVese, EdgeModel, Force, Model, Weight, as_model
from ._terms import Scheme, Terms, diffusion_limit


class Problem(NamedTuple):
    """A checked call, ready to be advanced any number of times."""

    terms: Terms
    scheme: Scheme
    backend: str
    regularizer: regularizers._Regularizer

    def advance(self, phi: Tensor, steps: int, first: int = 0) -> Tensor:
        terms, scheme, backend, regularizer = self
        with full_precision(phi):
            return evolve(
                phi, terms, scheme, steps, backend=backend, regularizer=regularizer, first=first
            )


class RDLSE(nn.Module):
    """Reaction-diffusion level set evolution (Algorithm 1), unrolled for a fixed number of steps.

        φ ← φ + Δt₁ · F(φ, I) · gate(φ)      then      φ ← φ + Δt₂ · Δφ

    φ is positive inside. The image is taken as given, with no normalisation.

    Args:
        model: The force: :class:`Motion`, :class:`EdgeBased`, :class:`GAC`, :class:`ChanVese`,
            :class:`Force`, or a callable ``(phi, image) -> speed``.
        steps: The number of iterations.
        dt1: The reaction's time step. The default is stable for the model's own weights.
        dt2: The diffusion's time step. Raising it smooths φ and erodes thin parts.
        spacing: The pixel size along each axis, in array order.
        learn: Names of weights and time steps that become bounded parameters.
        scheme: ``"stable"``, or ``"paper"`` for the published discretisation to the letter,
            which gives masks but no usable gradients.
        regularizer: A name, or an object from :mod:`torch_rdlse.regularizers`.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.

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
        scheme: str = "stable",
        regularizer: str | regularizers._Regularizer = "rd",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _checks.count("steps", steps)
        _checks.choice("scheme", scheme, ("stable", "paper"))
        _checks.choice("backend", backend, BACKENDS)
        for name, step in (("dt1", dt1), ("dt2", dt2)):
            if step is not None:
                _checks.number(name, step, minimum=0)
        self.model, self.steps = as_model(model), int(steps)
        self.dt1, self.dt2, self.spacing = dt1, dt2, _checks.stored_spacing(spacing)
        self.scheme, self.backend = scheme, backend
        self.regularizer = regularizers._resolve(regularizer)
        self.raw = nn.ParameterDict()
        for name in (learn,) if isinstance(learn, str) else learn:
            _checks.choice("A name in learn", name, (*self.model._weights, "dt1", "dt2"))
            if scheme == "paper":
                raise ValueError('learn= needs scheme="stable": the paper\'s has no safe range.')
            if isinstance(getattr(self.model, name, None), Tensor):
                raise ValueError(f"To learn {name}, give the model a number as its start.")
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
        # More axes only lower the limit, so what fails in 2D fails everywhere.
        ndim = len(self.spacing) if isinstance(self.spacing, tuple) else 2
        self._check_steps(self._scheme(ndim), dt1, dt2)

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
        """
        start, problem = self._prepare(phi, image, edge=edge, velocity=velocity, **weights)
        return problem.advance(start, self.steps).to(phi.dtype)

    def trajectory(
        self, phi: Tensor, image: Tensor | None = None, *, every: int = 1, **inputs: Any
    ) -> Tensor:
        """The start, the state after each ``every`` steps and the last one: ``(T, B, 1, *S)``.

        The other arguments are those of :meth:`forward`. Gradients flow from every state.
        """
        _checks.count("every", every, minimum=1)
        start, problem = self._prepare(phi, image, **inputs)
        states = [start]
        for first in range(0, self.steps, every):
            states.append(problem.advance(states[-1], min(every, self.steps - first), first))
        return torch.stack(states).to(phi.dtype)

    def weights(self, *, ndim: int = 2) -> dict[str, Weight]:
        """The current weights and time steps, learned ones included, on a grid of ``ndim`` axes."""
        return self._weights(self._scheme(ndim))

    def extra_repr(self) -> str:
        return f"{self.model}, steps={self.steps}, scheme={self.scheme!r}, backend={self.backend!r}"

    def _scheme(self, ndim: int) -> Scheme:
        return _settings.choose_scheme(
            self.model,
            _checks.spacing(self.spacing, ndim),
            stable=self.scheme == "stable",
            dt1=self.dt1,
            well=not self.regularizer._keeps_distance,
        )

    def _weights(self, scheme: Scheme) -> dict[str, Weight]:
        values: dict[str, Any] = {}
        for name in self.model._weights:
            value = getattr(self.model, name)
            values[name] = getattr(self, name) if isinstance(value, Tensor) else value
        dt1, dt2 = _settings.default_steps(self.model, scheme)
        values["dt1"] = dt1 if self.dt1 is None else self.dt1
        values["dt2"] = dt2 if self.dt2 is None else self.dt2
        for name, raw in self.raw.items():
            raw = raw.to(_checks.working_dtype(raw))
            if name == "dt1":
                values[name] = bounded(raw, values[name], 0.0, 2 * max(values[name], dt1))
            elif name == "dt2":
                values[name] = bounded(raw, values[name], 0.0, diffusion_limit(scheme.spacing))
            else:
                signed = self.model._weights[name][0] == "speed"
                values[name] = bounded_weight(raw, values[name], signed=signed)
        return values

    def _check_steps(self, scheme: Scheme, dt1: Weight | None, dt2: Weight | None) -> None:
        limit = diffusion_limit(scheme.spacing)
        if isinstance(dt2, Tensor):
            dt2 = float(dt2.detach().max()) if _checks.readable(dt2) and dt2.numel() else None
        if dt2 is not None and not 0 <= dt2 <= limit * (1 + 1e-6):
            raise ValueError(
                f"dt2={dt2:g} is unstable: for spacing {scheme.spacing} it must lie between 0 and "
                f"1 / (2 Σ 1/h²) = {limit:.4g}. Lower it, or leave it out."
            )
        if scheme.stable and isinstance(dt1, float | int) and not torch.compiler.is_compiling():
            limit = _settings.reaction_limit(self.model, scheme)
            if dt1 > limit * (1 + 1e-6):
                warnings.warn(
                    f"dt1={dt1:g} is past this model's limit of {limit:.3g}, so its terms are "
                    'capped. Lower dt1, or use scheme="paper" for no caps.',
                    stacklevel=3,
                )

    def _prepare(
        self,
        phi: Tensor,
        image: Tensor | None = None,
        *,
        edge: Tensor | None = None,
        velocity: Tensor | None = None,
        **given: Weight,
    ) -> tuple[Tensor, Problem]:
        """Check a call, and return φ in the working dtype with the problem to solve."""
        _checks.batch("phi", phi)
        if not phi.is_floating_point():
            raise TypeError(f"phi is {phi.dtype}; for a mask, pass signed_distance(mask).")
        phi = _checks.field("phi", phi, phi.to(_checks.working_dtype(phi)), channels=1)
        image = None if image is None else _checks.field("image", image, phi)
        model, scheme = self.model, self._scheme(phi.ndim - 2)
        self._check_steps(scheme, self.dt1, given.get("dt2", self.dt2))
        with full_precision(phi):
            terms = self._weight_terms(phi, scheme, given)
            if isinstance(model, EdgeModel):
                terms["edge"] = _edge_term(model, scheme, phi, image, edge)
            elif edge is not None:
                raise TypeError(f"{type(model).__name__} takes no edge=; GAC and EdgeBased do.")
        if isinstance(model, ChanVese):
            if image is None:
                raise TypeError("ChanVese needs the image: call layer(phi, image).")
            terms["image"] = image
        if velocity is not None:
            terms["velocity"] = _checks.field("velocity", velocity, phi, channels=phi.ndim - 2)
        if isinstance(model, Force):
            scheme = scheme._replace(force=_bind_force(model, image))
        backend = choose_backend(
            self.backend,
            phi.device,
            regularizer=self.regularizer,
            custom_force=scheme.force is not None,
        )
        return phi, Problem(Terms(**terms), scheme, backend, self.regularizer)

    def _weight_terms(
        self, phi: Tensor, scheme: Scheme, given: dict[str, Weight]
    ) -> dict[str, Tensor]:
        values = self._weights(scheme)
        for name in given:
            if name not in values:
                model = type(self.model).__name__
                raise TypeError(f"{model} has no weight {name!r}; it takes {', '.join(values)}.")
        values = {**values, **given}
        terms = {
            name: _checks.weight(name, values[name], phi, per_pixel=False)
            for name in ("dt1", "dt2")
        }
        if scheme.stable:  # tensors may come from a network, or lie where they cannot be checked
            terms["dt1"] = terms["dt1"].clamp(min=0.0)
            terms["dt2"] = terms["dt2"].clamp(0.0, diffusion_limit(scheme.spacing))
        for name, (term, sign) in self.model._weights.items():
            value = values[name]
            if isinstance(value, Tensor) or value != 0 or term in ("lambda1", "lambda2"):
                weight = _checks.weight(name, value, phi)
                terms[term] = weight if sign > 0 else -weight
        if isinstance(self.model, GAC):
            terms["curvature"] = _checks.weight("curvature", 1.0, phi)
        return terms


def _edge_term(
    model: EdgeModel, scheme: Scheme, phi: Tensor, image: Tensor | None, edge: Tensor | None
) -> Tensor:
    if edge is not None:
        edge = _checks.field("edge", edge, phi, channels=1)
        return edge.clamp(0.0, 1.0) if scheme.stable else edge
    if image is None:
        raise TypeError(f"{type(model).__name__} needs an image, or an edge indicator as edge=.")
    return edge_indicator(
        image, scheme.spacing, sigma=model.sigma, threshold=model.threshold, stable=scheme.stable
    )


def _bind_force(model: Force, image: Tensor | None) -> Callable[[Tensor], Tensor]:
    return lambda phi: _checks.weight("The force's result", model.function(phi, image), phi)
