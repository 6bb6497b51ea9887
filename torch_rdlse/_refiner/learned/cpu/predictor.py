"""The evolution's terms from a level's state, by the kernels, a part of the band at a time.

One kernel extracts the features and applies the first layer, and one runs each further layer.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...._runtime.kernels import f32
from ...._runtime.lanes import LANES
from ...._runtime.memory import empty
from ...call import Call
from ..constants import LEARNED, Design
from ..densities import Feature
from ..network import Network
from ..state import LevelState, PredictedTerms, Predictor
from . import network as layers
from .features import IN_BLOCKS, KINDS, extract
from .network import PANEL, SHARES, TILE, WIDTH, Weights
from .parts import Part, Tables, parts_of

_NONE = np.empty(0, f32)


class _Pass:
    """The parts of one level. They share their memory, since new memory is slow to touch."""

    def __init__(self, state: LevelState, design: Design, inputs: int, *more: int) -> None:
        """A pixel gets room for so many of its ``inputs``, for its links, and for ``more``."""
        self.state, self.design, self.tables = state, design, Tables(state, design)
        self.parts = [part for part in parts_of(state, design) if part.core]
        self.around, self.inputs = self.tables.steps.shape[1], inputs
        self.most = math.ceil(max(len(part.pixels) for part in self.parts) / TILE) * TILE
        links = LEARNED.linked_rings * self.around
        widths = np.cumsum([inputs, links, SHARES * links, *more])
        self.memory = np.split(empty(self.most * widths[-1]).numpy(), self.most * widths[:-1])
        coarseness, grain, *rest = state.scale.logs.detach().transpose(0, 1).flatten(1).numpy()
        flags = [np.full_like(grain, x) for x in (state.depth == 0, len(state.level.spacing) == 3)]
        scales = (coarseness - state.depth) / 2 - 1, (grain - state.depth) / 1.5
        self.context = np.stack([*scales, *flags, *(x / 2 for x in rest)])

    def extract(
        self, part: Part, bias: np.ndarray, to_state: np.ndarray, states: np.ndarray
    ) -> None:
        state, design, coarse = self.state, self.design, self.state.coarse
        table, self.places, offsets, self.blocks = self.tables.of(part)
        count, rings = self.places.shape[1] // LANES, LEARNED.linked_rings
        shapes = (
            (count, self.inputs),
            (rings, count, self.around),
            (rings, count, self.around, SHARES),
        )
        self.features, neighbours, self.weights = (
            x[: math.prod(shape) * LANES].reshape(*shape, LANES)
            for x, shape in zip(self.memory, shapes, strict=False)
        )
        self.neighbours = neighbours.view(np.int32)
        inherited = np.empty(0, np.int32), np.zeros((1, design.carried), f32)
        if coarse is not None and len(states):
            inherited = coarse.numbers.flatten().numpy(), coarse.values.T.numpy()
        extract.run(
            count * LANES // TILE,
            table,
            *(x.flatten() for x in (state.ring_phi, state.start, state.band.numbers)),
            self.places,
            offsets,
            np.array(
                [
                    self.tables.colours,
                    design.start_votes,
                    part.pixels.start,
                    len(part.pixels),
                    len(self.tables.steps),
                ]
            ),
            np.resize([KINDS.index(kind) for kind in design.links], SHARES),
            bias[part.pixels.start :],
            self.context,
            *inherited,
            to_state,
            states,
            self.features,
            self.neighbours,
            self.weights,
        )


def extract_features(
    state: LevelState, design: Design
) -> tuple[Tensor, list[Feature], tuple[Tensor, ...]]:
    """``forces_and_features`` of ``Rings``, and their last three fields. It serves training too."""
    inputs = design.inputs - design.context - design.carried
    level, pieces = _Pass(state, design, inputs), []
    for part in level.parts:
        level.extract(
            part, _NONE, np.empty((0, 1 + design.inputs, PANEL), f32), np.empty((0, WIDTH), f32)
        )
        core = part.within(part.core)
        features = torch.from_numpy(level.features).movedim(0, -2).flatten(-2)
        affinity, rise, present = torch.from_numpy(level.weights).permute(3, 0, 2, 1, 4).flatten(-2)
        others = torch.from_numpy(level.neighbours).movedim(1, -2).flatten(-2)
        linked = (others + 1 + part.pixels.start) * present.int()
        pieces.append([x[..., core].clone() for x in (features, affinity, rise, linked)])
    features, *links = (torch.cat(x, -1) for x in zip(*pieces, strict=True))
    return features[: LEARNED.forces], [Feature(features[LEARNED.forces :])], tuple(links)


def _pool(
    level: _Pass, count: int, heads: np.ndarray, state: np.ndarray, matrix: np.ndarray
) -> None:
    blocks, pooled = level.places[IN_BLOCKS, :count], np.empty((*level.blocks, WIDTH), f32)
    layers.pool.run(1, heads, blocks, matrix, level.state.phi.ndim - 2, pooled)
    layers.add_pooled.sweep(count, state, blocks, pooled)


def _layers(
    level: _Pass, part: Part, weights: Weights, states: np.ndarray, heads: np.ndarray
) -> None:
    """From the first of two ``states`` to the outputs, which come in ``heads``."""
    (state, other), first, end = states, 0, level.places.shape[1] // TILE
    to_heads = {LEARNED.summary_layer - 1: weights.summarize, len(LEARNED.hops) - 1: weights.write}
    for k, ring in enumerate(LEARNED.hops):
        if k == LEARNED.summary_layer:
            _pool(level, len(part.pixels), heads, state, weights.recall)
            senders = part.within(part.senders)
            first, end = senders.start // TILE, math.ceil(senders.stop / TILE)
        links = level.neighbours[ring], level.weights[ring]
        matrices = weights.hidden[k], weights.update[k], to_heads.get(k, weights.write[:0])
        layers.layer.run(end - first, state, *links, *matrices, other, heads, first)
        state, other = other, state


def predictor_of(network: Network) -> Predictor:
    return partial(_predict, layers.weights_of(network))


def _predict(
    weights: Weights, design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    level = _Pass(state, design, LEARNED.forces, 2 * WIDTH, PANEL, 3)
    bias, total = _NONE, len(state.band.pixels)
    if "bias" in call.maps:
        bias = np.pad(state.band.values(call.maps["bias"]).detach().numpy(), (0, TILE))
    terms, carried = empty(3, total), empty(1 + total * bool(state.depth), design.carried)
    carried[0] = 0
    states, heads = level.memory[-3].reshape(2, -1, WIDTH), level.memory[-2].reshape(-1, PANEL)
    outputs, to_carry = level.memory[-1].reshape(3, -1), heads[:, LEARNED.forces + 3 :]
    for part in level.parts:
        level.extract(part, bias, weights.read, states[0])
        _layers(level, part, weights, states, heads)
        layers.output_terms.sweep(len(level.features), heads, level.features, outputs)
        own, core = slice(part.core.start, part.core.stop), part.within(part.core)
        terms.numpy()[:, own] = outputs[:, core]
        if state.depth:
            carried.numpy()[1:][own] = to_carry[core, : design.carried]
    return PredictedTerms(*terms), carried.T
