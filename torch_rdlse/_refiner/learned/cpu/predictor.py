"""The evolution's terms from a level's state, by the kernels, a part of the band at a time.

One kernel extracts the features and applies the first layer, and one runs each further layer.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._runtime.kernels import f32
from ...._runtime.lanes import LANES
from ...._runtime.memory import empty
from ...call import Call
from ..constants import LEARNED, Design
from ..messages import KINDS
from ..network import Network
from ..parts import Budget, Part, parts_of
from ..state import LevelState, PredictedTerms, Predictor, bias_of
from . import network as layers
from .features import IN_BLOCKS, Sources, extract
from .network import PANEL, SHARES, TILE, WIDTH, Weights
from .tables import Tables


class Buffers(NamedTuple):
    """What the kernels write for a part. The first three have the pixels in blocks of ``LANES``."""

    forces: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    summaries: np.ndarray
    heads: np.ndarray
    states: np.ndarray  # before each layer and after the last; or two, which take turns


def padded(part: Part) -> int:
    return math.ceil(len(part.pixels) / TILE) * TILE


class Pass:
    """The parts of one level."""

    def __init__(self, state: LevelState, design: Design, bias: Tensor | None) -> None:
        self.state, self.design, self.tables = state, design, Tables(state, design)
        sizes = LEARNED.part_pixels, LEARNED.table_pixels, LEARNED.joined_pixels
        self.parts = parts_of(state, design, Budget(*sizes, LEARNED.strip_pixels))
        self.bias = np.empty(0, f32) if bias is None else np.pad(bias.detach().numpy(), (0, TILE))
        coarseness, grain, *rest = state.scale.logs.detach().transpose(0, 1).flatten(1).numpy()
        flags = [np.full_like(grain, x) for x in (state.depth == 0, len(state.level.spacing) == 3)]
        scales = (coarseness - state.depth) / 2 - 1, (grain - state.depth) / 1.5
        self.context = np.stack([*scales, *flags, *(x / 2 for x in rest)])
        self.inherited = np.empty(0, np.int32), np.zeros((1, design.carried), f32)
        if state.coarse is not None:
            values = state.coarse.values.detach().T.contiguous()
            self.inherited = state.coarse.numbers.flatten().numpy(), values.numpy()

    def _shapes(self, count: int, states: int) -> list[tuple[int, ...]]:
        links = LEARNED.linked_rings, count // LANES, self.tables.steps.shape[1]
        by_block = (count // LANES, LEARNED.forces, LANES), (*links, LANES), (*links, SHARES, LANES)
        return [*by_block, (count, PANEL), (count, PANEL), (states, count, WIDTH)]

    def memory_for(self, count: int, states: int) -> Tensor:
        return empty(sum(map(math.prod, self._shapes(count, states))))

    def buffers_in(self, memory: Tensor, count: int, states: int) -> Buffers:
        shapes = self._shapes(count, states)
        pieces = np.split(memory.numpy(), np.cumsum([math.prod(shape) for shape in shapes]))
        forces, neighbours, *rest = map(np.reshape, pieces, shapes)
        return Buffers(forces, neighbours.view(np.int32), *rest)

    def sources_of(self, part: Part) -> tuple[Sources, tuple[int, ...]]:
        """Second comes the shape of the part's blocks."""
        state, design, tables = self.state, self.design, self.tables
        table, places, offsets, blocks = tables.of(part)
        numbers = state.band.numbers.view(torch.float32)
        fields = (x.detach().flatten().numpy() for x in (state.phi, state.start, numbers))
        span = part.pixels.start, len(part.pixels)
        sizes = np.array([tables.colours, design.start_votes, *span, len(tables.steps)])
        kinds = np.resize([KINDS.index(kind) for kind in design.links], SHARES)
        own = places, offsets, sizes, kinds, self.bias[span[0] :], self.context, *self.inherited
        return Sources._make([table.numpy(), *fields, *own]), blocks

    def run(self, part: Part, weights: Weights, buffers: Buffers) -> np.ndarray:
        """Fill the buffers. Returns what the pooling step adds to the states in each block."""
        (sources, shape), (forces, neighbours, links, summaries, heads, _) = (
            self.sources_of(part),
            buffers,
        )
        states: Sequence[Any] = list(
            itertools.islice(itertools.cycle(buffers.states), 1 + len(LEARNED.hops))
        )
        first, end = 0, padded(part) // TILE
        extract.run(end, *sources, weights.read, states[0], forces, neighbours, links)
        blocks, pooled = (
            sources.places[IN_BLOCKS, : len(part.pixels)],
            np.zeros((*shape, WIDTH), f32),
        )
        to_heads = {LEARNED.summary_layer - 1: (weights.summarize, summaries)}
        to_heads[len(LEARNED.hops) - 1] = weights.write, heads
        for k, ring in enumerate(LEARNED.hops):
            if k == LEARNED.summary_layer:
                ndim = self.state.phi.ndim - 2
                layers.pool.run(1, summaries, blocks, weights.recall, ndim, pooled)
                layers.add_pooled.sweep(len(blocks), states[k], blocks, pooled)
                senders = part.within(part.senders)
                first, end = senders.start // TILE, math.ceil(senders.stop / TILE)
            to_head, head = to_heads.get(k, (weights.write[:0], heads))
            given = states[k], neighbours[ring], links[ring], weights.hidden[k], weights.update[k]
            layers.layer.run(end - first, *given, to_head, states[k + 1], head, first)
        return pooled


def predictor_of(network: Network) -> Predictor:
    return partial(_predict, layers.weights_of(layers.matrices_of(network), fold=True))


def _predict(
    weights: Weights, design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    level, total = Pass(state, design, bias_of(state, call)), len(state.band.pixels)
    terms, carried = empty(3, total), empty(1 + total * bool(state.depth), design.carried)
    carried[0], most = 0, max(map(padded, level.parts))
    # The parts share their memory, since new memory is slow to touch.
    memory, outputs = level.memory_for(most, 2), empty(3, most).numpy()
    for part in level.parts:
        buffers = level.buffers_in(memory, padded(part), 2)
        level.run(part, weights, buffers)
        layers.output_terms.sweep(len(buffers.forces), buffers.heads, buffers.forces, outputs)
        own, core = slice(part.core.start, part.core.stop), part.within(part.core)
        terms.numpy()[:, own] = outputs[:, core]
        if state.depth:
            carried.numpy()[1:][own] = buffers.heads[core, LEARNED.forces + 3 :][
                :, : design.carried
            ]
    return PredictedTerms(*terms), carried.T
