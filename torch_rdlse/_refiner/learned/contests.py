"""From the scores of classes that compete to the cascade's level sets, and back."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..._fused.engines import uses_triton
from ..._imaging.literals import literal
from ..._margins import Standings
from ..call import Call
from . import levels, profile
from .band import Look
from .cascade import Cascade, Group
from .constants import LEARNED
from .gates import Gates
from .look import look_of


class Settings(NamedTuple):
    multilabel: bool
    caution: float
    capacity: float | None


def contests_of(scores: Tensor, multilabel: bool) -> Tensor:
    """With the scores that compete along axis 1. Two have margins that differ only in sign."""
    if multilabel:
        return scores.flatten(0, 1)[:, None]
    return scores[:, 1:] - scores[:, :1] if scores.shape[1] == 2 else scores


def infer(cascade: Cascade, scores: Tensor, call: Call, settings: Settings) -> Tensor:
    """:func:`refine_scores` with no gradient. The CPU's kernels write into ``scores``."""
    if call.backend == "fused" and _checks.plain(scores) and not uses_triton(scores.device):
        call = call._replace(inference=call.guide.pixels.shape[1] <= LEARNED.kernel_colours)
    return refine_scores(cascade, scores, call, settings)


def refine_scores(cascade: Cascade, scores: Tensor, call: Call, settings: Settings) -> Tensor:
    contests = contests_of(scores, settings.multilabel)
    if scores.shape[1] != 2 or settings.multilabel:
        return _moved(cascade, contests, call, settings).view(scores.shape)
    maps = {name: x if name == "velocity" else x[:, -1:] for name, x in call.maps.items()}
    spare = contests.clone() if call.inference else contests
    change = _moved(cascade, spare, call._replace(maps=maps), settings) - contests
    halves = literal([-0.5, 0.5], scores).view(2, *[1] * len(call.spacing))
    return torch.addcmul(scores, change, halves)


def _moved(cascade: Cascade, contests: Tensor, call: Call, settings: Settings) -> Tensor:
    """``(M, K, *S)`` scores, of which each image has as many in a row."""
    way, (image, known, scaling) = _way(call), call.guide if call.inference else call.guide.scaled()
    classes, each = contests.shape[1], len(contests) // len(image)
    valid = known if known is None or each == 1 else known.repeat_interleave(each, 0)
    standings = way.standings_of(contests)
    scale = call.scale or way.profile(standings, valid, call.spacing)
    chosen, contested, coarsest = _chosen(standings, scale)
    if not chosen:
        return contests
    valid = None if known is None else known.to(image.dtype)
    coarser = levels.count_coarser(coarsest, image.shape[2:])
    pyramid = way.pyramid_of(levels.Level(image, valid, call.spacing, scaling=scaling), coarser)
    octaves = torch.stack([scale.coarseness, scale.grain]).flatten(1).log2()
    pixels = len(image) * image.shape[2:].numel()
    capacity = None if settings.capacity is None else math.ceil(settings.capacity * pixels)
    alike, look = contested is None and len(contests) == 1, way.look_of(cascade.gates)
    caution = settings.caution * cascade.design.wariness
    for some in _groups(chosen, contests, call):
        rows = [(k, k // classes, k // classes // each, k % (classes * each)) for k in some]
        planes, contest, samples, channels = literal(
            [list(x) for x in zip(*rows, strict=True)], contests, torch.int64
        ).unbind()
        group = Group(samples, octaves.index_select(1, contest), contested, alike, look, capacity)
        sets = way.level_sets(contests, standings, scale.unit, planes, contest)
        own_call = call._replace(maps=call.maps_at(samples, channels))
        spent = pyramid if some[-1] == chosen[-1] else list(pyramid)
        contests = sets.moved_to(cascade(sets.start, spent, group, own_call), caution)
    return contests


class Way(NamedTuple):
    """The parts that are either torch's operators or the CPU's kernels."""

    standings_of: Callable[[Tensor], Standings]
    profile: Callable[[Standings, Tensor | None, tuple[float, ...]], profile.Profile]
    pyramid_of: Callable[[levels.Level, int], list[levels.Level]]
    level_sets: Callable[..., Any]
    look_of: Callable[[Gates], Look]


def _way(call: Call) -> Way:
    if not call.inference:
        return Way(Standings.of, profile.profile, levels.pyramid_of, LevelSets, look_of)
    from .cpu import look, scores, strips

    return Way(
        scores.standings_of, strips.profile, strips.pyramid_of, scores.LevelSets, look.look_of
    )


class LevelSets:
    """Some ``planes`` of the flat ``(M, K, *S)`` scores, as margins whose typical size is 4."""

    def __init__(
        self, scores: Tensor, standings: Standings, unit: Tensor, planes: Tensor, contest: Tensor
    ) -> None:
        self.scores, self.planes, self.unit = scores, planes, unit.index_select(0, contest)
        own = scores.flatten(0, 1)[:, None].index_select(0, planes)
        self.margins = standings.margins(own, contest) / self.unit
        self.start = self.margins.clamp(-LEARNED.max_phi, LEARNED.max_phi)

    def moved_to(self, phi: Tensor, caution: float) -> Tensor:
        """All the scores, with these at ``phi``."""
        # What was cut off goes to the extent that φ has left the limit.
        kept = (phi * self.start / LEARNED.max_phi**2).clamp(0.0, 1.0)
        change = torch.addcmul(phi - self.margins, self.margins - self.start, kept)
        change = change.sub(change.clamp(-caution, caution), alpha=1 - LEARNED.unsure_share)
        # Two classes that meet each take half of the change in the margin between them.
        change = change * (self.unit if self.scores.shape[1] == 1 else self.unit / 2)
        flat = self.scores.flatten(0, 1)[:, None]
        whole = len(change) == len(flat)
        moved = flat + change if whole else flat.index_add(0, self.planes, change)
        return moved.view(self.scores.shape)


def _chosen(standings: Standings, scale: profile.Profile) -> tuple[list[int], Tensor | None, float]:
    """The planes to refine; which are contested, if not all; and the greatest coarseness."""
    wins = standings.wins.flatten()
    if not _checks.may_branch(wins):
        return list(range(len(wins))), wins, math.inf
    found = torch.cat([wins, scale.coarseness.detach().flatten()]).tolist()
    return [k for k, x in enumerate(found[: len(wins)]) if x], None, max(found[len(wins) :])


def _groups(planes: list[int], contests: Tensor, call: Call) -> Iterator[list[int]]:
    on_cpu = call.backend == "fused" and contests.device.type == "cpu"
    budget = LEARNED.cpu_group_pixels if on_cpu else LEARNED.group_pixels
    size = max(budget // contests[0, 0].numel(), 1) if _checks.may_branch(contests) else len(planes)
    for first in range(0, len(planes), size):
        yield planes[first : first + size]
