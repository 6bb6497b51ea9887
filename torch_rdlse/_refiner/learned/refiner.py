"""From classes' scores to the cascade's level sets, and back."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._equation.models import Weight
from ..._margins import TopTwo
from ..call import Call
from ..refiner import Contest, Footprint, class_groups
from . import levels, profile
from .cascade import Cascade, Group
from .constants import LEARNED
from .densities import LevelTable
from .weights import save_cascade


class LearnedRefiner:
    """Refines each class's margin over its best rival, near where the class wins.

    A change in φ counts little up to ``caution``: small ones are as often wrong as right.
    ``region`` and ``mu`` multiply the force and the smoothing that the gates predict.
    """

    def __init__(self, cascade: Cascade, *, region: Weight, mu: Weight, caution: float) -> None:
        self.cascade, self.factors, self.caution = cascade, {"region": region, "mu": mu}, caution

    def settings(self) -> tuple[str, ...]:
        return "steps", "region", "mu", "caution"

    def default_maps(self) -> dict[str, Weight]:
        return {name: x for name, x in self.factors.items() if isinstance(x, Tensor) or x != 1}

    def refine(self, scores: Contest, call: Call) -> None:
        if call.steps == 0 or len(scores[0]) == 0:
            return
        top = TopTwo(scores)
        scale = call.scale or profile.profile(scores, top, call.valid, call.spacing)
        design, caution = self.cascade.design, self.caution * self.cascade.design.wariness
        tables = [LevelTable.of(x, design) for x in levels.levels_for(call, scale.coarseness)]
        contested = [k for k, plane in enumerate(scores) if _has_contour(top, plane)]
        if len(scores) == 2:  # the margins are each other's negative
            contested = contested[1:]
        for classes in class_groups(contested, scores[0], LEARNED.group_pixels):
            margins = torch.cat([top.margin(scores[k]) for k in classes])
            unit, coarseness, grain = (torch.cat([x] * len(classes)) for x in scale)
            samples = torch.arange(len(margins), device=margins.device) % len(scores[0])
            group = Group(samples, coarseness, grain, call.maps_of(classes))
            changes = self.cascade(margins / unit, tables, group, call)
            unsure = changes.clamp(-caution, caution)
            changes = unit * changes.sub(unsure, alpha=1 - LEARNED.unsure_share)
            for k, change in zip(classes, changes.chunk(len(classes)), strict=True):
                # Two classes that meet each take half of the change in the margin between them.
                scores[k] = scores[k].add(change, alpha=1 if len(scores) == 1 else 0.5)
                if len(scores) == 2:
                    scores[0] = scores[0].sub(change, alpha=0.5)
        if torch.is_grad_enabled():  # with no contour the gradients are zero, not missing
            inputs = (*self.cascade.parameters(), call.guide, *call.maps.values())
            unused = [x.flatten()[0].to(scores[0].dtype) for x in inputs if x.requires_grad]
            scores[0] = scores[0] + 0 * torch.stack(unused).sum() if unused else scores[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        save_cascade(self.cascade, path)

    def reset_parameters(self) -> None:
        self.cascade.load_state_dict(Cascade(self.cascade.version).state_dict())

    def first_sums(
        self, contests: Iterable[Contest], valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor:
        sums = [profile.crossing_sums(x, TopTwo(x), valid, spacing, own) for x in contests]
        return torch.stack(sums)

    def second_sums(
        self,
        contests: Iterable[Contest],
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        pairs = zip(contests, map(profile.slope_of, first), strict=True)
        return torch.stack([profile.lead_sums(TopTwo(x), s, valid, spacing, own) for x, s in pairs])

    def scales(self, first: Tensor, second: Tensor) -> list[Any]:
        return list(map(profile.profile_of, map(profile.slope_of, first), second))

    def footprint(
        self, scales: list[Any], shape: Sequence[int], spacing: tuple[float, ...]
    ) -> Footprint:
        return levels.footprint(max(float(x.coarseness) for x in scales), shape, spacing)


def _has_contour(top: TopTwo, plane: Tensor) -> bool:
    return not _checks.may_branch(plane) or top.leads_somewhere(plane)
