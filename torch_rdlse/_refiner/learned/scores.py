"""From the classes' scores to their level sets, and back."""

from typing import Any

import torch
from torch import Tensor

from ..._margins import Ranking
from ..._runtime.fallback import checked
from ..._runtime.mode import Mode
from .caution import Thresholds
from .constants import LEARNED


class LevelSets:
    """Some ``planes`` of the flat ``(M, K, *S)`` scores, as margins whose typical size is 4."""

    def __init__(
        self, scores: Tensor, ranking: Ranking, unit: Tensor, planes: Tensor, rows: Tensor
    ) -> None:
        self.scores, self.planes, self.rows = scores, planes, rows
        self.unit = unit.index_select(0, rows)
        own = scores.flatten(0, 1)[:, None].index_select(0, planes)
        self.margins = ranking.margins(own, rows) / self.unit
        self.start = self.margins.clamp(-LEARNED.max_phi, LEARNED.max_phi)

    def moved_to(self, phi: Tensor, thresholds: Thresholds) -> Tensor:
        """All the scores, with these at ``phi``."""
        # What was cut off goes to the extent that φ has left the limit.
        kept = (phi * self.start / LEARNED.max_phi**2).clamp(0.0, 1.0)
        change = torch.addcmul(phi - self.margins, self.margins - self.start, kept)
        limits, back = (-thresholds.shrinking, thresholds.growing), 1 - LEARNED.unsure_share
        if thresholds.factor is None:
            change = change.sub(change.clamp(*limits), alpha=back)
        else:
            factor = thresholds.factor.index_select(0, self.rows)
            change = torch.addcmul(change, (change / factor).clamp(*limits), factor, value=-back)
        # Two classes that meet each take half of the change in the margin between them.
        change, share = change * self.unit, 1.0 if self.scores.shape[1] == 1 else 0.5
        flat = self.scores.flatten(0, 1)[:, None]
        if len(change) == len(flat):
            return flat.add(change, alpha=share).view(self.scores.shape)
        return flat.index_add(0, self.planes, change, alpha=share).view(self.scores.shape)


class LevelSetsOnGpu:
    """The same by a kernel, for inference."""

    def __init__(self, mode: Mode, *given: Any) -> None:
        from .gpu import scores as gpu

        self.given, self.back = (
            given,
            checked("the refiner's scores", gpu.moved_to, _moved_to, mode),
        )
        self.start = checked("the refiner's level sets", gpu.start_of, _start_of, mode)(*given)

    def moved_to(self, phi: Tensor, thresholds: Thresholds) -> Tensor:
        return self.back(*self.given, phi, thresholds)


def _start_of(*given: Any) -> Tensor:
    return LevelSets(*given).start


def _moved_to(*given: Any) -> Tensor:
    return LevelSets(*given[:-2]).moved_to(*given[-2:])


def leaders_of(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The highest score, and the label as int32."""
    first, labels = (scores, scores > 0) if scores.shape[1] == 1 else scores.max(1, keepdim=True)
    return first, labels.int()


def relabelled(
    scores: Tensor, first: Tensor, unit: Tensor, labels: Tensor, heirs: Tensor
) -> Tensor:
    """Where the ``heirs`` are not the ``labels``, they beat the ``first`` score by a ``unit``."""
    if scores.shape[1] == 1:
        return torch.where(heirs != labels, unit * (2 * heirs - 1), scores)
    return scores.scatter(1, heirs.long(), torch.addcmul(first, heirs != labels, unit))
