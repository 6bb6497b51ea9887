"""The learned module: on each level, coarsest first, the gates set the terms of an evolution."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import _checks
from ..._imaging import pyramid
from ..call import Call
from .band import Band, Extent, Look, Memory, View, band_of, near_contour
from .constants import DESIGNS, LEARNED, Design
from .evolution import Evolution
from .gates import Gates
from .levels import Level


class Group(NamedTuple):
    """N level sets that are refined together."""

    samples: Tensor  # (N,): the image of each
    octaves: Tensor  # (2, N): log₂ of the prediction's coarseness and grain
    contested: Tensor | None  # (N,): whether its class wins anywhere; None is all
    alike: bool  # whether all have the coarseness that set the number of levels
    look: Look
    capacity: int | None  # of a band's list, where that must have a fixed length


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

    def forward(self, start: Tensor, levels: list[Level], group: Group, call: Call) -> Tensor:
        """φ from the network's ``(N, 1, *S)``. The call's ``maps`` are those of the level sets.

        It drops each of the ``levels`` from the list when it is done with it, to free its memory.
        """
        return self._descend(start, levels, group, call, 0)[0]

    def _descend(
        self, start: Tensor, levels: list[Level], group: Group, call: Call, depth: int
    ) -> tuple[Tensor, Memory | None]:
        """φ after the coarser levels and this one."""
        level, (phi, memory) = levels[depth], self._inherit(start, levels, group, call, depth)
        band = self._band(phi, level, group, call, depth)
        if band.member is None and len(band.pixels) == 0:
            return phi, None
        seen = phi.detach() if self.detach_looks else phi
        view = View(band, phi, seen, start, level, depth, group.samples, group.octaves, memory)
        drive, carried = group.look(self.design, view, call)
        phi = self.evolution(phi, band, drive, level.spacing, call)
        memory = Memory(band.numbers, carried, level.halved) if self.design.carried else None
        return phi if band.spilt is None else phi + torch.where(band.spilt, torch.nan, 0.0), memory

    def _inherit(
        self, start: Tensor, levels: list[Level], group: Group, call: Call, depth: int
    ) -> tuple[Tensor, Memory | None]:
        """The start, changed as the coarser levels change it."""
        if depth + 1 == len(levels):
            return start.clone() if call.inference else start, None
        axes = levels[depth + 1].halved
        maps = {
            name: pyramid.halve(x, axes) if x.shape[2:] == start.shape[2:] else x
            for name, x in call.maps.items()
            if name in ("region", "mu", "edge")
        }
        if call.inference:
            from .cpu import grids

            halve, inherited = grids.halve, grids.inherited
        else:
            halve, inherited = pyramid.halve, _inherited
        coarse = halve(start, axes)
        moved, memory = self._descend(coarse, levels, group, call._replace(maps=maps), depth + 1)
        levels.pop()
        return inherited(start, moved, coarse, axes), memory

    def _extent(self, level: Level, group: Group, depth: int) -> Extent:
        half_width = LEARNED.half_width if depth else self.design.finest_half_width
        allowed = group.contested
        if depth > 1 and not group.alike:
            coarse = group.octaves[0] > math.log2(LEARNED.min_ramp_pixels) + depth
            allowed = coarse if allowed is None else allowed & coarse
        if allowed is not None:
            allowed = allowed.view(-1, 1, *[1] * len(level.spacing))
        if level.valid is not None:
            valid = (level.valid > 0).index_select(0, group.samples)
            allowed = valid if allowed is None else allowed & valid
        radii = [max(round(half_width / h), 1) for h in level.spacing]
        return Extent(radii, self.design.doubt if depth else 0.0, allowed)

    def _band(self, phi: Tensor, level: Level, group: Group, call: Call, depth: int) -> Band:
        extent = self._extent(level, group, depth)
        if call.backend == "fused" and _checks.plain(phi.detach()):
            from .cpu import grids

            band = grids.band_of(phi.detach(), extent)
            return band if call.inference else band._replace(coordinates=band.located())
        return band_of(near_contour(phi, extent), _capacity(phi, group, depth))


def _capacity(phi: Tensor, group: Group, depth: int) -> int | None:
    """The length of a band's list, unless it follows from the data."""
    # On a small grid, every pixel costs less than a wait for a device, or a symbolic shape.
    small = depth >= LEARNED.small_level and not _checks.readable(phi)
    if _checks.may_branch(phi):
        return phi.numel() if small else None
    if torch.compiler.is_compiling() and not _checks.in_transform() and not small:
        return group.capacity
    return group.capacity or phi.numel()


def _inherited(start: Tensor, moved: Tensor, coarse: Tensor, axes: tuple[int, ...]) -> Tensor:
    phi = start + pyramid.double(moved - coarse, axes, start)
    return phi.clamp(-LEARNED.max_phi, LEARNED.max_phi)
