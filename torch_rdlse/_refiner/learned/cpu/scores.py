"""From the classes' scores to their top two and their level sets, and back, in one pass each."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...._margins import Ranking
from ...._runtime.kernels import f32, helper, in_float32, kernel
from ...._runtime.memory import empty
from ..caution import Thresholds
from ..constants import LEARNED

_LEARNED = in_float32(LEARNED)
RUN = 2048  # pixels of a plane at a time, so that the two best scores stay in the cache


def flat(field: Tensor) -> np.ndarray:
    return field.detach().numpy().reshape(*field.shape[:2], -1)


def _runs(scores: Tensor) -> int:
    return -(-scores.shape[2:].numel() // RUN)


@kernel
def _rank(
    scores: Any, firsts: Any, seconds: Any, winners: Any, wins: Any, lo: int, hi: int
) -> None:
    runs = -(-scores.shape[2] // RUN)
    for part in range(lo, hi):
        row, span = part // runs, slice(part % runs * RUN, (part % runs + 1) * RUN)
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


@kernel
def _rank_adjoint(
    scores: Any,
    seconds: Any,
    winners: Any,
    of_firsts: Any,
    of_seconds: Any,
    grads: Any,
    lo: int,
    hi: int,
) -> None:
    """Those that tie for the second place share its gradient."""
    runs = -(-scores.shape[2] // RUN)
    for part in range(lo, hi):
        row, span = part // runs, slice(part % runs * RUN, (part % runs + 1) * RUN)
        second, winner, of_first = (
            seconds[row, 0, span],
            winners[row, 0, span],
            of_firsts[row, 0, span],
        )
        ties = np.zeros(len(second), f32)
        for k in range(scores.shape[1]):
            plane = scores[row, k, span]
            for j in range(len(plane)):
                ties[j] += f32((plane[j] == second[j]) & (winner[j] != k))
        share = of_seconds[row, 0, span] / np.maximum(ties, f32(1))
        for k in range(scores.shape[1]):
            plane, out = scores[row, k, span], grads[row, k, span]
            for j in range(len(plane)):
                out[j] = of_first[j] if winner[j] == k else share[j] * f32(plane[j] == second[j])


class _Rank(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor) -> tuple[Tensor, ...]:
        first, second, winner = (empty(len(scores), 1, *scores.shape[2:]) for _ in range(3))
        fields = first, second, winner.view(torch.int32)
        wins = scores.new_zeros(scores.shape[:2], dtype=torch.bool)
        _rank.sweep(len(scores) * _runs(scores), *map(flat, (scores, *fields)), wins)
        ctx.save_for_backward(scores, *fields[1:])
        return *fields, wins

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        scores, *_ = saved = ctx.saved_tensors
        fields = *saved, *grads[:2], (result := empty(*scores.shape))
        _rank_adjoint.sweep(len(scores) * _runs(scores), *map(flat, fields))
        return result


def ranking_of(scores: Tensor) -> Ranking:
    return Ranking.of(scores) if scores.shape[1] == 1 else Ranking(*_Rank.apply(scores))


def leaders_of(scores: Tensor) -> tuple[Tensor, Tensor]:
    ranking = ranking_of(scores)
    return ranking.first, ranking.labels().int()


@helper
def cut(x: Any, limit: Any) -> Any:
    return min(max(x, -limit), limit)


@helper
def margin_of(score: Any, first: Any, second: Any, rivalry: Any) -> Any:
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
    runs, rivalry = -(-scores.shape[2] // RUN), f32(classes > 1)
    share = f32(1) / (f32(1) + rivalry)
    for part in range(lo, hi):
        span = slice(part % runs * RUN, (part % runs + 1) * RUN)
        for n in range(len(planes)):
            row = planes[n] // classes
            if row != planes[0] // classes + part // runs:
                continue
            plane, phi = scores[row, planes[n] % classes, span], phis[n, 0, span]
            first, second = firsts[row, 0, span], seconds[row, 0, span]
            unit = _values(units[row, 0], span, len(plane))
            if growing < 0:
                for j in range(len(plane)):
                    phi[j] = cut(margin_of(plane[j], first[j], second[j], rivalry) / unit[j], limit)
                continue
            factor = _values(factors[row, 0], span, len(plane))
            for j in range(len(plane)):
                margin = margin_of(plane[j], first[j], second[j], rivalry) / unit[j]
                start = cut(margin, limit)
                kept = min(max(phi[j] * start / (limit * limit), f32(0)), f32(1))
                change = phi[j] - start + (margin - start) * (kept - f32(1))
                unsure = min(max(change, low * factor[j]), high * factor[j])
                change -= unsure * (f32(1) - _LEARNED.unsure_share)
                plane[j] += unit[j] * share * change


def parts_of(scores: Tensor, planes: Tensor) -> int:
    first, last = (int(planes[k]) // scores.shape[1] for k in (0, -1))
    return (last - first + 1) * _runs(scores)


def starts(scores: Tensor, first: Tensor, second: Tensor, unit: Tensor, planes: Tensor) -> Tensor:
    start, ones = empty(len(planes), 1, *scores.shape[2:]), np.ones((len(scores), 1, 1), f32)
    fields = *map(flat, (scores, first, second, unit)), planes, flat(start)
    _transfer.sweep(parts_of(scores, planes), *fields, -1.0, -1.0, ones)
    return start


def moved(
    scores: Tensor,
    first: Tensor,
    second: Tensor,
    unit: Tensor,
    planes: Tensor,
    phi: Tensor,
    thresholds: Thresholds,
) -> Tensor:
    """In place."""
    sizes = (max(float(x), 0.0) for x in (thresholds.shrinking, thresholds.growing))
    factor = scores.new_ones(len(scores), 1, 1) if thresholds.factor is None else thresholds.factor
    fields = *map(flat, (scores, first, second, unit)), planes, flat(phi)
    _transfer.sweep(parts_of(scores, planes), *fields, *sizes, flat(factor))
    return scores


class LevelSets:
    """As the refiner's, but that it changes the scores in place."""

    def __init__(
        self, scores: Tensor, ranking: Ranking, unit: Tensor, planes: Tensor, rows: Tensor
    ) -> None:
        second = ranking.first if ranking.second is None else ranking.second
        self.fields = scores, ranking.first, second, unit, planes
        self.start = starts(*self.fields)

    def moved_to(self, phi: Tensor, thresholds: Thresholds) -> Tensor:
        return moved(*self.fields, phi, thresholds)


def relabelled(
    scores: Tensor, first: Tensor, unit: Tensor, labels: Tensor, heirs: Tensor
) -> Tensor:
    """As the refiner's, but in place unless the scores have a gradient."""
    changed = torch.from_numpy(np.flatnonzero(heirs.numpy() != labels.numpy()))
    if len(changed) == 0:
        return scores
    heir, area = heirs.take(changed), scores.shape[2:].numel()
    if scores.shape[1] == 1:
        places, values = changed, unit.take(changed) * (2 * heir - 1)
    else:
        places = (changed // area * scores.shape[1] + heir) * area + changed % area
        values = first.take(changed) + unit.take(changed)
    put = Tensor.index_put if scores.requires_grad else Tensor.index_put_
    return put(scores.view(-1), (places,), values).view(scores.shape)
