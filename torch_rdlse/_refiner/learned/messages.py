"""The graph's weighted links, from the rings; and messages, from the nodes' hidden states.

A node's message is the weighted mean of its neighbours' states. Each share of the channels has
link weights of its own, like a head of attention, but the weights are not learned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from .constants import LEARNED, Design

KINDS = ("colour", "along", "across")  # of links
# From a (P, F) state, (P, R) neighbours and (P, H, R) weights for H equal shares of the channels,
# each pixel's weighted sum of its neighbours.
Aggregation = Callable[[Tensor, Tensor, Tensor], Tensor]


def gathered_sums(state: Tensor, neighbours: Tensor, weights: Tensor, mode: Mode) -> Tensor:
    """The definition of an aggregation."""
    shares, around = weights.shape[1:]

    def part(neighbours: Tensor, weights: Tensor) -> Tensor:
        # Each share's weights on all the channels, since one small product is faster than three.
        others = state.index_select(0, neighbours.flatten()).view(-1, around, state.shape[1])
        products = torch.bmm(weights, others).view(-1, shares**2, state.shape[1] // shares)
        own = literal([k * (shares + 1) for k in range(shares)], state, torch.int64)
        return products.index_select(1, own).view(-1, state.shape[1])

    if not mode.eager or neighbours.numel() <= LEARNED.neighbours_in(mode):
        return part(neighbours, weights)
    pixels = LEARNED.neighbours_in(mode) // neighbours.shape[1]
    return torch.cat(list(map(part, neighbours.split(pixels), weights.split(pixels))))


def bagged_sums(state: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """An aggregation in one CPU operator, with a row for each share of a pixel's channels."""
    shares = torch.arange(weights.shape[1], dtype=neighbours.dtype, device=state.device)[:, None]
    bags = shares.add(neighbours[:, None], alpha=len(shares)).flatten(0, 1)
    rows, weights = state.detach().reshape(len(bags), -1), weights.detach().flatten(0, 1)
    return F.embedding_bag(bags, rows, per_sample_weights=weights, mode="sum").view_as(state)


class _Mutual(torch.autograd.Function):
    """An aggregation over mutual links, which is its own transpose but for ``signs``."""

    @staticmethod
    def forward(ctx: Any, aggregate: Aggregation, state: Tensor, *links: Tensor) -> Tensor:
        ctx.aggregate = aggregate
        ctx.save_for_backward(state if links[1].requires_grad else None, *links)
        return aggregate(state, *links[:2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        state, neighbours, weights, signs = ctx.saved_tensors
        of_weights = None
        if ctx.needs_input_grad[3]:
            products = (state.index_select(0, x) * grad for x in neighbours.T)
            of_weights = torch.stack([x.unflatten(1, (len(signs), -1)).sum(2) for x in products], 2)
        of_state = _Mutual.apply(ctx.aggregate, grad, neighbours, weights * signs, signs)
        return None, of_state, None, of_weights, None


class Links(NamedTuple):
    """Those of one ring."""

    neighbours: Tensor  # (P, R)
    weights: Tensor  # (P, H, R); a neighbour off the band has none
    # For a fused aggregation the weights are mutual, and the sums are still to be divided.
    aggregate: Aggregation | None = None
    totals: Tensor | None = None  # (P, H, 1)
    signs: Tensor | None = None  # (H, 1): −1 where a link's weight is negated from its other end

    def messages(self, state: Tensor, mode: Mode) -> Tensor:
        """The weighted mean of each pixel's neighbours in a ``(P, F)`` state."""
        if self.totals is None:
            return gathered_sums(state, self.neighbours, self.weights, mode)
        sums = _Mutual.apply(self.aggregate, state, self.neighbours, self.weights, self.signs)
        return (sums.unflatten(1, (self.totals.shape[1], -1)) / self.totals).flatten(1)


def links_of(
    affinity: Tensor, rise: Tensor, linked: Tensor, design: Design, aggregate: Aggregation | None
) -> list[Links]:
    """For each ring, from the fields of ``Rings``.

    A link weighs by likeness of ``colour``; by running ``along`` a level line of φ; or by the rise
    of φ ``across`` them, which tells a pixel what lies inward of it from what lies outward.
    """
    kinds = {"colour": affinity, "across": rise}
    if "along" in design.links:
        steep = torch.addcmul(literal(1.0, rise), rise, rise, value=LEARNED.along_sharpness)
        kinds["along"] = steep.reciprocal()
    present = linked > 0
    weights = torch.stack([kinds[kind] for kind in design.links], 1) * present[:, None]
    totals = weights.abs().sum(2, True) + LEARNED.link_floor
    # A missing link leads to the pixel itself, since another might be NaN, and of another sample.
    own = torch.arange(linked.shape[-1], dtype=linked.dtype, device=linked.device)
    neighbours = _by_pixel(torch.where(present, linked - 1, own))
    if aggregate is None:
        return [Links(*x) for x in zip(neighbours, _by_pixel(weights / totals), strict=True)]
    signs = literal([[-1 if kind == "across" else 1] for kind in design.links], rise)
    rings = zip(neighbours, _by_pixel(weights), totals.movedim(-1, 1).unbind(), strict=True)
    return [Links(x, weight, aggregate, total, signs) for x, weight, total in rings]


def _by_pixel(values: Tensor) -> tuple[Tensor, ...]:
    """Each ring's, with P first. Arithmetic is faster before this, on long rows."""
    return values.movedim(-1, 1).contiguous().unbind()
