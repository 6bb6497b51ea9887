"""Stencils and pointwise functions for the stages. Each function comes with its derivative."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._equation.terms import REGION_DEPTH, WALL_RATIO
from .language import Block, StencilPoint


def add_up(blocks: Iterable[Block]) -> Block:
    first, *rest = blocks
    return sum(rest, first)


def dot(first: Iterable[Block], second: Iterable[Block]) -> Block:
    return add_up(a * b for a, b in zip(first, second, strict=True))


def derivative(
    at: StencilPoint, field: str, axis: int, channel: int = 0, *, odd: bool = False
) -> Block:
    behind, ahead = (at.neighbour(field, channel, axis, side, odd=odd) for side in (-1, 1))
    return (ahead - behind) * at.grid_constant("half_inverse_h", axis)


def _both_sides(at: StencilPoint, field: str, axis: int, channel: int = 0) -> Block:
    return add_up(at.neighbour(field, channel, axis, side, odd=False) for side in (-1, 1))


def second_difference(at: StencilPoint, field: str, axis: int, channel: int = 0) -> Block:
    return _both_sides(at, field, axis, channel) - 2 * at.read(field, channel)


def second_differences(at: StencilPoint, field: str) -> Block:
    """Their sum over the axes."""
    around = add_up(_both_sides(at, field, axis) for axis in at.axes)
    return around - 2 * at.spec.ndim * at.read(field)


def gradient(at: StencilPoint, field: str) -> list[Block]:
    return [derivative(at, field, axis) for axis in at.axes]


def divergence(at: StencilPoint, field: str) -> Block:
    if not at.spec.isotropic:
        return add_up(derivative(at, field, axis, axis, odd=True) for axis in at.axes)
    # One running sum from the last axis, so that each mirror's sign rides on an addition.
    (behind, ahead), *others = (
        [at.neighbour(field, axis, axis, side, odd=True) for side in (-1, 1)]
        for axis in reversed(at.axes)
    )
    result = ahead - behind
    for behind, ahead in others:
        result = result + ahead - behind
    return result * at.constant("half_inverse_h0")


def _walled_laplacian(at: StencilPoint, field: str) -> Block:
    """The walls lie on the faces, so it is still its own transpose."""
    speed, parts = at.read("speed"), []
    for axis in at.axes:
        fluxes = []
        for side in (-1, 1):
            value, other = (at.neighbour(x, 0, axis, side, odd=False) for x in (field, "speed"))
            wall = (other - speed) * (other - speed) > WALL_RATIO * speed * other
            fluxes.append(wall.choose(0.0, value - at.read(field)))
        parts.append(add_up(fluxes) * at.grid_constant("inverse_h_squared", axis))
    return add_up(parts)


def laplacian(at: StencilPoint, field: str) -> Block:
    if at.spec.walled:
        return _walled_laplacian(at, field)
    scales = [at.grid_constant("inverse_h_squared", axis) for axis in at.axes]
    return dot(scales, (second_difference(at, field, axis) for axis in at.axes))


def diffused(at: StencilPoint, field: str) -> Block:
    """Eq. 19, which is its own transpose."""
    result = at.read(field)
    if at.spec.walled:
        return result + at.read("dt2") * laplacian(at, field)
    if at.spec.isotropic:
        rate = at.read("dt2") * at.constant("inverse_h_squared0")
        return result + rate * second_differences(at, field)
    for axis in at.axes:
        rate = at.read("dt2") * at.grid_constant("inverse_h_squared", axis)
        result = result + rate * second_difference(at, field, axis)
    return result


def sign(x: Block) -> Block:
    return (x > 0).choose(1.0, (x < 0).choose(-1.0, 0.0))


class Capped(NamedTuple):
    """A value before and after the stable scheme's cap."""

    raw: Block
    value: Block

    def backward(self, grad: Block) -> Block:
        return grad if self.raw is self.value else self.raw.equals(self.value).choose(grad, 0.0)


