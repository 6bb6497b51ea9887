"""From the classes' scores to their top two and their level sets, and back, in one pass each."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._margins import Ranking
from ...._runtime.kernels import f32, helper, in_float32, kernel
from ...._runtime.memory import empty
from ..caution import Thresholds
from ..constants import LEARNED

_LEARNED = in_float32(LEARNED)
_RUN = 2048  # pixels of a plane at a time, so that the two best scores stay in the cache


def _flat(field: Tensor) -> np.ndarray:
    return field.numpy().reshape(*field.shape[:2], -1)


def _runs(scores: Tensor) -> int:
    return -(-scores.shape[2:].numel() // _RUN)


@kernel
def _rank(
    scores: Any, firsts: Any, seconds: Any, winners: Any, wins: Any, lo: int, hi: int
) -> None:
    runs = -(-scores.shape[2] // _RUN)
    for part in range(lo, hi):
        row, span = part // runs, slice(part % runs * _RUN, (part % runs + 1) * _RUN)
        first, second, winner = firsts[row, 0, span], seconds[row, 0, span], winners[row, 0, span]
        first[:], second[:], winner[:] = np.finfo(f32).min, np.finfo(f32).min, 0
        for k in range(scores.shape[1]):
            plane = scores[row, k, span]
            for j in range(len(plane)):
                best, score = first[j], plane[j]
                second[j], first[j] = max(second[j], min(best, score)), max(best, score)
                winner[j] = max(winner[j], np.int32(k) * np.int32(score > best))
        for j in range(len(winner)):
            if first[j] > second[j] and not wins[row, winner[j]]:
                wins[row, winner[j]] = True


def ranking_of(scores: Tensor) -> Ranking:
    if scores.shape[1] == 1:
        return Ranking.of(scores)
    first, second, winner = (empty(len(scores), 1, *scores.shape[2:]) for _ in range(3))
    fields = first, second, winner.view(torch.int32)
    wins = scores.new_zeros(scores.shape[:2], dtype=torch.bool)
    _rank.sweep(len(scores) * _runs(scores), *map(_flat, (scores, *fields)), wins)
    return Ranking(*fields, wins)


@helper
def _cut(x: Any, limit: Any) -> Any:
    return min(max(x, -limit), limit)


@helper
def _margin(score: Any, first: Any, second: Any, rivalry: Any) -> Any:
    return score - rivalry * (second if score == first else first)


@helper
def _values(field: Any, span: Any, count: int) -> Any:
    """Of a field that may be one number."""
    return field[span] if len(field) > 1 else np.full(count, field[0])


@kernel
def _transfer(
    scores: Any,
    firsts: Any,
    seconds: Any,
    units: Any,
    planes: Any,
    phis: Any,
    shrinking: float,
    growing: float,
    factors: Any,
    lo: int,
    hi: int,
) -> None:
    """From the scores to φ if the thresholds are negative, and else back."""
    classes, limit, low, high = scores.shape[1], _LEARNED.max_phi, f32(-shrinking), f32(growing)
    runs, rivalry = -(-scores.shape[2] // _RUN), f32(classes > 1)
    share = f32(1) / (f32(1) + rivalry)
    for part in range(lo, hi):
        span = slice(part % runs * _RUN, (part % runs + 1) * _RUN)
        for n in range(len(planes)):
            row = planes[n] // classes
            if row != planes[0] // classes + part // runs:
                continue
            plane, phi = scores[row, planes[n] % classes, span], phis[n, 0, span]
            first, second = firsts[row, 0, span], seconds[row, 0, span]
            unit = _values(units[row, 0], span, len(plane))
            if growing < 0:
                for j in range(len(plane)):
                    phi[j] = _cut(_margin(plane[j], first[j], second[j], rivalry) / unit[j], limit)
                continue
            factor = _values(factors[row, 0], span, len(plane))
            for j in range(len(plane)):
                margin = _margin(plane[j], first[j], second[j], rivalry) / unit[j]
                start = _cut(margin, limit)
                kept = min(max(phi[j] * start / (limit * limit), f32(0)), f32(1))
                change = phi[j] - start + (margin - start) * (kept - f32(1))
                unsure = min(max(change, low * factor[j]), high * factor[j])
                change -= unsure * (f32(1) - _LEARNED.unsure_share)
                plane[j] += unit[j] * share * change


class LevelSets:
    """As the refiner's, but that it changes the scores in place."""

    def __init__(
        self, scores: Tensor, ranking: Ranking, unit: Tensor, planes: Tensor, rows: Tensor
    ) -> None:
        self.scores, self.start = scores, empty(len(planes), 1, *scores.shape[2:])
        second = ranking.first if ranking.second is None else ranking.second
        self.fields = [_flat(x) for x in (scores, ranking.first, second)]
        self.fields += [_flat(unit), planes.numpy()]
        self.parts = (int(rows[-1] - rows[0]) + 1) * _runs(scores)
        self.ones = np.ones((len(scores), 1, 1), f32)
        _transfer.sweep(self.parts, *self.fields, _flat(self.start), -1.0, -1.0, self.ones)

    def moved_to(self, phi: Tensor, thresholds: Thresholds) -> Tensor:
        sizes = (max(float(x), 0.0) for x in (thresholds.shrinking, thresholds.growing))
        factors = self.ones if thresholds.factor is None else _flat(thresholds.factor)
        _transfer.sweep(self.parts, *self.fields, _flat(phi), *sizes, factors)
        return self.scores


def relabelled(
    scores: Tensor, first: Tensor, unit: Tensor, labels: Tensor, heirs: Tensor
) -> Tensor:
    """As the refiner's, but in place."""
    changed = np.flatnonzero(heirs.numpy() != labels.numpy())
    heir, rise = heirs.numpy().take(changed), unit.numpy().take(changed)
    rows, places = np.divmod(changed, scores.shape[2:].numel())
    if scores.shape[1] == 1:
        _flat(scores)[rows, 0, places] = np.where(heir, rise, -rise)
    else:
        _flat(scores)[rows, heir, places] = first.numpy().take(changed) + rise
    return scores
