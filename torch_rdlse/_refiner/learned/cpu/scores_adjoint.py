"""``scores.LevelSets`` with a backward pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...._margins import Ranking
from ...._runtime.kernels import f32, in_float32, kernel
from ...._runtime.memory import copied, empty
from ..caution import Thresholds
from ..constants import LEARNED
from . import scores as forward
from .scores import RUN, cut, flat, margin_of

_LEARNED = in_float32(LEARNED)


@kernel
def _transfer_adjoint(
    scores: Any,
    firsts: Any,
    seconds: Any,
    units: Any,
    planes: Any,
    phis: Any,
    shrinking: float,
    growing: float,
    factors: Any,
    grads: Any,
    of_scores: Any,
    of_pixels: Any,
    of_phis: Any,
    lo: int,
    hi: int,
) -> None:
    """It adds to ``of_scores``, and to ``of_pixels``: of firsts, seconds, units and factors."""
    classes, limit, low, high = scores.shape[1], _LEARNED.max_phi, f32(-shrinking), f32(growing)
    runs, rivalry, back = (
        -(-scores.shape[2] // RUN),
        f32(classes > 1),
        f32(1) - _LEARNED.unsure_share,
    )
    share, by_area, of_margin = (
        f32(1) / (f32(1) + rivalry),
        f32(1) / (limit * limit),
        np.empty(RUN, f32),
    )
    for part in range(lo, hi):
        span, row = (
            slice(part % runs * RUN, (part % runs + 1) * RUN),
            planes[0] // classes + part // runs,
        )
        first, second, unit = firsts[row, 0, span], seconds[row, 0, span], units[row, 0, span]
        of_first, of_second = of_pixels[0, row, span], of_pixels[1, row, span]
        of_unit, of_factor, margin = (
            of_pixels[2, row, span],
            of_pixels[3, row, span],
            np.empty_like(unit),
        )
        for n in range(len(planes)):
            if planes[n] // classes != row:
                continue
            plane, out = (
                scores[row, planes[n] % classes, span],
                of_scores[row, planes[n] % classes, span],
            )
            for j in range(len(plane)):
                margin[j] = margin_of(plane[j], first[j], second[j], rivalry) / unit[j]
            if growing < 0:
                grad = grads[n, 0, span]
                for j in range(len(plane)):
                    of_margin[j] = grad[j] * f32(abs(margin[j]) <= limit)
            else:
                phi, of_phi, factor = phis[n, 0, span], of_phis[n, 0, span], factors[row, 0, span]
                for j in range(len(plane)):
                    start, grad_j = cut(margin[j], limit), out[j] * share
                    beyond, agreed = margin[j] - start, phi[j] * start * by_area
                    kept = min(max(agreed, f32(0)), f32(1))
                    change = phi[j] - start + beyond * (kept - f32(1))
                    unsure = min(max(change, low * factor[j]), high * factor[j])
                    is_unsure, of_made = f32(unsure == change), grad_j * unit[j]
                    of_unit[j] += grad_j * (change - back * unsure)
                    of_factor[j] -= of_made * back * (f32(1) - is_unsure) * unsure / factor[j]
                    of_change = of_made * (f32(1) - back * is_unsure)
                    of_phi[j] = of_change * (
                        f32(1) + beyond * start * by_area * f32(kept == agreed)
                    )
                    of_margin[j] = of_change * (kept * f32(beyond != 0) - f32(1))
            for j in range(len(plane)):
                of_margin[j] /= unit[j]
                out[j] += of_margin[j]
                of_unit[j] -= of_margin[j] * margin[j]
            for j in range(len(plane)):
                leads = f32(plane[j] == first[j])
                of_first[j] -= rivalry * of_margin[j] * (f32(1) - leads)
                of_second[j] -= rivalry * of_margin[j] * leads


class _Transfer(torch.autograd.Function):
    """From the scores to φ₀; or with φ, back."""

    @staticmethod
    def forward(ctx: Any, planes: Tensor, sizes: tuple[float, float], *fields: Any) -> Tensor:
        scores, first, second, unit, phi, factor = fields
        ctx.sizes = sizes
        ctx.save_for_backward(planes, *fields)
        if phi is None:
            return forward.starts(scores, first, second, unit, planes)
        return forward.moved(
            copied(scores), first, second, unit, planes, phi, Thresholds(*sizes, factor)
        )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        planes, scores, first, second, unit, phi, factor = ctx.saved_tensors
        of_scores = empty(*scores.shape).zero_() if phi is None else copied(grad)
        of_pixels, of_phi = (
            empty(4, *unit.shape).zero_(),
            None if phi is None else empty(*phi.shape),
        )
        own = [unit if x is None else x for x in (phi, factor, of_phi)]  # which is then not touched
        given = *map(flat, (scores, first, second, unit)), planes, flat(own[0]), *ctx.sizes
        results = flat(of_scores), flat(of_pixels), flat(own[2])
        parts = forward.parts_of(scores, planes)
        _transfer_adjoint.sweep(parts, *given, flat(own[1]), flat(grad), *results)
        return None, None, of_scores, *of_pixels[:3], of_phi, None if phi is None else of_pixels[3]


class LevelSets:
    """As the refiner's, for a local scale."""

    def __init__(
        self, scores: Tensor, ranking: Ranking, unit: Tensor, planes: Tensor, rows: Tensor
    ) -> None:
        second = ranking.first if ranking.second is None else ranking.second
        self.planes, self.fields = planes, (scores, ranking.first, second, unit)
        self.start = _Transfer.apply(planes, (-1.0, -1.0), *self.fields, None, None)

    def moved_to(self, phi: Tensor, thresholds: Thresholds) -> Tensor:
        sizes = max(float(thresholds.shrinking), 0.0), max(float(thresholds.growing), 0.0)
        return _Transfer.apply(self.planes, sizes, *self.fields, phi, thresholds.factor)
