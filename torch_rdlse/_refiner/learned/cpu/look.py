"""A look at a level: a kernel for the rings and the first layer, and one for each further layer."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...call import Call
from ...kernels import f32, run
from ..band import Drive, Look, View
from ..constants import LEARNED, Design
from ..densities import Feature
from ..gates import Gates
from . import gates as network
from .gates import PANEL, SHARES, TILE, WIDTH, Weights
from .lanes import LANES
from .memory import empty, sweep
from .parts import Part, Tables, parts_of
from .sight import IN_BLOCKS, KINDS, see

_NONE = np.empty(0, f32)


class _Pass:
    """The parts of one level. They share their memory, since new memory is slow to touch."""

    def __init__(self, view: View, design: Design, inputs: int, *more: int) -> None:
        """A pixel gets room for so many of its ``inputs``, for its links, and for ``more``."""
        self.view, self.design, self.tables = view, design, Tables(view, design)
        self.parts = [part for part in parts_of(view, design) if part.core]
        self.around, self.inputs = self.tables.steps.shape[1], inputs
        self.most = math.ceil(max(len(part.pixels) for part in self.parts) / TILE) * TILE
        links = LEARNED.linked_rings * self.around
        widths = np.cumsum([inputs, links, SHARES * links, *more])
        self.memory = np.split(empty(self.most * widths[-1]).numpy(), self.most * widths[:-1])

    def see(self, part: Part, bias: np.ndarray, to_state: np.ndarray, states: np.ndarray) -> None:
        view, design, memory = self.view, self.design, self.view.memory
        table, self.places, offsets, self.blocks = self.tables.of(part)
        count, rings = self.places.shape[1] // LANES, LEARNED.linked_rings
        shapes = (
            (count, self.inputs),
            (rings, count, self.around),
            (rings, count, self.around, SHARES),
        )
        self.seen, neighbours, self.weights = (
            x[: math.prod(shape) * LANES].reshape(*shape, LANES)
            for x, shape in zip(self.memory, shapes, strict=False)
        )
        self.neighbours = neighbours.view(np.int32)
        coarseness, grain = view.octaves.detach().numpy() - view.depth
        flags = [np.full_like(grain, x) for x in (view.depth == 0, len(view.level.spacing) == 3)]
        told = np.empty(0, np.int32), np.zeros((1, design.carried), f32)
        if memory is not None and len(states):
            told = memory.numbers.flatten().numpy(), memory.values.T.numpy()
        run(
            see,
            count * LANES // TILE,
            table,
            *(x.flatten() for x in (view.seen, view.start, view.band.numbers)),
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
            np.stack([coarseness / 2 - 1, grain / 1.5, *flags]),
            *told,
            to_state,
            states,
            self.seen,
            self.neighbours,
            self.weights,
        )


def observe(view: View, design: Design) -> tuple[Tensor, list[Feature], tuple[Tensor, ...]]:
    """What ``weigh`` makes of ``Rings``, and their last three fields. It serves training too."""
    inputs = design.inputs - LEARNED.context_features - design.carried
    level, pieces = _Pass(view, design, inputs), []
    for part in level.parts:
        level.see(
            part, _NONE, np.empty((0, 1 + design.inputs, PANEL), f32), np.empty((0, WIDTH), f32)
        )
        core = part.within(part.core)
        seen = torch.from_numpy(level.seen).movedim(0, -2).flatten(-2)
        affinity, rise, present = torch.from_numpy(level.weights).permute(3, 0, 2, 1, 4).flatten(-2)
        others = torch.from_numpy(level.neighbours).movedim(1, -2).flatten(-2)
        linked = (others + 1 + part.pixels.start) * present.int()
        pieces.append([x[..., core].clone() for x in (seen, affinity, rise, linked)])
    seen, *links = (torch.cat(x, -1) for x in zip(*pieces, strict=True))
    return seen[: LEARNED.forces], [Feature(seen[LEARNED.forces :])], tuple(links)


def _recall(
    level: _Pass, count: int, heads: np.ndarray, state: np.ndarray, matrix: np.ndarray
) -> None:
    blocks, recalled = level.places[IN_BLOCKS, :count], np.empty((*level.blocks, WIDTH), f32)
    run(network.pool, 1, heads, blocks, matrix, level.view.phi.ndim - 2, recalled)
    sweep(network.recall, count, state, blocks, recalled)


def _layers(
    level: _Pass, part: Part, weights: Weights, states: np.ndarray, heads: np.ndarray
) -> None:
    """From the first of two ``states`` to the outputs, which come in ``heads``."""
    (state, other), first, end = states, 0, level.places.shape[1] // TILE
    to_heads = {LEARNED.summary_layer - 1: weights.summarize, len(LEARNED.hops) - 1: weights.write}
    for k, ring in enumerate(LEARNED.hops):
        if k == LEARNED.summary_layer:
            _recall(level, len(part.pixels), heads, state, weights.recall)
            heard = part.within(part.heard)
            first, end = heard.start // TILE, math.ceil(heard.stop / TILE)
        links = level.neighbours[ring], level.weights[ring]
        matrices = weights.hidden[k], weights.update[k], to_heads.get(k, weights.write[:0])
        run(network.layer, end - first, state, *links, *matrices, other, heads, first)
        state, other = other, state


def look_of(gates: Gates) -> Look:
    return partial(_look, network.weights_of(gates))


def _look(weights: Weights, design: Design, view: View, call: Call) -> tuple[Drive, Tensor]:
    level = _Pass(view, design, LEARNED.forces, 2 * WIDTH, PANEL, 3)
    bias, total = _NONE, len(view.band.pixels)
    if "bias" in call.maps:
        bias = np.pad(view.band.values(call.maps["bias"]).detach().numpy(), (0, TILE))
    drive, carried = empty(3, total), empty(1 + total * bool(view.depth), design.carried)
    carried[0] = 0
    states, heads = level.memory[-3].reshape(2, -1, WIDTH), level.memory[-2].reshape(-1, PANEL)
    drives, to_carry = level.memory[-1].reshape(3, -1), heads[:, LEARNED.forces + 3 :]
    for part in level.parts:
        level.see(part, bias, weights.read, states[0])
        _layers(level, part, weights, states, heads)
        sweep(network.conclude, len(level.seen), heads, level.seen, drives)
        own, core = slice(part.core.start, part.core.stop), part.within(part.core)
        drive.numpy()[:, own] = drives[:, core]
        if view.depth:
            carried.numpy()[1:][own] = to_carry[core, : design.carried]
    return Drive(*drive), carried.T
