"""The predictor with a backward pass: to φ, φ₀, the scale and the weights, but not to the image.

It keeps each pixel's links and its state before each layer, 1.7 kB in 2D, and recomputes the rest.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...._runtime.kernels import f32
from ...._runtime.lanes import LANES
from ...._runtime.memory import empty
from ...call import Call
from ..constants import LEARNED, Design
from ..network import Blocks, Network, terms_of
from ..parts import Part
from ..state import LevelState, PredictedTerms, Predictor, bias_of
from .features import IN_BLOCKS, IN_COARSER, IN_PHI, IN_SCALE, Sources
from .features_adjoint import COLUMNS, extract_adjoint, scatter
from .network import WIDTH, Matrices, Weights, matrices_of, packed, weights_of
from .network_adjoint import CHUNK, LAYER_ROWS, add_messages, layer_adjoint
from .predictor import Buffers, Pass, padded

_STATES = 1 + len(LEARNED.hops)


class _Network(NamedTuple):
    """A copy of the weights, in the forms that the kernels read."""

    matrices: Matrices
    forward: Weights
    from_state: np.ndarray
    from_hidden: list[np.ndarray]
    from_update: list[np.ndarray]


def _transposed(matrix: np.ndarray, columns: int) -> np.ndarray:
    """Without its bias."""
    return packed(np.pad(matrix[1:].T, ((1, 0), (0, columns + 1 - len(matrix)))), columns)


def predictor_of(network: Network) -> Predictor:
    matrices = matrices_of(network)
    own = _Network(
        matrices,
        weights_of(matrices, fold=False),
        _transposed(matrices.read, COLUMNS),
        [_transposed(x, 2 * WIDTH) for x in matrices.hidden],
        [_transposed(x, WIDTH) for x in matrices.update],
    )
    return partial(_predict, own, dict(network.named_parameters()))


def _predict(
    network: _Network, parameters: dict[str, Tensor], design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    inherited = None if state.coarse is None else state.coarse.values
    fields = state.phi, state.start, state.scale.logs, inherited, bias_of(state, call)
    setup = network, list(parameters), design, state
    heads, forces = _Predict.apply(setup, *fields, *parameters.values())
    terms, carried = terms_of(heads.T, forces)
    return terms, F.pad(carried, (1, 0)) if state.depth else carried


class _Predict(torch.autograd.Function):
    """The network's outputs, and the forces that they weigh."""

    @staticmethod
    def forward(ctx: Any, setup: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        (ctx.network, ctx.names, ctx.design, state), bias = setup, inputs[4]
        level, total, kept = Pass(state, ctx.design, bias), len(state.band.pixels), []
        heads = empty(total, LEARNED.forces + 3 + ctx.design.carried)
        forces = empty(LEARNED.forces, total)
        for part in level.parts:
            memory = level.memory_for(padded(part), _STATES)
            buffers = level.buffers_in(memory, padded(part), _STATES)
            pooled = level.run(part._replace(senders=part.pixels), ctx.network.forward, buffers)
            own, core = slice(part.core.start, part.core.stop), part.within(part.core)
            heads[own] = torch.from_numpy(buffers.heads[core, : heads.shape[1]])
            forces[:, own] = torch.from_numpy(buffers.forces).transpose(0, 1).flatten(1)[:, core]
            kept += [memory, torch.from_numpy(pooled)]
        leaves, ctx.tree = tree_flatten((state, bias, kept))
        ctx.leaves = [... if isinstance(x, Tensor) else x for x in leaves]
        ctx.save_for_backward(*(x for x in leaves if isinstance(x, Tensor)))
        ctx.shapes, ctx.detached = [x.shape for x in inputs[5:]], state.ring_phi is not state.phi
        return heads, forces

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_heads: Tensor, of_forces: Tensor) -> tuple[Tensor | None, ...]:
        saved = iter(ctx.saved_tensors)
        leaves = [next(saved) if x is ... else x for x in ctx.leaves]
        state, bias, kept = tree_unflatten(leaves, ctx.tree)
        level, needs = Pass(state, ctx.design, bias), ctx.needs_input_grad[1:]
        adjoint = _Adjoint(level, ctx.network, needs[0] and not ctx.detached, needs[1])
        for part, memory, pooled in zip(level.parts, kept[::2], kept[1::2], strict=True):
            buffers = level.buffers_in(memory, padded(part), _STATES)
            adjoint.add(part, buffers, pooled, of_heads, of_forces)
        weights = map(adjoint.matrices.parameter, ctx.names, ctx.shapes)
        grads = zip((*adjoint.of_fields(), *map(torch.from_numpy, weights)), needs, strict=True)
        return None, *(grad if needed else None for grad, needed in grads)


