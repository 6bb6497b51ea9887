"""The learned module: on each level, coarsest first, the gates set the terms of an evolution."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ... import _checks
from ..._equation.terms import Scheme, Terms, curvature_limit, diffusion_limit
from ..._evolution.loop import evolve
from ..._imaging import pyramid
from ..call import Call
from .band import Band
from .constants import LEARNED
from .densities import LevelTable, observe
from .gates import Gates


class Evolution(nn.Module):
    """RD-LSE on one level. At the contour, all the steps together add the force to φ once."""

    def __init__(self) -> None:
        super().__init__()
        self.diffusion = nn.Parameter(torch.tensor(-3.0))

    def forward(
        self, phi: Tensor, maps: dict[str, Tensor], spacing: tuple[float, ...], call: Call
    ) -> Tensor:
        scheme = Scheme(spacing, "lorentz", True, LEARNED.eps, LEARNED.dirac_width)
        dt1 = math.pi * LEARNED.dirac_width / LEARNED.steps
        dt2 = torch.sigmoid(self.diffusion.to(phi.dtype)) * diffusion_limit(spacing)
        terms = Terms(
            dt1=_checks.weight("dt1", dt1, phi),
            dt2=_checks.weight("dt2", dt2, phi),
            curvature=maps["smoothing"] * (LEARNED.steps * curvature_limit(scheme)),
            speed=maps["force"] / maps["edge"],  # the equation multiplies it by g
            edge=maps["edge"],
            velocity=maps["velocity"] / (LEARNED.steps * dt1) if "velocity" in maps else None,
        )
        return evolve(phi, terms, scheme, call.steps, backend=call.backend)


class Group(NamedTuple):
    """Level sets that are refined together."""

    samples: Tensor  # the image of each
    coarseness: Tensor  # (N, 1, *ones)
    grain: Tensor
    maps: dict[str, Tensor]  # the user's


class Cascade(nn.Module):
    """It holds all the weights."""

    def __init__(self) -> None:
        super().__init__()
        self.gates, self.evolution = Gates(), Evolution()

    def forward(
        self, margins: Tensor, levels: list[LevelTable], group: Group, call: Call
    ) -> Tensor:
        """The change in each of the ``(N, 1, *S)`` margins, whose typical size is 4."""
        start = margins.clamp(-LEARNED.max_phi, LEARNED.max_phi)
        phi = self._descend(start, levels, group, call, 0)
        # What was cut off goes to the extent that φ has left the limit.
        kept = (phi * start / LEARNED.max_phi**2).clamp(0.0, 1.0)
        return phi - start + (margins - start) * (kept - 1)

    def _descend(
        self, start: Tensor, levels: list[LevelTable], group: Group, call: Call, depth: int
    ) -> Tensor:
        """φ after the coarser levels and this one."""
        phi = start
        if depth + 1 < len(levels):
            axes = levels[depth + 1].halved
            coarse = pyramid.halve(start, axes)
            maps = {
                name: pyramid.halve(x, axes) if x.shape[2:] == start.shape[2:] else x
                for name, x in group.maps.items()
                if name in ("region", "mu", "edge")
            }
            change = self._descend(coarse, levels, group._replace(maps=maps), call, depth + 1)
            phi = start + pyramid.double(change - coarse, axes, start)
            phi = phi.clamp(-LEARNED.max_phi, LEARNED.max_phi)
        return self._move(phi, start, levels[depth], group, call, depth)

    def _move(
        self, phi: Tensor, start: Tensor, level: LevelTable, group: Group, call: Call, depth: int
    ) -> Tensor:
        allowed = None if level.valid is None else level.valid[group.samples] > 0
        if depth > 1:
            used = group.coarseness > LEARNED.min_ramp_pixels * 2**depth
            allowed = used if allowed is None else allowed & used
        band = Band(phi, level.spacing, allowed)
        if len(band.pixels) == 0:
            return phi
        forces, features, affinity = observe(
            band, level, group.samples, phi, start, fused=call.backend == "fused"
        )
        if "bias" in group.maps:
            forces = (forces + band.values(group.maps["bias"]) / 3).clamp(-1.0, 1.0)
        own = band.values(phi) / 4
        context = [
            own,
            (group.coarseness.flatten().log2()[band.level_set] - depth) / 2 - 1,
            (group.grain.flatten().log2()[band.level_set] - depth) / 1.5,
            torch.full_like(own, float(depth == 0)),
            torch.full_like(own, float(len(level.spacing) == 3)),
        ]
        outputs = self.gates(forces, torch.cat([features, torch.stack(context)]), affinity, band)

        maps = {
            "force": band.field(outputs.force),
            "edge": band.field(outputs.edge, 1.0),
            "smoothing": band.field(outputs.smoothing),
        }
        for name, given in group.maps.items():
            if name == "region":
                maps["force"] = maps["force"] * given
            elif name == "mu":
                maps["smoothing"] = maps["smoothing"] * given
            elif name == "velocity":
                maps[name] = given
        if "speed" in group.maps:
            maps["force"] = maps["force"] + group.maps["speed"]
        if "edge" in group.maps:
            edge = group.maps["edge"].clamp(1e-3, 1.0)
            maps |= {"force": maps["force"] * edge, "edge": maps["edge"] * edge}
        return torch.where(band.near, self.evolution(phi, maps, level.spacing, call), phi)
