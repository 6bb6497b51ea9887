"""From a model, its options and a call's tensors to a problem that can be advanced."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._equation import defaults
from .._equation.edge_indicator import edge_indicator
from .._equation.models import ChanVese, EdgeModel, Force, Model, Threshold, Weight
from .._equation.regularizers import _Regularizer, as_regularizer
from .._equation.terms import Scheme, Terms, diffusion_limit
from .._runtime.literals import literal
from .._runtime.mode import Mode, mode_of
from .backends import BACKENDS, DEFAULT_REGULARIZER, with_backend
from .problem import Problem, full_precision
from .thresholds import speed_term


class Equation(NamedTuple):
    """A model with its numerical options. ``RDLSE``, solvers and refiners all go through it."""

    model: Model
    dt1: float | None
    dt2: float | None
    spacing: _checks.Spacing
    scheme: str
    regularizer: _Regularizer
    backend: str

    @staticmethod
    def stable(
        model: Model, spacing: tuple[float, ...], dt1: float, dt2: float | None = None
    ) -> "Equation":
        """RD-LSE in the stable scheme, for options that are this package's own."""
        return Equation(model, dt1, dt2, spacing, "stable", DEFAULT_REGULARIZER, "auto")

    @staticmethod
    def checked(
        model: Model,
        *,
        dt1: float | None = None,
        dt2: float | None = None,
        spacing: _checks.Spacing = None,
        scheme: str | None = None,
        regularizer: str | _Regularizer = "rd",
        backend: str = "auto",
    ) -> "Equation":
        """The equation for options as a user gives them."""
        scheme = model._scheme if scheme is None else scheme
        _checks.choice("scheme", scheme, ("stable", "upwind", "paper"))
        _checks.choice("backend", backend, BACKENDS)
        for name, step in (("dt1", dt1), ("dt2", dt2)):
            if step is not None:
                _checks.number(name, step, minimum=0)
        spacing = _checks.stored_spacing(spacing)
        equation = Equation(model, dt1, dt2, spacing, scheme, as_regularizer(regularizer), backend)
        # More axes only lower the limit, so what fails in 2D fails everywhere.
        ndim = len(spacing) if isinstance(spacing, tuple) else 2
        equation._check_steps(
            equation.scheme_for(ndim), dt2, warn=not torch.compiler.is_compiling()
        )
        return equation

    def scheme_for(self, ndim: int) -> Scheme:
        return defaults.choose_scheme(
            self.model,
            _checks.spacing(self.spacing, ndim),
            kind=self.scheme,
            dt1=self.dt1,
            well=not self.regularizer._keeps_distance,
        )

    def weights(self, ndim: int) -> dict[str, Any]:
        """The model's weights and the time steps."""
        return self._weights(self.scheme_for(ndim))

    def _weights(self, scheme: Scheme) -> dict[str, Any]:
        dt1, dt2 = defaults.default_steps(self.model, scheme)
        return {
            **{name: getattr(self.model, name) for name in self.model._weights},
            "dt1": dt1 if self.dt1 is None else self.dt1,
            "dt2": dt2 if self.dt2 is None else self.dt2,
        }

    def _check_steps(self, scheme: Scheme, dt2: Weight | None, *, warn: bool) -> None:
        dt1, limit = self.dt1, diffusion_limit(scheme.spacing)
        if isinstance(dt2, Tensor):
            dt2 = float(dt2.detach().max()) if mode_of(dt2).readable and dt2.numel() else None
        if dt2 is not None and not 0 <= dt2 <= limit * (1 + 1e-6):
            raise ValueError(
                f"dt2={dt2:g} is unstable: for spacing {scheme.spacing} it must lie between 0 and "
                f"1 / (2 Σ 1/h²) = {limit:.4g}. Lower it, or leave it out."
            )
        if scheme.stable and warn and isinstance(dt1, float | int):
            limit = defaults.reaction_limit(self.model, scheme)
            if dt1 > limit * (1 + 1e-6):
                warnings.warn(
                    f"dt1={dt1:g} is past this model's limit of {limit:.3g}, so its terms are "
                    'capped. Lower dt1, or use scheme="paper" for no caps.',
                    stacklevel=4,
                )

    def pose(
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
        model, scheme, mode = self.model, self.scheme_for(phi.ndim - 2), mode_of(phi)
        self._check_steps(scheme, given.get("dt2", self.dt2), warn=not mode.compiled)
        with full_precision(phi.device):
            values = self._named_weights(scheme, given)
            inputs = self._checked_weights(phi, scheme, values)
            if isinstance(model, Threshold):
                inputs["speed"] = speed_term(model, phi, image, values["lower"], values["upper"])
            if isinstance(model, EdgeModel):
                inputs["edge"] = _edge_term(model, scheme, phi, image, edge)
            elif edge is not None:
                raise TypeError(f"{type(model).__name__} takes no edge=; GAC and EdgeBased do.")
        if isinstance(model, ChanVese):
            if image is None:
                raise TypeError("ChanVese needs the image: call layer(phi, image).")
            inputs["image"] = image
        if velocity is not None:
            inputs["velocity"] = _checks.field("velocity", velocity, phi, channels=phi.ndim - 2)
        if isinstance(model, Force):
            scheme = scheme._replace(force=_bind_force(model, image))
        mode = with_backend(
            mode, self.backend, regularizer=self.regularizer, custom_force=scheme.force is not None
        )
        return phi, Problem(self._terms(phi, inputs), scheme, mode, self.regularizer)

    def problem(self, like: Tensor, mode: Mode, **inputs: Weight | None) -> Problem:
        """:meth:`pose` with no checks, for inputs that this package has made, and a chosen backend.

        Each is a number, a scalar tensor, or a field that broadcasts to ``like``.
        """
        scheme = self.scheme_for(like.ndim - 2)
        terms = self._terms(like, self._weights(scheme) | inputs)
        return Problem(terms, scheme, mode, self.regularizer)

    def _terms(self, like: Tensor, inputs: dict[str, Any]) -> Terms:
        """From the model's names to the equation's."""
        terms = {}
        for name, value in inputs.items():
            term, sign = self.model._weights.get(name, (name, 1))
            if value is None or _is_absent(term, value):
                continue
            value = value if isinstance(value, Tensor) else literal(value, like)
            value = value.to(like).view([1] * like.ndim) if value.ndim == 0 else value
            terms[term] = value if sign > 0 else -value
        return Terms(**terms)

    def _named_weights(self, scheme: Scheme, given: dict[str, Weight]) -> dict[str, Any]:
        values = self._weights(scheme)
        for name in given:
            if name not in values:
                model = type(self.model).__name__
                raise TypeError(f"{model} has no weight {name!r}; it takes {', '.join(values)}.")
        return {**values, **given}

    def _checked_weights(
        self, phi: Tensor, scheme: Scheme, values: dict[str, Any]
    ) -> dict[str, Tensor]:
        weights = {
            name: _checks.weight(name, values[name], phi, per_pixel=False)
            for name in ("dt1", "dt2")
        }
        if scheme.stable:  # tensors may come from a network, or lie where they cannot be checked
            weights["dt1"] = weights["dt1"].clamp(min=0.0)
            weights["dt2"] = weights["dt2"].clamp(0.0, diffusion_limit(scheme.spacing))
        for name, (term, _) in self.model._weights.items():
            if term != "bound" and not _is_absent(term, values[name]):
                weights[name] = _checks.weight(name, values[name], phi)
        return weights


def _is_absent(term: str, value: Weight) -> bool:
    """A speed or a curvature with the number 0 for its weight costs nothing."""
    return term in ("speed", "curvature") and not isinstance(value, Tensor) and value == 0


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
