"""The graph network: from node features and links to the evolution's terms at each node.

Five residual layers pass messages along the band, and one pooling step averages over long stretches
of the contour. The head gives a weight for each candidate force, an edge indicator and a curvature
weight. The inputs hold no colours, classes or directions, so one set of weights serves any image.
"""

import itertools
import math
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

    def average(self, values: Tensor) -> Tensor:
        """``(P, F)`` values as their mean over the band in the blocks around each pixel's own."""
        values = F.pad(values, (1, 0), value=1.0)
        values = values if self.member is None else values * self.member[:, None]
        sums = values.new_zeros(math.prod(self.shape), values.shape[1])
        sums = sums.scatter_add(0, self.places[:, None].expand_as(values), values)
        return _block_means(sums.view(*self.shape, -1)).index_select(0, self.places)


def _block_means(sums: Tensor) -> Tensor:
    """``(blocks, F)`` from ``(N, *blocks, 1 + F)`` sums, the first of which counts the pixels."""
    box = itertools.product((LEARNED.next_block, 1.0, LEARNED.next_block), repeat=sums.ndim - 2)
    sums = stencils.correlate_box(sums.movedim(-1, 1), literal([math.prod(x) for x in box], sums))
    return (sums[:, 1:] / sums[:, :1].clamp(min=1.0)).movedim(1, -1).flatten(0, -2)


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
        self, forces: Tensor, inputs: Tensor, links: list[Links], blocks: Blocks, mode: Mode
    ) -> tuple[PredictedTerms, Tensor]:
        """From ``(F, P)`` inputs, which begin with the forces. Some channels are carried on."""
        in_place = mode.eager and not torch.is_grad_enabled()
        state = F.silu(_apply(self.read, inputs.T))
        layers = zip(LEARNED.hops, self.own, self.heard, self.update, strict=True)
        for depth, (ring, of_own, of_messages, update) in enumerate(layers):
            if depth == LEARNED.summary_layer:
                # Whether an outline shows is judged better from a long stretch of it.
                summary = blocks.average(F.silu(_apply(self.summarize, state)))
                state = _apply(self.recall, summary, state, in_place)
            messages = links[ring].messages(state, mode)
            hidden = _apply(of_messages, messages, _apply(of_own, state), in_place)
            state = _apply(update, F.silu(hidden, inplace=in_place), state, in_place)
        weight, bias = (x.to(state.dtype) for x in (self.write.weight, self.write.bias))
        outputs = torch.addmm(bias[:, None], weight, state.T)
        shares, push, logits, carried = outputs.split([LEARNED.forces, 1, 2, self.carried])
        gains = literal([[3.0] * LEARNED.forces], state)
        force = torch.addmm(push, gains, shares * forces, beta=6)[0]
        edge, smoothing = literal([[1.0], [0.0]], state).add(logits, alpha=2).sigmoid().unbind()
        edge = literal(LEARNED.min_edge, edge).add(edge, alpha=1 - LEARNED.min_edge)
        return PredictedTerms(force, edge, smoothing), carried

    @property
    def carried(self) -> int:
        return self.write.out_features - LEARNED.forces - 3


def _apply(
    layer: Any, inputs: Tensor, base: Tensor | None = None, in_place: bool = False
) -> Tensor:
    """``layer(inputs) + base``, in the dtype of the inputs."""
    weight = layer.weight.to(inputs.dtype).T
    if base is not None and in_place:
        return base.addmm_(inputs, weight)
    return torch.addmm(layer.bias.to(inputs.dtype) if base is None else base, inputs, weight)
