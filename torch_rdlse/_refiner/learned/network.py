"""The graph network: from node features and links to the evolution's terms at each node.

Five residual layers pass messages along the band, and one pooling step averages over long stretches
of the contour. The head gives a weight for each candidate force, an edge indicator and a curvature
weight. The inputs hold no colours, classes or directions, so one set of weights serves any image.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._equation import stencils
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from .constants import LEARNED, Design
from .messages import Links
from .state import PredictedTerms


class Blocks(NamedTuple):
    """A coarse grid over the level sets."""

    places: Tensor  # of each of the band's pixels
    shape: list[int]  # with the number of level sets first
    member: Tensor | None  # the band's
    # With one more block along each axis, which repeats the last, no symbolic size can be 1.
    has_spare: bool = False

    def means(self, values: Tensor) -> Tensor:
        """``(blocks, F)``: the mean of ``(P, F)`` values on the band in the blocks around each."""
        values = F.pad(values, (1, 0), value=1.0)  # to count the pixels
        values = values if self.member is None else values * self.member[:, None]
        sums = literal(0.0, values).expand(math.prod(self.shape), values.shape[1])
        sums = sums.scatter_add(0, self.places[:, None].expand_as(values), values)
        sums = sums.view(*self.shape, values.shape[1])
        for dim, size in enumerate(self.shape[1:] if self.has_spare else (), 1):
            sums = sums.index_select(
                dim, torch.arange(size, device=sums.device).clamp(max=size - 2)
            )
        box = itertools.product((LEARNED.next_block, 1.0, LEARNED.next_block), repeat=sums.ndim - 2)
        sums = stencils.correlate_box(
            sums.movedim(-1, 1), literal([math.prod(x) for x in box], sums)
        )
        return (sums[:, 1:] / sums[:, :1].clamp(min=1.0)).movedim(1, -1).flatten(0, -2)


class Layer(NamedTuple):
    """The weights of one round of messages."""

    bias: Tensor
    own: Tensor
    of_messages: Tensor
    update: Tensor


Round = Callable[[Layer, Tensor], Tensor]  # from the ``(P, F)`` state to the next, over one ring


def updated(
    links: Links, mode: Mode, layer: Layer, state: Tensor, *, in_place: bool = False
) -> Tensor:
    """The definition of a round."""
    hidden = _plus_product(
        _plus_product(layer.bias, state, layer.own),
        links.messages(state, mode),
        layer.of_messages,
        in_place,
    )
    return _plus_product(state, F.silu(hidden, inplace=in_place), layer.update, in_place)


def terms_of(outputs: Tensor, forces: Tensor) -> tuple[PredictedTerms, Tensor]:
    """From the head's ``(F, P)`` outputs. Second come the channels that are carried on."""
    carried = outputs.shape[0] - LEARNED.forces - 3
    shares, push, logits, rest = outputs.split([LEARNED.forces, 1, 2, carried])
    gains = literal([[3.0] * LEARNED.forces], outputs)
    force = torch.addmm(push, gains, shares * forces, beta=6)[0]
    edge, smoothing = literal([[1.0], [0.0]], outputs).add(logits, alpha=2).sigmoid().unbind()
    edge = literal(LEARNED.min_edge, edge).add(edge, alpha=1 - LEARNED.min_edge)
    return PredictedTerms(force, edge, smoothing), rest


class Network(nn.Module):
    """Its nodes are the band's pixels, so that it has no notion of 2D or 3D."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        # The attributes' names are keys of the stored weights. ``read`` is the input layer, and
        # ``write`` the head. In each layer, ``own`` acts on a node's state and ``heard`` on its
        # messages. ``summarize`` and ``recall`` lead into the pooling step and out of it.
        width, carried = design.hidden, design.carried
        self.read = nn.Linear(design.inputs, width)
        self.own, self.heard, self.update = (
            nn.ModuleList(nn.Linear(width, width, bias=bias) for _ in LEARNED.hops)
            for bias in (True, False, False)
        )
        self.summarize = nn.Linear(width, LEARNED.summary)
        self.recall = nn.Linear(LEARNED.summary, width, bias=False)
        self.write = nn.Linear(width, LEARNED.forces + 3 + carried)
        for parameter in self.write.parameters():
            nn.init.zeros_(parameter[: LEARNED.forces + 3])

    def resize(self, design: Design) -> None:
        """Take another design's shapes. The parameters stay those that an optimiser may hold."""
        with torch.device("meta"):
            other = Network(design)
        for layer, model in zip(self.modules(), other.modules(), strict=True):
            if isinstance(layer, nn.Linear) and isinstance(model, nn.Linear):
                layer.in_features, layer.out_features = model.in_features, model.out_features
        for parameter, like in zip(self.parameters(), other.parameters(), strict=True):
            parameter.grad, parameter.data = None, parameter.new_zeros(like.shape)

    def forward(
        self, inputs: list[Tensor], rounds: list[Round], blocks: Blocks, in_place: bool
    ) -> tuple[PredictedTerms, Tensor]:
        """From ``(F, P)`` inputs, in one or more pieces. They begin with the forces."""
        dtype, sizes = inputs[0].dtype, [x.shape[0] for x in inputs]
        state, weights = self.read.bias.to(dtype), self.read.weight.to(dtype).split(sizes, 1)
        for index, (piece, weight) in enumerate(zip(inputs, weights, strict=True)):
            state = _plus_product(state, piece.T, weight, in_place and index > 0)
        state = F.silu(state, inplace=in_place)
        layers = zip(LEARNED.hops, self.own, self.heard, self.update, strict=True)
        for depth, (ring, own, heard, update) in enumerate(layers):
            if depth == LEARNED.summary_layer:
                # Whether an outline shows is judged better from a long stretch of it.
                summary = _plus_product(
                    self.summarize.bias.to(dtype), state, self.summarize.weight.to(dtype)
                )
                summary = blocks.means(F.silu(summary, inplace=in_place)).index_select(
                    0, blocks.places
                )
                state = _plus_product(state, summary, self.recall.weight.to(dtype), in_place)
            own_weights: Any = own.bias, own.weight, heard.weight, update.weight
            state = rounds[ring](Layer(*[x.to(dtype) for x in own_weights]), state)
        weight, bias = (x.to(dtype) for x in (self.write.weight, self.write.bias))
        return terms_of(torch.addmm(bias[:, None], weight, state.T), inputs[0][: LEARNED.forces])


def _plus_product(base: Tensor, inputs: Tensor, weight: Tensor, in_place: bool = False) -> Tensor:
    return base.addmm_(inputs, weight.T) if in_place else torch.addmm(base, inputs, weight.T)
