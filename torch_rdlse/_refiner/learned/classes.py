"""Refined scores from the scores of competing classes, by way of a level set for each.

A class's level set is its margin over its best rival, scaled to a typical size of 4. The cascade
moves it, and the change goes back into the scores.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._margins import Ranking
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..call import Call
from . import levels
from .cascade import Cascade, Group
from .caution import thresholds_of
from .constants import LEARNED
from .local_scale import Winners, local_scale
from .network import Network
from .polarity import oriented
from .predictor import predictor_of
from .scale import LogitScale, logit_scale
from .scores import LevelSets, LevelSetsOnGpu, leaders_of, relabelled
from .state import Predictor


class Settings(NamedTuple):
    multilabel: bool
    caution: float
    capacity: float | None


def competing_scores(scores: Tensor, multilabel: bool) -> Tensor:
    """With the scores that compete along axis 1. Two have margins that differ only in sign."""
    if multilabel:
        return scores.flatten(0, 1)[:, None]
    return scores[:, 1:] - scores[:, :1] if scores.shape[1] == 2 else scores


def infer(cascade: Cascade, scores: Tensor, call: Call, settings: Settings) -> Tensor:
    """:func:`refine_scores` with no gradient. The CPU's kernels write into ``scores``."""
    if _suits_numba(scores, call):
        call = call._replace(kernels="numba", overwrites=True)
    elif call.mode.suits_triton() and scores.dtype == torch.float32:
        call = call._replace(kernels="triton")
    with torch.no_grad():
        return refine_scores(cascade, scores, call, settings)


def learn(cascade: Cascade, scores: Tensor, call: Call, settings: Settings) -> Tensor:
    """:func:`refine_scores` with gradients. The CPU's kernels have none for the image.

    Versions 1 and 2 stay with torch's operators, so that their results keep their rounding.
    """
    has_adjoint = cascade.design.local and not call.guide.pixels.requires_grad
    if has_adjoint and _suits_numba(scores, call):
        call = call._replace(kernels="numba")
    return refine_scores(cascade, scores, call, settings)


def _suits_numba(scores: Tensor, call: Call) -> bool:
    return (
        call.mode.suits_numba(scores.detach())
        and call.guide.pixels.shape[1] <= LEARNED.kernel_colours
    )


def refine_scores(cascade: Cascade, scores: Tensor, call: Call, settings: Settings) -> Tensor:
    competing = competing_scores(scores, settings.multilabel)
    if scores.shape[1] != 2 or settings.multilabel:
        return _oriented(cascade, competing, call, settings).view(scores.shape)
    maps = {name: x if name == "velocity" else x[:, -1:] for name, x in call.maps.items()}
    spare = competing.clone() if call.overwrites else competing
    change = _oriented(cascade, spare, call._replace(maps=maps), settings) - competing
    halves = literal([-0.5, 0.5], scores).view(2, *[1] * len(call.spacing))
    return torch.addcmul(scores, change, halves)


def _oriented(cascade: Cascade, competing: Tensor, call: Call, settings: Settings) -> Tensor:
    if competing.shape[1] > 1 or not (cascade.design.local and cascade.orients) or call.new_holes:
        return _moved(cascade, competing, call, settings)
    return oriented(lambda margins, own: _moved(cascade, margins, own, settings), competing, call)


def _moved(cascade: Cascade, competing: Tensor, call: Call, settings: Settings) -> Tensor:
    """``(M, K, *S)`` scores, of which each image has as many in a row."""
    operations, valid = _operations(call, cascade), call.guide.valid
    each = len(competing) // len(call.guide.pixels)
    valid = valid if valid is None or each == 1 else valid.repeat_interleave(each, 0)
    ranking = operations.ranking_of(competing)
    if not cascade.design.local:
        scale = call.scale or operations.logit_scale(ranking, valid, call.spacing)
        return _evolved(cascade, competing, ranking, scale, call, settings)
    start = Winners.of(ranking)
    scale = operations.local_scale(start, valid, call.spacing, call.mode)
    moved = _evolved(cascade, competing, ranking, scale, call, settings)
    del ranking  # to free its memory
    first, labels = operations.leaders_of(moved)
    heirs = cascade.evolution.settled(labels, start, valid, scale, call)
    return operations.relabelled(moved, first, scale.unit, labels, heirs)


