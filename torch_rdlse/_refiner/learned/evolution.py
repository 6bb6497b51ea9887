"""RD-LSE on one level, under the terms that the gates have set on its band."""

import itertools
import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from ..._equation import stencils
from ..._equation.terms import Scheme, Terms, curvature_limit, diffusion_limit, push_limit
from ..._evolution.loop import evolve
from ..._evolution.onnx import repeated
from ..._imaging.literals import literal
from ..call import Call
from .band import Band, Drive, read, strides
from .constants import LEARNED

_DT1 = math.pi * LEARNED.dirac_width / LEARNED.steps


class Evolution(nn.Module):
    """At the contour, all the steps together add the force to φ once. Only the band moves."""

    def __init__(self) -> None:
        super().__init__()
        self.diffusion = nn.Parameter(torch.tensor(-3.0))

    def forward(
        self, phi: Tensor, band: Band, drive: Drive, spacing: tuple[float, ...], call: Call
    ) -> Tensor:
        """The call's ``maps`` are those of these level sets. The CPU's kernel changes ``phi``."""
        scheme = Scheme(spacing, "lorentz", True, LEARNED.eps, LEARNED.dirac_width)
        share = torch.sigmoid(self.diffusion.to(phi.dtype))  # Δt₂, as that of its limit
        if "region" in call.maps:
            drive = drive._replace(force=drive.force * band.values(call.maps["region"]))
        if call.maps.keys() & {"mu", "speed", "edge", "velocity"} or (
            call.backend == "fused" and not call.inference
        ):
            terms = _terms(phi, band, drive, share * diffusion_limit(spacing), scheme, call.maps)
            moved = evolve(phi, terms, scheme, call.steps, backend=call.backend)
            return band.where(moved, phi)
        limit = push_limit(scheme) / _DT1
        drive = drive._replace(force=drive.force.clamp(-limit, limit))
        # Both are for a gate of 1 / (ρ² + φ²), which is the Dirac but for a factor.
        push = _DT1 * LEARNED.dirac_width / math.pi
        gains = push, push * LEARNED.steps * curvature_limit(scheme)
        if call.inference:
            from .cpu.evolution import evolve_band

            return evolve_band(phi, band, drive, gains, share, spacing, call.steps)
        moved = _evolve_band(phi, band, drive, gains, share, spacing, call.steps)
        return band.where(moved, phi)


def _terms(
    phi: Tensor, band: Band, drive: Drive, dt2: Tensor, scheme: Scheme, maps: dict[str, Tensor]
) -> Terms:
    """On the whole grid, with the user's maps."""
    force, edge = band.field(drive.force), band.field(drive.edge, 1.0)
    curvature = band.field(drive.smoothing * (LEARNED.steps * curvature_limit(scheme)))
    speed = (force + maps["speed"] if "speed" in maps else force) / edge  # it is multiplied by g
    return Terms(
        dt1=_checks.weight("dt1", _DT1, phi),
        dt2=_checks.weight("dt2", dt2, phi),
        curvature=curvature * maps["mu"] if "mu" in maps else curvature,
        speed=speed,
        edge=edge * maps["edge"].clamp(1e-3, 1.0) if "edge" in maps else edge,
        velocity=maps["velocity"] / (LEARNED.steps * _DT1) if "velocity" in maps else None,
    )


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
    table: list[int] = []  # what each coordinate adds to a place
    for size, stride in zip(sizes, strides(sizes), strict=True):
        origins.append(len(table) + 2)
        before, after = [min(1, size - 1), 0], [size - 1, max(size - 2, 0)]
        table += [stride * x for x in before] + list(range(0, stride * size, stride))
        table += [stride * x for x in after]
    steps = [
        [[x + origin] for x, origin in zip([0, *point], origins, strict=True)] for point in points
    ]
    return read(literal(table, band.pixels), band.located() + literal(steps, band.pixels)).sum(1)


def _diffusion(share: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The stencil of Eq. 19, as a flat box."""
    identity, laplacian = [], []
    for point in itertools.product((-1, 0, 1), repeat=len(spacing)):
        taps = [diffusion_limit(spacing) / h**2 for x, h in zip(point, spacing, strict=True) if x]
        identity.append(0.0 if taps else 1.0)
        laplacian.append(0.0 if len(taps) > 1 else taps[0] if taps else -1.0)
    return torch.addcmul(literal(identity, share), share, literal(laplacian, share))


def _evolve_band(
    phi: Tensor,
    band: Band,
    drive: Drive,
    gains: tuple[float, float],
    share: Tensor,
    spacing: tuple[float, ...],
    steps: int,
) -> Tensor:
    """Algorithm 1 with its reaction on the band's list alone, in a fifth of the operators."""
    (points, slopes_of), sides = _stencil(spacing), 2 * len(spacing)
    # The forces count in a unit that makes each side's share of the push the force itself.
    places, push, unit = _mirrored(band, points), drive.force, gains[0] / sides
    edges = read(F.pad(drive.edge, (1, 0), value=1.0), read(band.numbers, places[1 : 1 + sides]))
    per_side = literal([[gains[1] / (2 * h * unit)] for h in spacing for _ in range(2)], phi)
    rates, weights = edges * drive.smoothing * per_side, literal(slopes_of, phi)
    if band.member is not None:
        push, rates = push * band.member, rates * band.member
    eps = literal(([[0.0]] * len(spacing) + [[LEARNED.eps]]) * sides, phi)
    floor, diffusion = literal(LEARNED.dirac_width**2 / unit, phi), _diffusion(share, spacing)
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