def cap(at: StencilPoint, raw: Block, limit: str) -> Capped:
    if not at.spec.stable:
        return Capped(raw, raw)
    upper = at.constant(limit)
    return Capped(raw, raw.min(upper).max(-upper))


def cap_rate(at: StencilPoint, weight: Block, gate: Block) -> Capped:
    """``weight · gate`` held in [0, limit]. The gate is never negative."""
    raw = weight * gate
    if not at.spec.stable:
        return Capped(raw, raw)
    return Capped(raw, (weight.max(0.0) * gate).min(at.constant("curvature_limit")))


def _series(x: Block, coefficients: Sequence[float]) -> Block:
    """c₀ + c₁x + c₂x² + ..., since neither target has vector trigonometry that we can test."""
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        result = x * result + coefficient
    return result


def _cosine_factor(double: bool) -> list[float]:
    """The polynomial Q with cos(πu/2) = (1 − u²) Q(u²) on [−1, 1], to the dtype's precision."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda t: np.pi / 2 * np.sinc((1 - t**0.5) / 2) / (1 + t**0.5), 8 if double else 4, (0, 1)
    )
    return [float(term.real) for term in fit.convert(kind=np.polynomial.Polynomial).coef]


def _arctangent(at: StencilPoint, x: Block) -> Block:
    # atan|x| = π/4 + atan((|x| − 1)/(|x| + 1)) brings the argument within ±tan(π/8).
    large = abs(x) > 1
    small = large.choose(1 / abs(x).max(1.0), abs(x))
    shifted = small > math.tan(math.pi / 8)
    terms = range(20 if at.spec.double else 8)
    reduced = shifted.choose((small - 1) / (small + 1), small)
    angle = reduced * _series(reduced * reduced, [(-1) ** k / (2 * k + 1) for k in terms])
    angle = angle + shifted.choose(math.pi / 4, 0.0)
    return sign(x) * large.choose(math.pi / 2 - angle, angle)


def _lorentzian(at: StencilPoint, phi: Block) -> tuple[Block, Block]:
    width = at.constant("width")
    value = (width / math.pi) / (phi * phi + width * width)
    return value, (-2 * math.pi / width) * phi * value * value


def dirac(at: StencilPoint, phi: Block) -> tuple[Block, Block]:
    """Eq. 11 or Eq. 12."""
    if at.spec.gate == "lorentz":
        return _lorentzian(at, phi)
    inverse = 1 / at.constant("width")
    square, terms = (phi * phi * (inverse * inverse)).min(1.0), _cosine_factor(at.spec.double)
    factor = _series(square, terms)
    cosine = factor - factor * square
    factor_slope = _series(square, [k * term for k, term in enumerate(terms)][1:])
    cosine_slope = (factor_slope - factor_slope * square - factor) * phi * (2 * inverse * inverse)
    return cosine * cosine * inverse, cosine * cosine_slope * (2 * inverse)


def well(phi: Block) -> tuple[Block, Block]:
    """φ|φ|(1 − |φ|) / (1 + φ²)."""
    size, square = abs(phi), phi * phi
    value = phi * (size - square) / (1 + square)
    return value, (size * (2 - 3 * size) - 2 * phi * value) / (1 + square)


def memberships(at: StencilPoint, phi: Block) -> list[tuple[Block, Block]]:
    """A pixel's weight in the inside mean, and in the outside mean."""
    if not at.spec.stable:
        inside = 0.5 + _arctangent(at, phi / at.constant("width")) * (1 / math.pi)
        slope = _lorentzian(at, phi)[0]
        return [(inside, slope), (1 - inside, -slope)]
    depth = abs(phi).min(REGION_DEPTH)
    weight = depth * depth * (3 / REGION_DEPTH**2 - 2 / REGION_DEPTH**3 * depth)
    slope = depth * (REGION_DEPTH - depth) * (6 / REGION_DEPTH**3)
    within = phi > 0
    return [
        (within.choose(weight, 0.0), within.choose(slope, 0.0)),
        (within.choose(0.0, weight), within.choose(0.0, -slope)),
    ]