def _zeros(*shape: int) -> np.ndarray:
    return empty(*shape).zero_().numpy()


class _Adjoint:
    """The gradients of one level, summed over its parts."""

    def __init__(self, level: Pass, network: _Network, ring_phi: bool, start: bool) -> None:
        """The flags say whether gradients pass through the rings to φ, and to φ₀."""
        self.level, self.network, self.through_rings = level, network, (ring_phi, start)
        self.matrices, size = network.matrices.zeros(), level.state.phi.numel()
        self.phi, self.start = _zeros(size), _zeros(size * start)
        self.context, self.carried = np.zeros_like(level.context), _zeros(*level.inherited[1].shape)
        self.bias = np.zeros(len(level.state.band.pixels), f32)
        self.memory = empty(2, max(map(padded, level.parts)), WIDTH)

    def of_fields(self) -> list[Tensor]:
        """Of φ, φ₀, the scale's logs, the coarser level's channels and the bias."""
        phi, logs = self.level.state.phi, self.level.state.scale.logs
        rows = np.delete(self.context, (2, 3), 0) / 2
        rows[1] *= 2 / 1.5
        of_logs = torch.from_numpy(rows).view(len(rows), len(logs), *logs.shape[2:]).transpose(0, 1)
        fields = (torch.from_numpy(x).view(-1, *phi.shape[1:]) for x in (self.phi, self.start))
        return [*fields, of_logs, torch.from_numpy(self.carried).T, torch.from_numpy(self.bias)]

    def add(
        self, part: Part, buffers: Buffers, pooled: Tensor, of_heads: Tensor, of_forces: Tensor
    ) -> None:
        own, core, count = (
            slice(part.core.start, part.core.stop),
            part.within(part.core),
            padded(part),
        )
        sources, network = self.level.sources_of(part)[0], self.network
        (grads, of_messages), states = self.memory[:, :count], torch.from_numpy(buffers.states)
        grads[: core.start], grads[core.stop :], outputs = 0, 0, of_heads.shape[1]
        write = torch.from_numpy(network.matrices.write[1:, :outputs])
        torch.mm(of_heads[own], write.T, out=grads[core])
        _add_linear(self.matrices.write, states[-1, core], of_heads[own])

        of_links = (
            _zeros(*buffers.weights.shape) if self.through_rings[0] else buffers.weights[:, :0]
        )
        chunks = math.ceil(count / CHUNK)
        for k, ring in reversed(list(enumerate(LEARNED.hops))):
            links, sums = (
                (buffers.neighbours[ring], buffers.weights[ring]),
                _zeros(chunks, LAYER_ROWS, WIDTH),
            )
            matrices = network.forward.hidden[k], network.from_hidden[k], network.from_update[k]
            results = grads, of_messages, of_links[ring], sums
            layer_adjoint.run(chunks, states[k], *links, *matrices, *results)
            add_messages.run(count, of_messages, *links, grads)
            self.matrices.hidden[k] += sums[:, : 1 + 2 * WIDTH].sum(0)
            self.matrices.update[k][1:] += sums[:, 1 + 2 * WIDTH :].sum(0)
            if k == LEARNED.summary_layer:
                real = len(part.pixels)
                blocks = torch.from_numpy(sources.places[IN_BLOCKS, :real])
                summaries = torch.from_numpy(buffers.summaries[:real, : LEARNED.summary])
                self._pool(blocks, summaries, pooled, states[k, :real], grads[:real])

        by_block = F.pad(of_forces[:, own], (core.start, count - core.stop)).view(
            -1, count // LANES, LANES
        )
        given = empty(count // LANES, LEARNED.forces, LANES).copy_(by_block.transpose(0, 1))
        self._extract(part, sources, buffers, grads, given, of_links)

    def _pool(
        self, places: Tensor, summaries: Tensor, pooled: Tensor, states: Tensor, grads: Tensor
    ) -> None:
        """What was ``pooled`` in each block is in the ``states``, which were summarised before."""
        shape, flat = list(pooled.shape[:-1]), pooled.flatten(0, -2)
        blocks = Blocks(
            places, shape if self.level.state.phi.ndim == 5 else shape[:2] + shape[3:], None
        )
        of_pooled, matrices = (
            torch.zeros_like(flat).index_add_(0, places, grads),
            self.network.matrices,
        )
        with torch.enable_grad():
            means = blocks.means(F.silu(summaries.requires_grad_()))
        of_means = of_pooled @ torch.from_numpy(matrices.recall[1:]).T
        (of_summaries,) = torch.autograd.grad(means, summaries, of_means)
        _add_linear(self.matrices.recall, means.detach(), of_pooled)
        _add_linear(self.matrices.summarize, states, of_summaries)
        by_block = torch.zeros_like(means).index_add_(0, places, of_summaries)
        self.matrices.summarize[1:, : LEARNED.summary] -= (flat.T @ by_block).numpy()
        grads.addmm_(of_summaries, torch.from_numpy(matrices.summarize[1:, : LEARNED.summary]).T)

    def _extract(
        self,
        part: Part,
        sources: Sources,
        buffers: Buffers,
        grads: Tensor,
        of_forces: Tensor,
        of_links: np.ndarray,
    ) -> None:
        (ring_phi, start), design, blocks = self.through_rings, self.level.design, len(of_forces)
        places, offsets = sources.places, sources.offsets[1]
        chunks, others = math.ceil(len(grads) / CHUNK), 1 + design.context + design.carried
        sums, of_others = _zeros(chunks, 1 + COLUMNS, WIDTH), empty(blocks, others, LANES).numpy()
        of_rings = empty(blocks * (ring_phi or start), 2 * len(offsets), LANES).numpy()
        matrices = self.network.forward.read, self.network.from_state
        given = buffers.neighbours, grads, of_forces, of_links if ring_phi else of_links[:0]
        extract_adjoint.run(chunks, *sources, *matrices, *given, sums, of_rings, of_others)
        self.matrices.read[:] += sums[:, : 1 + design.inputs].sum(0)

        if ring_phi:
            scatter(of_rings, 0, places[IN_PHI], offsets, self.phi)
        if start:
            scatter(of_rings, len(offsets), places[IN_PHI], offsets, self.start)
        of_others[:, 1] /= 4
        scatter(of_others, 1, places[IN_PHI], np.zeros(1, np.int64), self.phi)
        rows = np.arange(len(self.context)) * self.context.shape[1]
        scatter(of_others, 2, places[IN_SCALE], rows, self.context.reshape(-1))
        if len(sources.coarser):
            rows = sources.coarser[places[IN_COARSER]].astype(np.int64) * design.carried
            channels = np.arange(design.carried)
            scatter(of_others, 1 + design.context, rows, channels, self.carried.reshape(-1))
        self.bias[part.pixels.start : part.pixels.stop] += of_others[:, 0].reshape(-1)[
            : len(part.pixels)
        ]


def _add_linear(of_matrix: np.ndarray, inputs: Tensor, grads: Tensor) -> None:
    of_matrix[0, : grads.shape[1]] += grads.sum(0).numpy()
    of_matrix[1:, : grads.shape[1]] += (inputs.T @ grads).numpy()
