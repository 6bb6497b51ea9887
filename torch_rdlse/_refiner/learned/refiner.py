"""The learned refiner as ``Refine`` sees it."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..._equation.models import Weight
from ..._evolution.backends import exporting
from ..._fused.ops import operator
from ..._margins import Standings
from ..call import Call
from ..guide import Guide
from ..logits import Logits
from ..refiner import Footprint
from . import levels, profile
from .cascade import Cascade
from .contests import Settings, contests_of, infer, refine_scores
from .weights import save_cascade


class LearnedRefiner(NamedTuple):
    """Refines each class's margin over its best rival, in each sample where the class wins.

    A change in φ counts little up to ``caution``: small ones are as often wrong as right.
    ``region`` and ``mu`` multiply the force and the smoothing that the gates predict.
    """

    cascade: Cascade
    region: Weight
    mu: Weight
    caution: float
    capacity: float | None

    def settings(self) -> tuple[str, ...]:
        return "steps", "region", "mu", "caution"

    def maps(self, given: dict[str, Weight]) -> dict[str, Weight]:
        factors = {"region": self.region, "mu": self.mu}
        maps = (factors | given).items()
        return {
            name: x for name, x in maps if name not in factors or isinstance(x, Tensor) or x != 1
        }

    def refine(self, prediction: Logits, call: Call) -> Tensor:
        scores = prediction.scores()
        if call.steps == 0 or len(scores) == 0:
            return scores
        cascade, weights = self.cascade, list(self.cascade.parameters())
        settings = Settings(prediction.multilabel, self.caution, self.capacity)
        inputs = [scores, call.guide.pixels, *call.maps.values(), *weights]
        learning = [x for x in inputs if x.requires_grad] if torch.is_grad_enabled() else []
        if not _checks.traced(scores):
            if not learning:
                return infer(cascade, scores, call, settings)
            # With no contour the gradients are zero, not missing.
            unused = torch.stack([x[(0,) * x.ndim].to(scores.dtype) for x in learning]).sum()
            return refine_scores(cascade, scores, call, settings) + 0 * unused
        if not learning and call.backend == "fused" and self.capacity is None and _compiling():
            fields = [call.guide.scaled().pixels, *call.maps.values()], call.guide.valid, weights
            options = " ".join(call.maps), list(call.spacing), call.steps, cascade.version
            return _infer(scores, *fields, *options, prediction.multilabel, float(self.caution))
        return refine_scores(cascade, scores, call, settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_cascade(self.cascade, path)

    def reset_parameters(self) -> None:
        self.cascade.load_state_dict(Cascade(self.cascade.version).state_dict())

    def first_sums(
        self, prediction: Logits, valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor:
        return profile.crossing_sums(_standings(prediction), valid, spacing, own)

    def second_sums(
        self,
        prediction: Logits,
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        slope = profile.slope_of(first)
        return profile.lead_sums(_standings(prediction), slope, valid, spacing, own)

    def scale(self, first: Tensor, second: Tensor) -> Any:
        return profile.from_sums(profile.slope_of(first), second)

    def footprint(self, scale: Any, shape: Sequence[int], spacing: tuple[float, ...]) -> Footprint:
        return levels.footprint(float(scale.coarseness.max()), shape, spacing)


def _standings(prediction: Logits) -> Standings:
    return Standings.of(contests_of(prediction.scores(), prediction.multilabel))


def _compiling() -> bool:
    return torch.compiler.is_compiling() and not exporting() and not _checks.in_transform()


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
) -> Tensor:
    """Inference as one operator, so that ``torch.compile`` leaves the band to the kernels."""
    with torch.device("meta"):
        cascade = Cascade(version)
    names = [name for name, _ in cascade.named_parameters()]
    cascade.load_state_dict(
        {k: x.detach() for k, x in zip(names, weights, strict=True)}, assign=True
    )
    named = dict(zip(maps.split(), fields[1:], strict=True))
    call = Call(Guide(fields[0], valid), named, tuple(spacing), steps, "fused")
    scores = scores.clone(memory_format=torch.contiguous_format)
    return infer(cascade, scores, call, Settings(multilabel, caution, None)).contiguous()


torch.library.register_fake(_infer, lambda scores, *_: scores.new_empty(scores.shape))