def _evolved(
    cascade: Cascade,
    competing: Tensor,
    ranking: Ranking,
    scale: LogitScale,
    call: Call,
    settings: Settings,
) -> Tensor:
    operations, (chosen, present, coarsest) = (
        _operations(call, cascade),
        _chosen(ranking, scale, call),
    )
    if not chosen:
        return competing
    image, known, scaling = call.guide if call.kernels == "numba" else call.guide.scaled()
    classes, each = competing.shape[1], len(competing) // len(image)
    valid = None if known is None else known.to(image.dtype)
    coarser = levels.count_coarser(coarsest, image.shape[2:], cascade.design)
    finest = levels.Level(image, valid, call.spacing, scaling=scaling)
    pyramid = operations.pyramid_of(finest, coarser)
    pixels = len(image) * math.prod(image.shape[2:])
    capacity = None if settings.capacity is None else math.ceil(settings.capacity * pixels)
    alike = present is None and len(competing) == 1 and scale.sides is None
    predict = operations.predictor_of(cascade.gates)
    thresholds = thresholds_of(settings.caution, classes, scale, cascade.design)
    for some in _groups(chosen, competing, call):
        indices = [(k, k // classes, k // classes // each, k % (classes * each)) for k in some]
        planes, rows, samples, channels = literal(
            [list(x) for x in zip(*indices, strict=True)], competing, torch.int64
        ).unbind()
        group = Group(samples, rows, scale, present, alike, predict, capacity)
        sets = operations.level_sets(competing, ranking, scale.unit, planes, rows)
        own_call = call._replace(maps=call.maps_at(samples, channels))
        spent = pyramid if some[-1] == chosen[-1] else list(pyramid)
        competing = sets.moved_to(cascade(sets.start, spent, group, own_call), thresholds)
    return competing


class Operations(NamedTuple):
    """The parts that are either torch's operators or kernels."""

    ranking_of: Callable[[Tensor], Ranking]
    leaders_of: Callable[[Tensor], tuple[Tensor, Tensor]]
    logit_scale: Callable[[Ranking, Tensor | None, tuple[float, ...]], LogitScale]
    local_scale: Callable[[Winners, Tensor | None, tuple[float, ...], Mode], LogitScale]
    pyramid_of: Callable[[levels.Level, int], list[levels.Level]]
    level_sets: Callable[..., Any]
    relabelled: Callable[..., Tensor]
    predictor_of: Callable[[Network], Predictor]


def _operations(call: Call, cascade: Cascade) -> Operations:
    plain = Operations(
        Ranking.of,
        leaders_of,
        logit_scale,
        local_scale,
        levels.pyramid_of,
        LevelSets,
        relabelled,
        predictor_of,
    )
    if call.kernels == "triton" and cascade.design.local:
        return plain._replace(level_sets=partial(LevelSetsOnGpu, call.mode))
    if call.kernels != "numba":
        return plain
    from .cpu import cells, predictor, scores, scores_adjoint, strips, training

    inference = Operations(
        scores.ranking_of,
        scores.leaders_of,
        strips.logit_scale,
        cells.local_scale,
        strips.pyramid_of,
        scores.LevelSets,
        scores.relabelled,
        predictor.predictor_of,
    )
    if call.overwrites:
        return inference
    return inference._replace(
        level_sets=scores_adjoint.LevelSets, predictor_of=training.predictor_of
    )


def _chosen(
    ranking: Ranking, scale: LogitScale, call: Call
) -> tuple[list[int], Tensor | None, float]:
    """The planes to refine; which win anywhere, if not all; and the greatest coarseness."""
    wins = ranking.wins.flatten()
    if not call.mode.eager:
        return list(range(len(wins))), wins, math.inf
    found = torch.cat([wins, scale.logs[:, 0].detach().amax()[None]]).tolist()
    coarsest = math.inf if math.isnan(found[-1]) else 2 ** found[-1]  # NaN hides the other samples'
    return [k for k, x in enumerate(found[:-1]) if x], None, coarsest


def _groups(planes: list[int], competing: Tensor, call: Call) -> Iterator[list[int]]:
    on_cpu = (
        LEARNED.cpu_group_pixels if call.mode.backend == "fused" else LEARNED.torch_group_pixels
    )
    budget = on_cpu if call.mode.readable else LEARNED.group_pixels
    size = max(budget // competing[0, 0].numel(), 1) if call.mode.eager else len(planes)
    for first in range(0, len(planes), size):
        yield planes[first : first + size]
