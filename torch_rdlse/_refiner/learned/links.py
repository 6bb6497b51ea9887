"""Messages between the pixels of a band."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from .band import Band
from .constants import LEARNED


class _Exchange(torch.autograd.Function):
    """Each row's weighted sum of its neighbours. Links are mutual, so it is its own transpose."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, weights: Tensor, others: Tensor, signs: Tensor) -> Tensor:
        ctx.save_for_backward(rows if weights.requires_grad else None, weights, others, signs)
        return F.embedding_bag(
            others, rows.detach(), per_sample_weights=weights.detach(), mode="sum"
        )

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        rows, weights, others, signs = ctx.saved_tensors
        of_weights = None
        if ctx.needs_input_grad[1]:
            of_weights = torch.stack([(rows.index_select(0, x) * grad).sum(1) for x in others.T], 1)
        of_rows = _Exchange.apply(grad.contiguous(), weights * signs, others, signs)
        return of_rows, of_weights, None, None


class Links(NamedTuple):
    """Those of one ring. Each of a pixel's H shares of the channels has a row to itself."""

    neighbours: Tensor  # (P·H, R) rows
    weights: Tensor  # (P·H, R); a neighbour off the band has none
    signs: Tensor  # (P·H, 1): −1 where a link's weight is negated from its other end
    scales: Tensor  # (P·H, 1)

    def messages(self, state: Tensor) -> Tensor:
        """The weighted mean of each pixel's neighbours in a ``(P, F)`` state."""
        rows = state.view(len(self.weights), -1)
        if _checks.may_branch(state):
            total = _Exchange.apply(rows, self.weights, self.neighbours, self.signs)
        else:
            others = rows.index_select(0, self.neighbours.flatten()).unflatten(
                0, self.weights.shape
            )
            total = (others * self.weights[..., None]).sum(1)
        return (total * self.scales).view_as(state)


def links_of(band: Band, affinity: Tensor, phi: Tensor) -> list[Links]:
    """For each ring of the ``(rings, R, P)`` affinity.

    A link weighs by likeness of ``colour``; by running ``along`` a level line of φ; or by the rise
    of φ ``across`` them, which tells a pixel what lies inward of it from what lies outward.
    """
    kinds, side, found = band.design.links, torch.tanh(band.values(phi) / 2), []
    shares = torch.arange(len(kinds), dtype=torch.int32, device=side.device)[:, None]
    signs = torch.stack([torch.full_like(side, -1 if x == "across" else 1) for x in kinds], 1)
    for numbers, alike in zip(band.neighbours(len(affinity)), affinity, strict=True):
        others, present = (numbers - 1).clamp(min=0), (numbers > 0).to(side.dtype)
        weights = {"colour": alike.T * present}
        if len(kinds) > 1:
            rise = side.index_select(0, others.flatten()).view_as(others) - side[:, None]
            along = present / (1 + LEARNED.along_sharpness * rise.square())
            weights |= {"along": along, "across": rise * present}
        stacked = torch.stack([weights[kind] for kind in kinds], 1).flatten(0, 1)
        rows = (others[:, None] * len(kinds) + shares).flatten(0, 1)
        scales = 1 / (stacked.abs().sum(1, True) + LEARNED.link_floor)
        found.append(Links(rows, stacked, signs.view(-1, 1), scales))
    return found
