"""Algorithm 1 with its reaction on a band's list alone, for the torch backend.

On a device, a step costs what its launches do. This one takes 11; the definition's takes four times
as many on the whole grid, and 16 if it is put on the list. It has only the terms and the gate of a
``GivenForce``. Tests hold it to the definition, in values and in gradients.
"""

import itertools
import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._equation import stencils
from ..._equation.terms import Scheme, push_limit
from ..._runtime.literals import literal
from ..._runtime.sizes import is_symbolic
from ..onnx import repeated
from .pixels import Band, read, strides


def advance_listed(
    phi: Tensor,
    band: Band,
    force: Tensor,
    mu: Tensor,
    edge: Tensor,
    dt1: float,
    dt2: Tensor,
    scheme: Scheme,
    steps: int,
) -> Tensor:
    """All of φ, which off the band only diffuses."""
    spacing, limit = scheme.spacing, push_limit(scheme) / dt1
    (points, slopes_of), sides = _stencil(spacing), 2 * len(spacing)
    # Δt₁ δ(φ) is ``sides`` times unit / (ρ² + φ²), so that each side can carry the whole force.
    unit = dt1 * scheme.width / (math.pi * sides)
    places, push = _mirrored(band, points), (force * edge).clamp(-limit, limit)
    edges = read(F.pad(edge, (1, 0), value=1.0), read(band.numbers, places[1 : 1 + sides]))
    per_side = literal([[sides / (2 * h)] for h in spacing for _ in range(2)], phi)
    rates, weights = edges * mu * per_side, literal(slopes_of, phi)
    if band.member is not None:
        push, rates = push * band.member, rates * band.member
    eps = literal(([[0.0]] * len(spacing) + [[scheme.eps]]) * sides, phi)
    floor, diffusion = literal(scheme.width**2 / unit, phi), _diffusion(dt2, spacing)
    tables = places, band.pixels, eps, weights, push, rates, floor, diffusion
    return repeated(partial(_step, unit), phi, tables, steps)


def _step(unit: float, phi: Tensor, *tables: Tensor) -> Tensor:
    places, pixels, eps, weights, push, rates, floor, diffusion = tables
    around = read(phi, places)
    slopes = torch.addmm(eps, weights, around).unflatten(0, (len(rates), phi.ndim - 1))
    forces = torch.addcdiv(push, rates * slopes[:, 0], torch.linalg.vector_norm(slopes, dim=1))
    own = around[0]
    change = forces.sum(0) / torch.addcmul(floor, own, own, value=1 / unit)
    phi = phi.flatten().scatter_add(0, pixels, change).view(phi.shape)  # Eq. 18
    return stencils.correlate_box(phi, diffusion)  # Eq. 19


def _stencil(spacing: tuple[float, ...]) -> tuple[list[list[int]], list[list[float]]]:
    """The points that the curvature reads, and their weights in ∇φ at each adjacent pixel.

    The points begin with the centre and the adjacent pixels. Each gradient begins with its
    component toward that pixel, and ends with a row of zeros, for ε.
    """
    ndim = len(spacing)
    sides = [(axis, sign) for axis in range(ndim) for sign in (-1, 1)]
    adjacent = [[sign * (k == axis) for k in range(ndim)] for axis, sign in sides]
    square = [list(x) for x in itertools.product(range(-2, 3), repeat=ndim)]
    points = [[0] * ndim, *adjacent, *[x for x in square if sum([abs(k) for k in x]) == 2]]
    rows = []
    for (axis, sign), pixel in zip(sides, adjacent, strict=True):
        for along in [axis] + [k for k in range(ndim) if k != axis]:
            row = [0.0] * len(points)
            for step in (-1, 1):
                point = [x + step * (k == along) for k, x in enumerate(pixel)]
                row[points.index(point)] = sign * step / (2 * spacing[along])
            rows.append(row)
        rows.append([0.0] * len(points))
    return points, rows


def _mirrored(band: Band, points: list[list[int]]) -> Tensor:
    """``(points, P)`` places in φ. Mirroring at the borders lets no flux through them."""
    sizes, origins = [len(band.numbers), *band.numbers.shape[2:]], []
    if is_symbolic(sizes):
        lengths, steps = (literal([[k] for k in x], band.pixels) for x in (sizes, strides(sizes)))
        places = band.located() + literal([[[x] for x in (0, *point)] for point in points], lengths)
        places = places.maximum(-1 - places)
        places = places.minimum(2 * lengths - 1 - places).clamp(min=0)
        return (places * steps).sum(1)
    table: list[int] = []  # what each coordinate adds to a place
    for size, stride in zip(sizes, strides(sizes), strict=True):
        origins.append(len(table) + 2)
        before, after = [min(1, size - 1), 0], [size - 1, max(size - 2, 0)]
        table += [stride * x for x in before] + list(range(0, stride * size, stride))
        table += [stride * x for x in after]
    shifts = [
        [[x + origin] for x, origin in zip([0, *point], origins, strict=True)] for point in points
    ]
    return read(literal(table, band.pixels), band.located() + literal(shifts, band.pixels)).sum(1)


def _diffusion(dt2: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The stencil of Eq. 19, as a flat box."""
    identity, laplacian, centre = [], [], -2 * sum([1 / h**2 for h in spacing])
    for point in itertools.product((-1, 0, 1), repeat=len(spacing)):
        taps = [1 / h**2 for x, h in zip(point, spacing, strict=True) if x]
        identity.append(0.0 if taps else 1.0)
        laplacian.append(0.0 if len(taps) > 1 else taps[0] if taps else centre)
    return torch.addcmul(literal(identity, dt2), dt2, literal(laplacian, dt2))
