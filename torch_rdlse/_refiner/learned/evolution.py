"""φ after RD-LSE on one level, from φ and the terms that the network predicts on its band:

    φ_t = δ(φ) (force + μ div(g n))

It only states these terms, and those of the caller's maps. ``_evolution`` takes the steps, and
moves the contour as a front.
"""

import math

import torch
from torch import Tensor, nn

from ..._equation.models import GivenForce
from ..._equation.terms import curvature_limit, diffusion_limit
from ..._evolution.band.fixed import BandTerms, evolve_band
from ..._evolution.band.front import Front
from ..._evolution.band.pixels import Band
from ..._evolution.crumbs import without_crumbs
from ..._evolution.equation import Equation
from ..._evolution.thin_parts import with_thin_parts
from ..._imaging.pyramid import finest_axes
from ..call import Call
from .constants import LEARNED
from .local_scale import Winners, unresolved_sizes
from .scale import LogitScale
from .state import PredictedTerms

_MODEL = GivenForce(width=LEARNED.dirac_width, eps=LEARNED.eps)
_DURATION = math.pi * LEARNED.dirac_width  # in which, at the contour, φ gains the force once


class Evolution(nn.Module):
    """Its one weight sets Δt₂. Only the band moves."""

    def __init__(self) -> None:
        super().__init__()
        self.diffusion = nn.Parameter(torch.tensor(-3.0))

    def forward(
        self,
        phi: Tensor,
        band: Band,
        terms: PredictedTerms,
        spacing: tuple[float, ...],
        call: Call,
        front: Front | None,
    ) -> Tensor:
        """The call's ``maps`` are those of these level sets. Inference may overwrite ``phi``."""
        equation, maps = Equation.stable(_MODEL, spacing, _DURATION / LEARNED.steps), call.maps
        dt2 = torch.sigmoid(self.diffusion.to(phi.dtype)) * diffusion_limit(spacing)
        most = LEARNED.steps * curvature_limit(equation.scheme_for(len(spacing)))
        force = terms.force * band.values(maps["region"]) if "region" in maps else terms.force
        # The equation multiplies the force by g, and the network has allowed for edges already.
        own = BandTerms(force / terms.edge, terms.smoothing * most, terms.edge)
        if not maps.keys() & {"mu", "speed", "edge", "velocity"}:
            return evolve_band(
                equation,
                phi,
                band,
                own,
                dt2,
                call.steps,
                call.mode,
                front=front,
                overwrite=call.overwrites,
            )
        problem = equation.problem(phi, call.mode, dt2=dt2, **_with_maps(own.on_grid(band), maps))
        moved = band.where(problem.advance(phi, call.steps), phi)
        return moved if front is None else front.advanced(phi, moved, call.mode)

    def settled(
        self, labels: Tensor, start: Winners, valid: Tensor | None, scale: LogitScale, call: Call
    ) -> Tensor:
        """The labels after the last level, with sure thin parts whole, and without crumbs."""
        axes = finest_axes(call.spacing)
        labels = with_thin_parts(labels, start.labels, start.margin, axes, call.mode)
        fixed = None if valid is None else ~valid
        if call.new_holes:
            fixed = labels == 0 if fixed is None else fixed | (labels == 0)
        weak = unresolved_sizes(scale) if start.classes == 2 else None
        return without_crumbs(labels, start.labels, start.margin, fixed, call.mode, weak)


def _with_maps(fields: dict[str, Tensor], maps: dict[str, Tensor]) -> dict[str, Tensor]:
    """The caller's maps act off the band too, so they take the whole grid."""
    if "speed" in maps:
        fields["force"] = fields["force"] + maps["speed"] / fields["edge"]
    if "mu" in maps:
        fields["mu"] = fields["mu"] * maps["mu"]
    if "edge" in maps:
        fields["edge"] = fields["edge"] * maps["edge"].clamp(1e-3, 1.0)
    if "velocity" in maps:
        fields["velocity"] = maps["velocity"] / _DURATION
    return fields
