"""The learned module: on each level, coarsest first, the gates set the terms of an evolution."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from ..._equation.terms import Scheme, Terms, curvature_limit, diffusion_limit
from ..._evolution.loop import evolve
from ..._imaging import pyramid
from ..call import Call
from .band import Band, near_contour
from .constants import DESIGNS, LEARNED, Design
from .densities import LevelTable, observe
from .gates import Gates, Outputs
from .links import links_of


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


class Memory(NamedTuple):
    """What the gates of one level tell those of the next finer one."""

    numbers: Tensor  # of the coarser band's pixels, on its grid
    values: Tensor  # (F, P)
    halved: tuple[int, ...]

    def on(self, band: Band) -> Tensor:
        """``(F, P)`` for the finer band, and zero where the coarser one was not."""
        numbers = self.numbers
        for dim in [axis + 2 for axis in self.halved]:
            numbers = numbers.repeat_interleave(2, dim).narrow(dim, 0, band.shape[dim])
        return F.pad(self.values, (1, 0)).index_select(1, band.values(numbers))


class Cascade(nn.Module):
    """It holds all the weights, and takes on the version of those that it loads."""

    version = 1  # of a pickle that holds none
    # Whether gradients skip what the gates see of φ. Training is then faster, and about as good.
    detach_looks = False

    def __init__(self, version: int) -> None:
        super().__init__()
        self.version = version
        self.gates, self.evolution = Gates(self.design), Evolution()

    @property
    def design(self) -> Design:
        return DESIGNS[self.version]

    def _load_from_state_dict(self, *arguments: Any, **more: Any) -> None:
        state, prefix = arguments[:2]
        shape = getattr(state.get(prefix + "gates.read.weight"), "shape", None)
        for version, design in DESIGNS.items():
            if version != self.version and shape == (design.hidden, design.inputs):
                self.version = version
                self.gates.resize(design)
        super()._load_from_state_dict(*arguments, **more)

    def forward(
        self, margins: Tensor, levels: list[LevelTable], group: Group, call: Call
    ) -> Tensor:
        """The change in each of the ``(N, 1, *S)`` margins, whose typical size is 4."""
        start = margins.clamp(-LEARNED.max_phi, LEARNED.max_phi)
        phi, _ = self._descend(start, levels, group, call, 0)
        # What was cut off goes to the extent that φ has left the limit.
        kept = (phi * start / LEARNED.max_phi**2).clamp(0.0, 1.0)
        return phi - start + (margins - start) * (kept - 1)

    def _descend(
        self, start: Tensor, levels: list[LevelTable], group: Group, call: Call, depth: int
    ) -> tuple[Tensor, Memory | None]:
        """φ after the coarser levels and this one."""
        phi, memory, level = start, None, levels[depth]
        if depth + 1 < len(levels):
            axes = levels[depth + 1].halved
            coarse = pyramid.halve(start, axes)
            maps = {
                name: pyramid.halve(x, axes) if x.shape[2:] == start.shape[2:] else x
                for name, x in group.maps.items()
                if name in ("region", "mu", "edge")
            }
            moved, memory = self._descend(
                coarse, levels, group._replace(maps=maps), call, depth + 1
            )
            phi = start + pyramid.double(moved - coarse, axes, start)
            phi = phi.clamp(-LEARNED.max_phi, LEARNED.max_phi)
        band = self._band(phi, level, group, depth)
        if len(band.pixels) == 0:
            return phi, None
        outputs = self._look(band, phi, start, level, group, call, depth, memory)
        moved = self.evolution(phi, _maps(band, outputs, group.maps), level.spacing, call)
        memory = Memory(band.numbers, outputs.carried, level.halved)
        return torch.where(band.near, moved, phi), memory if self.design.carried else None

    def _band(self, phi: Tensor, level: LevelTable, group: Group, depth: int) -> Band:
        half_width = LEARNED.half_width if depth else self.design.finest_half_width
        near = near_contour(phi, level.spacing, half_width)
        if depth > 0 and self.design.doubt:
            near = near | (phi.abs() < self.design.doubt)
        if depth > 1:
            near = near & (group.coarseness > LEARNED.min_ramp_pixels * 2**depth)
        if level.valid is not None:
            near = near & (level.valid[group.samples] > 0)
        return Band(phi, level.spacing, near, self.design)

    def _look(
        self,
        band: Band,
        phi: Tensor,
        start: Tensor,
        level: LevelTable,
        group: Group,
        call: Call,
        depth: int,
        memory: Memory | None,
    ) -> Outputs:
        seen = phi.detach() if self.detach_looks else phi
        forces, features, affinity = observe(
            band, level, group.samples, seen, start, fused=call.backend == "fused"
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
        told = own.new_zeros(self.design.carried, len(own)) if memory is None else memory.on(band)
        features = torch.cat([features, torch.stack(context), told])
        return self.gates(forces, features, links_of(band, affinity, seen), band)


def _maps(band: Band, outputs: Outputs, given: dict[str, Tensor]) -> dict[str, Tensor]:
    """The gates' outputs on the grid, with the user's maps."""
    maps = {
        "force": band.field(outputs.force),
        "edge": band.field(outputs.edge, 1.0),
        "smoothing": band.field(outputs.smoothing),
    }
    if "region" in given:
        maps["force"] = maps["force"] * given["region"]
    if "mu" in given:
        maps["smoothing"] = maps["smoothing"] * given["mu"]
    if "velocity" in given:
        maps["velocity"] = given["velocity"]
    if "speed" in given:
        maps["force"] = maps["force"] + given["speed"]
    if "edge" in given:
        edge = given["edge"].clamp(1e-3, 1.0)
        maps |= {"force": maps["force"] * edge, "edge": maps["edge"] * edge}
    return maps
