"""The pretrained refiner: RD-LSE under gated densities, from coarse grids to the image's own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks
from .._equation.competition import Leaders
from .._equation.terms import Scheme, Terms, curvature_limit, diffusion_limit
from .._evidence import pyramid
from .._evidence.band import Band, cell_sides
from .._evidence.densities import View, observe
from .._evidence.pyramid import Level
from .._evolution.loop import evolve
from .call import Call, Footprint
from .gates import Gates
from .profile import Profile, profile

# The weights were trained with these, so they are part of the weights' format.
STEPS = 6  # on each level
_WIDTH, _EPS = 4.0, 2.0  # of the Dirac and of |∇φ|ε, where a typical |φ| is 4
_DEEPEST = 6.0  # φ is cut off here, so that a confident mistake can still be moved
_LEVELS = 5
_LEVEL_WIDTH = 2.5  # a level is used if the prediction's ramp spans this many of its pixels

CAUTION = 1.3  # chosen on the validation splits of docs/benchmarks.md
_HEEDED = 0.1  # the share of a small change that is made, so that it still has a gradient
_REACH = 40  # pixels of a level: the band averages over the cells beside a pixel's own
_PIXELS = 2**19  # level sets are refined together up to this many pixels


class Evolution(nn.Module):
    """RD-LSE on one level. At the contour, all the steps together add the force to φ once."""

    def __init__(self) -> None:
        super().__init__()
        self.diffusion = nn.Parameter(torch.tensor(-3.0))

    def forward(
        self, phi: Tensor, maps: dict[str, Tensor], spacing: tuple[float, ...], call: Call
    ) -> Tensor:
        scheme = Scheme(spacing, "lorentz", True, _EPS, _WIDTH)
        dt1 = math.pi * _WIDTH / STEPS
        dt2 = torch.sigmoid(self.diffusion.to(phi.dtype)) * diffusion_limit(spacing)
        terms = Terms(
            dt1=_checks.weight("dt1", dt1, phi),
            dt2=_checks.weight("dt2", dt2, phi),
            curvature=maps["smoothing"] * (STEPS * curvature_limit(scheme)),
            speed=maps["force"] / maps["edge"],  # the equation multiplies it by g
            edge=maps["edge"],
            velocity=maps["velocity"] / (STEPS * dt1) if "velocity" in maps else None,
        )
        return evolve(phi, terms, scheme, call.steps, backend=call.backend)


class _Group(NamedTuple):
    """Level sets that are refined together."""

    samples: Tensor  # the image of each
    coarseness: Tensor  # (N, 1, *ones)
    grain: Tensor
    maps: dict[str, Tensor]  # the user's


class Cascade(nn.Module):
    """Refines each class's margin over its best rival, near where the class wins."""

    def __init__(self) -> None:
        super().__init__()
        self.gates, self.evolution = Gates(), Evolution()

    def forward(self, scores: list[Tensor], call: Call, caution: float) -> None:
        """Replace each class's ``(B, 1, *S)`` scores in the list by refined ones.

        A change in φ counts little up to ``caution``: small ones are as often wrong as right.
        """
        if call.steps == 0 or len(scores[0]) == 0:
            return
        if torch.is_grad_enabled():  # with no contour the gradients are zero, not missing
            inputs = (*self.parameters(), call.guide, *call.maps.values())
            unused = [x.flatten()[0].to(scores[0].dtype) for x in inputs if x.requires_grad]
            scores[0] = scores[0] + 0 * torch.stack(unused).sum() if unused else scores[0]
        leaders = Leaders(scores)
        shape = call.scale or profile(scores, leaders, call.valid, call.spacing)
        levels = [View.of(level) for level in _levels(call, shape)]
        contested = [k for k, plane in enumerate(scores) if _has_contour(leaders, plane)]
        if len(scores) == 2:  # the margins are each other's negative
            contested = contested[1:]
        size = max(_PIXELS // scores[0].numel(), 1)
        if not _checks.may_branch(scores[0]):
            size = len(scores)  # a trace is the shorter for having one group
        for first in range(0, len(contested), size):
            classes = contested[first : first + size]
            margins = torch.cat([leaders.margin(scores[k]) for k in classes])
            unit, coarseness, grain = (torch.cat([x] * len(classes)) for x in shape)
            samples = torch.arange(len(margins), device=margins.device) % len(scores[0])
            group = _Group(samples, coarseness, grain, call.maps_of(classes))
            changes = self._change(margins / unit, levels, group, call)
            changes = unit * changes.sub(changes.clamp(-caution, caution), alpha=1 - _HEEDED)
            for k, change in zip(classes, changes.chunk(len(classes)), strict=True):
                # Two classes that meet each take half of the change in the margin between them.
                scores[k] = scores[k].add(change, alpha=1 if len(scores) == 1 else 0.5)
                if len(scores) == 2:
                    scores[0] = scores[0].sub(change, alpha=0.5)

    def _change(self, margins: Tensor, levels: list[View], group: _Group, call: Call) -> Tensor:
        start = margins.clamp(-_DEEPEST, _DEEPEST)
        phi = self._descend(start, levels, group, call, 0)
        # What was cut off goes to the extent that φ has left the limit.
        kept = (phi * start / _DEEPEST**2).clamp(0.0, 1.0)
        return phi - start + (margins - start) * (kept - 1)

    def _descend(
        self, start: Tensor, levels: list[View], group: _Group, call: Call, depth: int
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
            phi = (start + pyramid.double(change - coarse, axes, start)).clamp(-_DEEPEST, _DEEPEST)
        return self._move(phi, start, levels[depth], group, call, depth)

    def _move(
        self, phi: Tensor, start: Tensor, level: View, group: _Group, call: Call, depth: int
    ) -> Tensor:
        allowed = None if level.valid is None else level.valid[group.samples] > 0
        if depth > 1:
            used = group.coarseness > _LEVEL_WIDTH * 2**depth
            allowed = used if allowed is None else allowed & used
        band = Band(phi, level.spacing, allowed)
        if len(band.pixels) == 0:
            return phi
        forces, cues, likeness = observe(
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
        verdict = self.gates(forces, torch.cat([cues, torch.stack(context)]), likeness, band)

        maps = {
            "force": band.field(verdict.force),
            "edge": band.field(verdict.edge, 1.0),
            "smoothing": band.field(verdict.smoothing),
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


def _has_contour(leaders: Leaders, plane: Tensor) -> bool:
    return not _checks.may_branch(plane) or leaders.leads_somewhere(plane)


def _levels(call: Call, shape: Profile) -> list[Level]:
    """The two finest, and as many more as the coarsest prediction calls for."""
    widest = float(shape.coarseness.detach().max()) if _checks.may_branch(call.guide) else math.inf
    valid = None if call.valid is None else call.valid.to(call.guide.dtype)
    levels = [pyramid.finest_level(call.guide, valid, call.spacing)]
    for _ in range(_deepest(widest, call.guide.shape[2:])):
        levels.append(pyramid.coarser_level(levels[-1]))
    return levels


def _deepest(widest: float, size: Sequence[int]) -> int:
    deeper = range(2, _LEVELS)
    return 1 + sum([widest > _LEVEL_WIDTH * 2**k and max(size) >> k > 7 for k in deeper])


def footprint(shape: Profile, size: Sequence[int], spacing: tuple[float, ...]) -> Footprint:
    """The coarsest level sets it."""
    factors, periods = [1] * len(spacing), cell_sides(spacing)
    for _ in range(_deepest(float(shape.coarseness.max()), size)):
        axes, spacing = pyramid.coarser_grid(spacing)
        factors = [f * (2 if axis in axes else 1) for axis, f in enumerate(factors)]
        cells = zip(periods, factors, cell_sides(spacing), strict=True)
        periods = [math.lcm(period, f * side) for period, f, side in cells]
    reach = [math.ceil(_REACH / h) * f for f, h in zip(factors, spacing, strict=True)]
    return Footprint(reach, periods)
