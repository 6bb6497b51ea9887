"""``scores.LevelSets`` in one launch each way, for inference under a local scale."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ...._margins import Ranking
from ...._runtime import gpu
from ..caution import Thresholds
from ..constants import LEARNED

_BLOCK = 4 * gpu.THREADS
LIMIT, BACK = map(tl.constexpr, (LEARNED.max_phi, 1 - LEARNED.unsure_share))


@triton.jit
def _clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.where(x < low, low, tl.where(x > high, high, x))  # it lets NaN through


@gpu.kernel
def _transfer(
    scores: tl.tensor,
    firsts: tl.tensor,
    seconds: tl.tensor,
    units: tl.tensor,
    planes: tl.tensor,
    phis: tl.tensor,
    factors: tl.tensor,
    area: tl.int64,
    classes: tl.int32,
    blocks: tl.int32,
    shrinking: tl.float32,
    growing: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """From the scores to φ; or with ``factors``, back."""
    number = (tl.program_id(0) // blocks).to(tl.int64)
    place, plane = (
        (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK),
        tl.load(planes + number),
    )
    inside, shared = place < area, plane // classes * area + place
    scores, phis = scores + plane * area + place, phis + number * area + place
    score, first, unit = (
        tl.load(scores, inside),
        tl.load(firsts + shared, inside),
        tl.load(units + shared, inside),
    )
    rival = tl.where(score == first, tl.load(seconds + shared, inside), first)
    margin = tl.where(classes > 1, score - rival, score) / unit
    start = _clamp(margin, -LIMIT, LIMIT)
    if factors is None:
        tl.store(phis, start, inside)
    else:
        phi, factor = tl.load(phis, inside), tl.load(factors + shared, inside)
        change = phi - margin + (margin - start) * _clamp(phi * start / (LIMIT * LIMIT), 0.0, 1.0)
        change -= BACK * _clamp(change, -shrinking * factor, growing * factor)
        tl.store(scores, score + tl.where(classes > 1, 0.5, 1.0) * change * unit, inside)


def _launch(
    scores: Tensor,
    ranking: Ranking,
    unit: Tensor,
    planes: Tensor,
    phi: Tensor,
    thresholds: Thresholds,
) -> None:
    second, area = (
        ranking.first if ranking.second is None else ranking.second,
        math.prod(scores.shape[2:]),
    )
    tensors = (x.contiguous() for x in (scores, ranking.first, second, unit, planes, phi))
    factor, blocks = (
        None if thresholds.factor is None else thresholds.factor.contiguous(),
        triton.cdiv(area, _BLOCK),
    )
    numbers = area, scores.shape[1], blocks, float(thresholds.shrinking), float(thresholds.growing)
    gpu.launch(_transfer, len(planes) * blocks, scores, *tensors, factor, *numbers, _BLOCK)


def start_of(
    scores: Tensor, ranking: Ranking, unit: Tensor, planes: Tensor, rows: Tensor
) -> Tensor:
    start = scores.new_empty(len(planes), 1, *scores.shape[2:])
    _launch(scores, ranking, unit, planes, start, Thresholds(0.0, 0.0, None))
    return start


def moved_to(
    scores: Tensor,
    ranking: Ranking,
    unit: Tensor,
    planes: Tensor,
    rows: Tensor,
    phi: Tensor,
    thresholds: Thresholds,
) -> Tensor:
    result = scores.new_empty(scores.shape).copy_(scores)
    _launch(result, ranking, unit, planes, phi, thresholds)
    return result
