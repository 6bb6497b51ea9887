"""Refined scores from logits and an image: ``Refine``'s entry to this folder.

It chooses between inference, training and one operator for ``torch.compile``.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._equation.models import Weight
from ..._fused.ops import operator
from ..._margins import Ranking
from ..._runtime.fallback import with_fallback
from ..._runtime.literals import literal
from ..._runtime.memory import keep_freed_memory
from ..._runtime.mode import Mode, mode_of
from ..call import Call
from ..guide import Guide
from ..logits import Logits
from ..refiner import Footprint
from . import levels
from .cascade import Cascade
from .classes import Settings, competing_scores, infer, learn, refine_scores
from .constants import LEARNED
from .local_scale import Winners, local_scale
from .polarity import border_sums
from .scale import crossing_sums, from_sums, margin_sums, slope_of
from .weights import save_cascade


class OfTheWhole(NamedTuple):
    """All that a chunk has to know of the whole image, if the scale is local."""

    border: Tensor  # its ``border_sums``
    coarseness: float  # enough to call for every level that is used anywhere


class LearnedRefiner(NamedTuple):
    """Refines each class's margin over its best rival, in each sample where the class wins.

    A change in φ counts little up to ``caution``: small ones are as often wrong as right.
    ``region`` and ``mu`` multiply the force and the smoothing that the network predicts.
    """

    cascade: Cascade
    region: Weight
    mu: Weight
    caution: float
    capacity: float | None
    new_holes: bool

    def settings(self) -> tuple[str, ...]:
        return "steps", "region", "mu", "caution"

    def maps(self, given: dict[str, Weight]) -> dict[str, Weight]:
        factors = {"region": self.region, "mu": self.mu}
        maps = (factors | given).items()
        return {
            name: x for name, x in maps if name not in factors or isinstance(x, Tensor) or x != 1
        }

    def kernel_group(self, logits: Tensor) -> str:
        learning = any(x.requires_grad for x in (logits, *self.cascade.parameters()))
        return "training" if learning and torch.is_grad_enabled() else "pretrained"

    def refine(self, prediction: Logits, call: Call) -> Tensor:
        scores, mode = prediction.scores(), call.mode
        if call.steps == 0 or len(scores) == 0:
            return scores
        call = call._replace(new_holes=self.new_holes)
        cascade, weights = self.cascade, list(self.cascade.parameters())
        settings = Settings(prediction.multilabel, self.caution, self.capacity)
        inputs = [scores, call.guide.pixels, *call.maps.values(), *weights]
        learning = [x for x in inputs if x.requires_grad] if torch.is_grad_enabled() else []
        if not mode.traced:
            keep_freed_memory()
            if not learning:
                return infer(cascade, scores, call, settings)
            # With no contour the gradients are zero, not missing.
            nothing = torch.cat([x[None][:0].flatten().to(scores.dtype) for x in learning]).sum()
            return learn(cascade, scores, call, settings) + nothing
        compiling = mode.compiled and not mode.exported and not mode.transformed
        if compiling and not learning and mode.backend == "fused" and self.capacity is None:
            fields = [call.guide.scaled().pixels, *call.maps.values()], call.guide.valid, weights
            options = " ".join(call.maps), list(call.spacing), call.steps, cascade.version
            own = prediction.multilabel, float(self.caution), self.new_holes, mode.may_fall_back
            return _infer(scores, *fields, *options, *own)
        return refine_scores(cascade, scores, call, settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_cascade(self.cascade, path)

    def reset_parameters(self) -> None:
        self.cascade.load_state_dict(Cascade(self.cascade.version).state_dict())

    def first_sums(
        self, prediction: Logits, valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor:
        if self.cascade.design.local:
            return border_sums(_competing(prediction)[:, :1] * own)
        return crossing_sums(_ranking(prediction), valid, spacing, own)

    def second_sums(
        self,
        prediction: Logits,
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        if (
            self.cascade.design.local
        ):  # only the number of levels is not local: which are called for
            winners = Winners.of(_ranking(prediction))
            rows = valid.expand(len(winners.labels), *valid.shape[1:])
            coarsest = local_scale(winners, rows, spacing, prediction.grid.mode).logs[:, 0].max()
            return (coarsest.exp2() > literal(self._ramps(), coarsest)).to(coarsest.dtype)
        slope = slope_of(first)
        return margin_sums(_ranking(prediction), slope, valid, spacing, own)

    def scale(self, first: Tensor, second: Tensor) -> Any:
        if self.cascade.design.local:
            passed = [ramp for ramp, count in zip(self._ramps(), second, strict=True) if count]
            return OfTheWhole(first, 1 + max(passed, default=0))
        return from_sums(slope_of(first), second)

    def _ramps(self) -> list[float]:
        """The coarseness beyond which each level is used."""
        return [LEARNED.min_ramp_pixels * 2**k for k in range(len(self.cascade.design.half_widths))]

    def footprint(self, scale: Any, shape: Sequence[int], spacing: tuple[float, ...]) -> Footprint:
        design = self.cascade.design
        coarseness = scale.coarseness if design.local else 2 ** float(scale.logs[:, 0].max())
        return levels.footprint(coarseness, shape, spacing, design)


def _ranking(prediction: Logits) -> Ranking:
    return Ranking.of(_competing(prediction))


def _competing(prediction: Logits) -> Tensor:
    return competing_scores(prediction.scores(), prediction.multilabel)


@operator("refine", torch.Tag.cudagraph_unsafe)
def _infer(
    scores: Tensor,
    fields: list[Tensor],
    valid: Tensor | None,
    weights: list[Tensor],
    maps: str,
    spacing: list[float],
    steps: int,
    version: int,
    multilabel: bool,
    caution: float,
    new_holes: bool,
    may_fall_back: bool,
) -> Tensor:
    """Inference as one operator, so that ``torch.compile`` leaves the band to the kernels."""
    with torch.device("meta"):
        cascade = Cascade(version)
    names = [name for name, _ in cascade.named_parameters()]
    cascade.load_state_dict(
        {k: x.detach() for k, x in zip(names, weights, strict=True)}, assign=True
    )
    named = dict(zip(maps.split(), fields[1:], strict=True))

    def run(mode: Mode) -> Tensor:
        call = Call(Guide(fields[0], valid), named, tuple(spacing), steps, mode, None, new_holes)
        own = scores.clone(memory_format=torch.contiguous_format)
        return infer(cascade, own, call, Settings(multilabel, caution, None)).contiguous()

    mode = mode_of(scores)._replace(backend="fused", may_fall_back=may_fall_back)
    return with_fallback(mode, run)


torch.library.register_fake(_infer, lambda scores, *_: scores.new_empty(scores.shape))
