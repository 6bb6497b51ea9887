"""The first half of a step, Eq. 18, in torch. This is the definition that the kernels follow."""

import math

import torch
from torch import Tensor

from .region_force import region_force
from .stencils import divergence, gradient, second_difference, squared_norm, total
from .terms import COURANT, Scheme, Terms, curvature_limit, is_advective, push_limit, travel_limit
from .upwind import TINY, upwind_change, upwind_steepness


def dirac(phi: Tensor, kind: str, width: float) -> Tensor:
    """The smoothed Dirac of Eq. 11 (``"cosine"``) or Eq. 12 (``"lorentz"``)."""
    if kind == "cosine":
        return (1 + torch.cos((phi / width).clamp(-1.0, 1.0) * math.pi)) / (2 * width)
    floor = phi.new_full((), math.pi * width)
    return torch.addcmul(floor, phi, phi, value=math.pi / width).reciprocal_()


def godunov_norm(phi: Tensor, growing: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The traditional upwind |∇φ|."""
    return (upwind_steepness(phi, growing, spacing, corners=False) + TINY).sqrt()


def _push(phi: Tensor, terms: Terms, scheme: Scheme, drift: list[Tensor]) -> Tensor | None:
    """Δt₁ times the forces that involve no derivative of φ."""
    forces = []
    if terms.speed is not None:
        forces.append(terms.speed if terms.edge is None else terms.speed * terms.edge)
    if terms.image is not None and terms.lambda1 is not None and terms.lambda2 is not None:
        forces.append(region_force(phi, terms.image, terms.lambda1, terms.lambda2, scheme))
    if scheme.force is not None:
        forces.append(scheme.force(phi))
    if not forces:
        return None
    push, limit = terms.dt1 * total(forces), push_limit(scheme)
    if scheme.upwind and drift:  # it gets the share of a cell that the drift leaves
        taken = total([x.abs() / h for x, h in zip(drift, scheme.spacing, strict=True)])
        left = (limit - taken * (limit / COURANT)).clamp(min=0.0)
        return torch.where(push.abs() > left, push.sign() * left, push)
    return push.clamp(-limit, limit) if scheme.stable else push


def _drift(terms: Terms, scheme: Scheme) -> list[Tensor]:
    """Δt₁ times the vector that multiplies ∇φ; empty if there is none."""
    parts: list[list[Tensor]] = []
    if terms.velocity is not None:
        parts.append(list(terms.velocity.neg().split(1, dim=1)))
    if terms.edge is not None and is_advective(scheme):
        parts.append(gradient(terms.edge, scheme.spacing))
    if not parts:
        return []
    drift = [terms.dt1 * total([part[axis] for part in parts]) for axis in range(len(parts[0]))]
    limit = travel_limit(scheme.spacing)
    return [component.clamp(-limit, limit) for component in drift] if scheme.stable else drift


def _smoothing(
    slopes: list[Tensor], norm: Tensor, rate: Tensor, edge: Tensor | None, scheme: Scheme
) -> tuple[Tensor, Tensor]:
    """The two factors of the curvature term: its capped rate, and div(g n)."""
    flux = [slope / norm for slope in slopes]
    if edge is not None and is_advective(scheme):
        rate = rate * edge
    elif edge is not None:
        flux = [edge * normal for normal in flux]
    if scheme.stable:
        rate = rate.clamp(0.0, curvature_limit(scheme))
    return rate, divergence(flux, scheme.spacing)


def _viscosity(phi: Tensor, drift: list[Tensor], push: Tensor | None, scheme: Scheme) -> Tensor:
    """What turns the central differences of the first-order terms into upwind ones."""
    parts = []
    for axis, h in enumerate(scheme.spacing):
        speeds = ([drift[axis].abs()] if drift else []) + ([] if push is None else [push.abs()])
        fastest = speeds[0]
        if len(speeds) == 2:
            fastest = torch.where(fastest > speeds[1], fastest, speeds[1])
        parts.append(fastest * second_difference(phi, axis, 0.5 / h))
    return total(parts)


def react(phi: Tensor, terms: Terms, scheme: Scheme, *, godunov: bool = False) -> Tensor:
    """φ − Δt₁ L(φ). ``godunov`` asks for the traditional treatment of the speed term."""
    drift = _drift(terms, scheme)
    push, smoothing = _push(phi, terms, scheme, drift), None
    gate = None if scheme.gate == "gradient" else dirac(phi, scheme.gate, scheme.width)
    if (gate is None and not scheme.upwind) or drift or terms.curvature is not None:
        slopes = gradient(phi, scheme.spacing)
        steepness = squared_norm(slopes)
        norm = (steepness + scheme.eps**2).sqrt_()
    if terms.curvature is not None:
        rate = terms.dt1 * terms.curvature * (norm if gate is None else gate)
        smoothing = _smoothing(slopes, norm, rate, terms.edge, scheme)

    central_push = push if gate is None and not (godunov or scheme.upwind) else None
    if push is not None and scheme.upwind:
        opposed = None if smoothing is None else (torch.mul(*smoothing), steepness / norm)
        result = phi + upwind_change(phi, push, opposed, scheme.spacing)
    else:
        result = phi if smoothing is None else torch.addcmul(phi, *smoothing)
        if push is not None:
            if gate is None:  # unlike |∇φ|ε, both of these are zero on a flat φ
                gate = godunov_norm(phi, push > 0, scheme.spacing) if godunov else steepness / norm
            result = torch.addcmul(result, push, gate)
    for axis, component in enumerate(drift):
        result = torch.addcmul(result, component, slopes[axis])
    if scheme.stable and (drift or central_push is not None):
        result = result + _viscosity(phi, drift, central_push, scheme)
    if scheme.well > 0:
        size = phi.abs()
        well = phi * size * (1 - size) / (1 + phi * phi)
        result = torch.addcmul(result, (terms.dt1 * scheme.well).clamp(max=1.0), well)
    return result
