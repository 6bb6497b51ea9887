"""The loop over steps, forward and backward, with checkpoints. It serves every engine."""

import itertools
from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor

from .._equation import stencils
from .._equation.terms import (
    Scheme,
    checkpoint_interval,
    curvature_limit,
    is_advective,
    push_limit,
    region_scale,
    travel_limit,
)
from .engines import engine_for
from .language import CONSTANTS, Spec

WEIGHTS = ("dt1", "dt2", "curvature", "speed", "lambda1", "lambda2")


def saved_shapes(
    phi: Tensor, terms: dict[str, Tensor], scheme: Scheme, steps: int, keep: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of the checkpoints and of the global region sums that a run returns."""
    states = (steps - 1) // checkpoint_interval(steps) if keep else 0
    sums = 2 * (terms["image"].shape[1] + 1) if "image" in terms and not scheme.window else 0
    return (states, *phi.shape), (steps + 1 if keep else 2, phi.shape[0], sums)


def constants(scheme: Scheme, shape: tuple[int, ...]) -> list[float]:
    scale, floor = region_scale(scheme, shape)
    values = {
        "eps_squared": scheme.eps**2,
        "width": scheme.width,
        "well": scheme.well,
        "region_scale": scale,
        "region_floor": floor,
        "curvature_limit": curvature_limit(scheme),
        "push_limit": push_limit(scheme),
        "travel_limit": travel_limit(scheme.spacing),
    }
    for axis, h in enumerate(scheme.spacing):
        values |= {f"half_inverse_h{axis}": 0.5 / h, f"inverse_h_squared{axis}": 1 / h**2}
    return [values.get(name, 0.0) for name in CONSTANTS]


def _packed(name: str, term: Tensor, phi: Tensor) -> Tensor:
    """Contiguous within a sample, and either uniform or on the whole grid."""
    whole = term.shape[2:] == phi.shape[2:] or (name in WEIGHTS and term.shape[2:].numel() == 1)
    if whole and term.shape[0] == phi.shape[0] and term.is_contiguous():
        return term
    shared = term.stride(0) == 0
    source = term[:1] if shared else term
    if name not in WEIGHTS or term.shape[2:].numel() > 1:
        source = source.expand(-1, -1, *phi.shape[2:])
    return source.contiguous().expand(phi.shape[0], *source.shape[1:])


class Timeline:
    """One call's fields, and the launches that take φ through time."""

    def __init__(self, phi: Tensor, terms: dict[str, Tensor], scheme: Scheme) -> None:
        self.phi, self.terms, self.scheme = phi.contiguous(), terms, scheme
        self.fields = {name: _packed(name, term, phi) for name, term in terms.items()}
        self.constants = constants(scheme, tuple(phi.shape[2:]))
        uniform = [name for name in WEIGHTS if name in terms and terms[name].shape[2:].numel() == 1]
        windowed = bool(scheme.window) and "image" in terms
        self.spec = Spec(
            ndim=phi.ndim - 2,
            double=phi.dtype == torch.float64,
            isotropic=len(set(scheme.spacing)) == 1,
            gate=scheme.gate,
            stable=scheme.stable,
            upwind=scheme.upwind and "speed" in terms,
            advective="edge" in terms and is_advective(scheme),
            well=scheme.well > 0,
            windowed=windowed,
            channels=terms["image"].shape[1] if "image" in terms else 0,
            inputs=tuple(terms),
            uniform=(*uniform, *(() if windowed else ("moments", "moment_grads"))),
        )
        self.engine_type = engine_for(phi.device)
        self.engine = self.engine_type(self.spec, self.phi, self.fields, self.constants)
        self.local_moments = self._moment_field() if windowed else None

    def _empty(self, *leading: int) -> Tensor:
        return self.engine_type.empty((*leading, *self.phi.shape), self.phi)

    def _moment_field(self) -> Tensor:
        shape = (len(self.phi), self.spec.moments, *self.phi.shape[2:])
        return self.engine_type.empty(shape, self.phi)

    def _moments(self, phi: Tensor, sums: Tensor) -> Tensor:
        """What a step from ``phi`` reads as its region moments."""
        if self.local_moments is None:
            return sums
        self.engine.launch("measure", phi=phi, moments=self.local_moments)
        self.engine.window_sum(self.local_moments, self.scheme.window)
        return self.local_moments

    def _advance(self, phi: Tensor, targets: Iterable[Tensor], sums: Iterable[Tensor]) -> None:
        """One step into each target. ``sums`` starts with those of ``phi``, and gets the rest."""
        for out, (before, after) in zip(targets, itertools.pairwise(sums), strict=False):
            moments = self._moments(phi, before)
            self.engine.launch("step", phi=phi, out=out, moments=moments, sums=after)
            phi = out
        self.engine.flush()

    def forward(self, steps: int, keep: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The last state, and what :meth:`backward` needs if ``keep``."""
        states_shape, sums_shape = saved_shapes(self.phi, self.terms, self.scheme, steps, keep)
        states, sums = self._empty(states_shape[0]), self.phi.new_zeros(sums_shape)
        interval = checkpoint_interval(steps)
        kept = {(index + 1) * interval: state for index, state in enumerate(states.unbind())}
        result = self.phi.new_empty(self.phi.shape)
        # The last step must land in the result, so the two buffers alternate from the end.
        pair = (result, result if steps == 1 or (keep and interval == 1) else self._empty())
        targets = (kept.get(step, pair[(steps - step) % 2]) for step in range(1, steps + 1))
        if self.spec.totals:
            self.engine.launch("measure", phi=self.phi, sums=sums[0])
        self._advance(self.phi, targets, itertools.cycle(sums.unbind()))
        return result, states, sums

    def _reversed_states(
        self, steps: int, checkpoints: Tensor, sums: Sequence[Tensor]
    ) -> Iterable[tuple[int, Tensor]]:
        """Each step's start, last first. Those between checkpoints share one set of buffers."""
        interval, starts = checkpoint_interval(steps), [self.phi, *checkpoints.unbind()]
        between = self._empty(interval - 1).unbind()
        for index in reversed(range(len(starts))):
            first = index * interval
            count = min(interval, steps - first) - 1
            if count:
                unused = (torch.empty_like(sums[0]) for _ in range(count))
                recomputed = itertools.chain([sums[first]], unused)
                self._advance(starts[index], between[:count], recomputed)
            yield from reversed(list(enumerate([starts[index], *between[:count]], first)))

    def _gradient_fields(self, wanted: Collection[str]) -> tuple[Spec, dict[str, Tensor]]:
        names = [name for name in wanted if name != "velocity"]
        if "velocity" in wanted or ("edge" in wanted and self.spec.advective):
            names.append("flow")
        channels = {"flow": self.spec.ndim, "image": self.spec.channels}
        return self.spec._replace(wanted=tuple(names)), {
            f"{name}_grad": self.phi.new_zeros(
                len(self.phi), channels.get(name, 1), *self.phi.shape[2:]
            )
            for name in names
            if name not in self.spec.uniform
        }

    def backward(
        self, grad: Tensor, steps: int, checkpoints: Tensor, sums: Tensor, wanted: Collection[str]
    ) -> list[Tensor]:
        """The gradients of the first state and of each wanted term."""
        spec, grads = self._gradient_fields(wanted)
        adjoint = self.engine_type(spec, self.phi, self.fields | grads, self.constants)
        totals = self.phi.new_zeros(steps + 1, len(self.phi), len(spec.totals))
        step_sums, step_totals = sums.contiguous().unbind(), totals.unbind()
        if spec.windowed:
            step_totals = (self._moment_field().zero_(), self._moment_field()) * steps
        pair = (self.phi.new_empty(self.phi.shape), self.phi.new_empty(self.phi.shape))
        later = {"cotangent": grad.contiguous(), "later_phi": self.phi}
        later["moment_grads"] = step_totals[0]
        states = self._reversed_states(steps, checkpoints.contiguous(), step_sums)
        interval = checkpoint_interval(steps)
        for done, (step, phi) in enumerate(states):
            out, moment_grads = pair[done % 2], step_totals[(done + 1) % len(step_totals)]
            moments = self._moments(phi, step_sums[step])
            outputs = {"out": out, "sums": totals[done + 1]}
            if spec.windowed:
                self.engine.flush()
                outputs["local_grads"] = moment_grads
            adjoint.launch("step_adjoint", phi=phi, moments=moments, **later, **outputs)
            if spec.windowed:
                adjoint.window_sum(moment_grads, self.scheme.window)
            if spec.windowed or (interval > 1 and step % interval == 0):
                adjoint.flush()  # before the states and moments that it reads are overwritten
            later = {"cotangent": out, "later_phi": phi, "moment_grads": moment_grads}
        phi_grad = pair[(steps - 1) % 2]
        if spec.moments:
            phi_grad = pair[steps % 2]
            adjoint.launch("finish", out=phi_grad, **later)
        adjoint.flush()
        return [phi_grad, *(self._term_grad(name, spec, grads, totals) for name in wanted)]

    def _term_grad(self, name: str, spec: Spec, grads: dict[str, Tensor], totals: Tensor) -> Tensor:
        shape = self.terms[name].shape
        if name in spec.uniform:
            return totals[..., spec.totals.index(name)].sum(0).view(shape)
        grad = -grads["flow_grad"] if name == "velocity" else grads[f"{name}_grad"]
        if name == "edge" and spec.advective:
            grad = grad - stencils.divergence(grads["flow_grad"].split(1, 1), self.scheme.spacing)
        return grad.sum_to_size(shape).contiguous()
