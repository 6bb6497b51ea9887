"""The evolution's terms from a level's state: the rings, the features and then the network.

This is the definition, and on a GPU it hands those steps to the kernels. A long band goes in parts.
"""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._runtime.fallback import checked
from ..._runtime.mode import Mode
from ..call import Call
from .constants import LEARNED, Design
from .densities import Feature, forces_and_features, joined
from .features import context_of, places_of, rings_of, sources_of
from .messages import Aggregation, bagged_sums, gathered_sums, links_of
from .network import Blocks, Network, Round, updated
from .parts import Budget, parts_of
from .rings import Rings, Sources, ring_steps
from .state import LevelState, PredictedTerms, Predictor, bias_of


def predictor_of(network: Network) -> Predictor:
    return partial(_in_parts, network)


def _in_parts(
    network: Network, design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    band, spacing = state.band, state.level.spacing
    margins = [round(design.ring_radii[-1] / h) for h in spacing]
    steps = [step for ring in ring_steps(spacing, design) for step in ring]
    predict = partial(_predict, network, design, call, sources_of(state, steps, margins), margins)
    if not call.mode.eager or len(band.pixels) <= LEARNED.band_pixels:
        terms, carried = predict(state, None)
    else:
        pieces, budget = [], Budget(LEARNED.band_pixels, math.inf, LEARNED.band_pixels, math.inf)
        for part in parts_of(state, design, budget):
            span, core = slice(part.pixels.start, part.pixels.stop), part.within(part.core)
            own = band._replace(pixels=band.pixels[span], coordinates=band.located()[:, span])
            terms, carried = predict(state._replace(band=own), part.pixels)
            pieces.append([x[..., core].clone() for x in (*terms, carried)])
        *fields, carried = (torch.cat(x, -1) for x in zip(*pieces, strict=True))
        terms = PredictedTerms(*fields)
    return terms, F.pad(carried, (1, 0)) if state.depth else carried


def _predict(
    network: Network,
    design: Design,
    call: Call,
    sources: Sources,
    margins: list[int],
    state: LevelState,
    span: range | None,
) -> tuple[PredictedTerms, Tensor]:
    """For the state's band, which may be a ``span`` of the whole one."""
    band, places, mode = state.band, places_of(state, margins), call.mode
    means: Any = partial(rings_of, mode=mode)
    if mode.suits_triton():
        from .gpu import rings as gpu

        means = checked(f"the refiner's rings in {len(margins)}D", gpu.ring_means, means, mode)
    rings = means(sources, places.in_sources, len(design.ring_radii))
    if band.member is not None:  # no link leads to a spare entry, so none may leave one
        rings = rings._replace(linked=rings.linked * band.member)
    if span is not None:
        linked = (rings.linked - span.start).clamp(min=0) * (rings.linked <= span.stop)
        rings = rings._replace(linked=linked)
    bias = bias_of(state, call)
    context = context_of(state, places, design)
    in_place = mode.eager and not torch.is_grad_enabled()
    if call.kernels == "triton":
        inputs, rounds = _by_kernels(rings, bias, context, design, mode)
    else:
        forces, features = forces_and_features(rings, design)
        inputs = [joined([Feature(_biased(forces, bias)), *features, *context])]
        links = links_of(rings.affinity, rings.rise, rings.linked, design, _aggregation(mode))
        rounds = [partial(updated, x, mode, in_place=in_place) for x in links]
    del rings  # to free its memory
    blocks = Blocks(places.in_blocks, places.blocks, band.member, places.has_spare)
    return network(inputs, rounds, blocks, in_place)


def _biased(forces: Tensor, bias: Tensor | None) -> Tensor:
    return forces if bias is None else (forces + bias / 3).clamp(-1.0, 1.0)


def _aggregation(mode: Mode) -> Aggregation | None:
    if not mode.suits_triton():
        return bagged_sums if mode.backend == "fused" and mode.readable else None
    from .gpu.messages import aggregate

    return checked("the refiner's messages", aggregate, partial(gathered_sums, mode=mode), mode)


def _by_kernels(
    rings: Rings, bias: Tensor | None, context: list[Feature], design: Design, mode: Mode
) -> tuple[list[Tensor], list[Round]]:
    """The network's inputs and rounds, for inference on a GPU."""
    from .gpu import densities, layers

    def plain_inputs(rings: Rings, design: Design) -> Tensor:
        forces, features = forces_and_features(rings, design)
        return joined([Feature(forces), *features])

    def plain_round(_: Any, affinity: Tensor, rise: Tensor, linked: Tensor, *rest: Any) -> Tensor:
        (links,) = links_of(affinity[None], rise[None], linked[None], design, None)
        return updated(links, mode, *rest)

    inputs_of = checked("the refiner's features", densities.inputs_of, plain_inputs, mode)
    inputs = inputs_of(rings, design)
    if bias is not None:
        inputs[: LEARNED.forces] = _biased(inputs[: LEARNED.forces], bias)
    round_ = checked("the refiner's layers", layers.updated, plain_round, mode)
    rounds: list[Round] = [partial(round_, design.links, *x) for x in zip(*rings[-3:], strict=True)]
    return [inputs, joined(context)], rounds
