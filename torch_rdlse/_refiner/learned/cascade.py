"""Refined level sets from their starts and an image pyramid, coarse to fine.

On each level, φ is the start plus the coarser levels' change. A narrow band is found around its
contour, the network predicts the terms on it, and RD-LSE moves it.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._evolution.band.front import Front
from ..._evolution.band.pixels import Band, Extent, find_band
from ..._imaging import pyramid
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..._runtime.sizes import is_symbolic, surely_equal
from ..call import Call
from .constants import DESIGNS, LEARNED, Design
from .cpu import grids
from .evolution import Evolution
from .levels import Level, shortest_for
from .network import Network
from .scale import LogitScale
from .state import CoarseState, LevelState, Predictor


class Group(NamedTuple):
    """N level sets that are refined together."""

    samples: Tensor  # (N,): the image of each
    rows: Tensor  # (N,): the row of each in the scale
    scale: LogitScale  # on the level at hand
    present: Tensor | None  # (N,): whether its class wins anywhere; None is all
    alike: bool  # whether all have the coarseness that set the number of levels
    predict: Predictor
    capacity: int | None  # of a band's list, where that must have a fixed length


class Cascade(nn.Module):
    """It holds all the weights, and takes on the version of those that it loads."""

    version = 1  # of a pickle that holds none
    # Whether gradients skip the features of φ. Training is then faster, and about as good.
    detach_features = False
    orients = True  # whether one mask's sign is settled anew; a crop has that of its whole image

    def __init__(self, version: int) -> None:
        super().__init__()
        self.version = version
        # The attributes' names are keys of the stored weights.
        self.gates, self.evolution = Network(self.design), Evolution()

    @property
    def design(self) -> Design:
        return DESIGNS[self.version]

    def set_reach(self, pixels: float | None) -> None:
        """That of the label maps that the weights are tuned for. Only such weights hold one."""
        like = self.evolution.diffusion
        self.register_buffer("reach", None if pixels is None else like.new_tensor(pixels))

    def __setstate__(self, state: dict[str, Any]) -> None:
        former = {"detach_looks": "detach_features"}  # in pickles of 83eed13 and before
        super().__setstate__({former.get(name, name): x for name, x in state.items()})

    def _load_from_state_dict(self, *arguments: Any, **more: Any) -> None:
        state, prefix = arguments[:2]
        shape = getattr(state.get(prefix + "gates.read.weight"), "shape", None)
        for version, design in DESIGNS.items():
            if version != self.version and shape == (design.hidden, design.inputs):
                self.version = version
                self.gates.resize(design)
        if shape is not None:
            self.set_reach(0.0 if prefix + "reach" in state else None)
        super()._load_from_state_dict(*arguments, **more)

    def forward(self, start: Tensor, levels: list[Level], group: Group, call: Call) -> Tensor:
        """φ from its start, ``(N, 1, *S)``. The call's ``maps`` are those of the level sets.

        It drops each of the ``levels`` from the list when it is done with it, to free its memory.
        """
        return self._descend(start, levels, group, call, 0)[0]

    def _descend(
        self, start: Tensor, levels: list[Level], group: Group, call: Call, depth: int
    ) -> tuple[Tensor, CoarseState | None]:
        """φ after the coarser levels and this one."""
        level, (phi, coarse_state) = levels[depth], self._inherit(start, levels, group, call, depth)
        band = self._band(phi, level, group, call, depth)
        if band.member is None and len(band.pixels) == 0:
            return phi, None
        ring_phi = phi.detach() if self.detach_features else phi
        state = LevelState(band, phi, ring_phi, start, level, depth, *group[:3], coarse_state)
        front = Front(call.steps, call.new_holes) if self.design.local else None
        terms, carried = group.predict(self.design, state, call)
        phi = self.evolution(phi, band, terms, level.spacing, call, front)
        if band.overflowed is not None:
            phi = phi + torch.where(band.overflowed, torch.nan, 0.0)
        if not self.design.carried:
            return phi, None
        return phi, CoarseState(band.numbers, carried, level.halved)

    def _inherit(
        self, start: Tensor, levels: list[Level], group: Group, call: Call, depth: int
    ) -> tuple[Tensor, CoarseState | None]:
        """The start, changed as the coarser levels change it."""
        if depth + 1 == len(levels):
            return start.clone() if call.overwrites else start, None
        axes = levels[depth + 1].halved
        maps = {
            name: pyramid.halve(x, axes) if surely_equal(x.shape[2:], start.shape[2:]) else x
            for name, x in call.maps.items()
            if name in ("region", "mu", "edge")
        }
        halve, inherited = (
            (grids.halve, grids.inherited)
            if call.kernels == "numba"
            else (pyramid.halve, _inherited)
        )
        coarse = halve(start, axes)
        coarse_group = group._replace(scale=group.scale.halved(axes))
        moved, coarse_state = self._descend(
            coarse, levels, coarse_group, call._replace(maps=maps), depth + 1
        )
        levels.pop()
        return inherited(start, moved, coarse, axes), coarse_state

    def _extent(self, level: Level, group: Group, call: Call, depth: int) -> Extent:
        half_width = self.design.half_widths[depth]
        allowed = group.present
        if allowed is not None:
            allowed = allowed.view(-1, 1, *[1] * len(level.spacing))
        if depth > 1 and not group.alike:
            coarse = group.scale.logs[:, :1] > math.log2(LEARNED.min_ramp_pixels) + depth
            coarse = coarse if len(coarse) == 1 else coarse.index_select(0, group.rows)
            allowed = coarse if allowed is None else allowed & coarse
        if depth > 1 and allowed is not None and is_symbolic(call.guide.pixels.shape[2:]):
            longest = literal(list(call.guide.pixels.shape[2:]), group.rows).amax(0)
            allowed = allowed & (longest >= shortest_for(depth))
        if level.valid is not None:
            valid = (level.valid > 0).index_select(0, group.samples)
            allowed = valid if allowed is None else allowed & valid
        radii = [max(round(half_width / h), 1) for h in level.spacing]
        if allowed is not None:
            allowed = allowed.expand(len(group.rows), *allowed.shape[1:])
        # A front has no business away from the contour.
        anywhere = depth > 0 and (call.new_holes or not self.design.local)
        return Extent(radii, self.design.uncertainty if anywhere else 0.0, allowed)

    def _band(self, phi: Tensor, level: Level, group: Group, call: Call, depth: int) -> Band:
        extent, mode = self._extent(level, group, call, depth), call.mode
        band = find_band(phi, extent, mode, _capacity(phi, group, depth, mode))
        return band if call.kernels == "numba" else band._replace(coordinates=band.located())


def _capacity(phi: Tensor, group: Group, depth: int, mode: Mode) -> int | None:
    """The length of a band's list, unless it follows from the data."""
    # On a small grid, every pixel costs less than a wait for a device, or a symbolic shape.
    small = depth >= LEARNED.small_level and not mode.readable
    if mode.eager:
        return phi.numel() if small and phi.numel() <= LEARNED.band_pixels else None
    if mode.compiled and not mode.transformed and not small:
        return group.capacity
    return phi.numel() if group.capacity is None else group.capacity


def _inherited(start: Tensor, moved: Tensor, coarse: Tensor, axes: tuple[int, ...]) -> Tensor:
    phi = start + pyramid.double(moved - coarse, axes, start)
    return phi.clamp(-LEARNED.max_phi, LEARNED.max_phi)
