"""The network's inputs, from the image and φ on one level; and through it, the evolution's terms.

The graph's nodes are the band's pixels. Each gets its forces, its features and the coarser level's
hidden channels, and is linked to those pixels of its three inner rings that are in the band.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._evolution.band.pixels import read, strides
from ..._runtime.fallback import checked
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..._runtime.sizes import is_symbolic
from ..call import Call
from .constants import LEARNED, Design
from .densities import Feature, forces_and_features, joined
from .levels import block_sides
from .messages import Aggregation, bagged_sums, gathered_sums, links_of
from .network import Blocks, Network, Round, updated
from .parts import Budget, parts_of
from .rings import Rings, Sources, pixels_within, ring_means, ring_steps
from .state import LevelState, PredictedTerms, Predictor


class Places(NamedTuple):
    """Of each of the band's pixels, in several flat grids."""

    in_sources: Tensor  # (2, P): in the image with margins, and in φ
    in_scale: Tensor
    in_coarser: Tensor
    in_blocks: Tensor
    blocks: list[int]  # their shape
    has_spare: bool  # as in ``Blocks``


def _places(state: LevelState, margins: list[int]) -> Places:
    sizes, ndim = [len(state.phi), *state.phi.shape[2:]], len(margins)
    padded = [size + 2 * margin for size, margin in zip(sizes[1:], margins, strict=True)]
    halved = () if state.coarse is None else state.coarse.halved
    sides = [[1] * (1 + ndim)] * 2 + [[1, *state.scale.cell_sides(sizes[1:])]]
    sides.append([1] + [1 + (axis in halved) for axis in range(ndim)])
    sides.append([1, *block_sides(state.level.spacing)])
    coarser, blocks = (
        [(size + side - 1) // side for size, side in zip(sizes, x, strict=True)] for x in sides[3:]
    )
    cells, has_spare = state.scale.logs.shape[2:], is_symbolic(sizes)
    blocks = [blocks[0], *[count + has_spare for count in blocks[1:]]]
    steps = [[0, *strides(padded)], strides(sizes), [0, *strides(cells)]]
    steps += [strides(coarser), strides(blocks)]
    coordinates = state.band.located()
    divisors, factors = (
        literal([[[k] for k in row] for row in x], coordinates) for x in (sides, steps)
    )
    places = (coordinates.div(divisors, rounding_mode="trunc") * factors).sum(1)
    if (rows := len(state.scale.logs)) > 1:
        row, each = state.rows.index_select(0, coordinates[0]), rows // len(state.level.image)
        sample = (
            row.div(literal([[each], [1], [1], [1], [1]], row), rounding_mode="trunc")
            if each > 1
            else row
        )
        areas = literal([[math.prod(padded)], [0], [math.prod(cells)], [0], [0]], row)
        places = torch.addcmul(places, sample, areas)
    return Places(places[:2], places[2], places[3], places[4], blocks, has_spare)


def _dot(first: list[int], second: list[int]) -> int:
    return sum([a * b for a, b in zip(first, second, strict=True)])


def _sources(state: LevelState, steps: list[list[int]], margins: list[int]) -> Sources:
    assert state.level.fields is not None
    pads = [margin for margin in reversed(margins) for _ in range(2)]
    image = F.pad(state.level.fields[:, :-1].transpose(0, 1), pads)
    own = [[0] * len(margins), *steps]
    shifted = [[[x + margin for x, margin in zip(step, margins, strict=True)] for step in own], own]
    band, grids = state.band, [strides(image.shape[2:]), strides(state.phi.shape[2:])]
    if is_symbolic(state.phi.shape):
        offsets = (literal(shifted, band.pixels) * literal(grids, band.pixels)[:, None]).sum(2)
    else:
        pairs = zip(shifted, grids, strict=True)
        table = [[_dot(step, grid) for step in some] for some, grid in pairs]
        offsets = literal(table, band.pixels)
    return Sources(image.flatten(1), state.ring_phi, state.start, band.numbers, offsets)


def _ring_means(sources: Sources, places: Tensor, rings: int, mode: Mode) -> Rings:
    """The definition, within a budget."""
    pixels = pixels_within(LEARNED.neighbours_in(mode), sources)
    if not mode.eager or places.shape[1] <= pixels:
        return ring_means(sources, places, rings)
    parts = [ring_means(sources, x, rings) for x in places.split(pixels, 1)]
    return Rings(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def _context(state: LevelState, places: Places, design: Design) -> list[Feature]:
    own = state.band.values(state.phi)[None]
    logs = state.scale.logs.transpose(0, 1).flatten(1)
    coarseness, grain, *more = logs.index_select(1, places.in_scale).split(1)
    features = [
        Feature(own, 1 / 4),
        Feature(coarseness, 1 / 2, -state.depth / 2 - 1),
        Feature(grain, 1 / 1.5, -state.depth / 1.5),
        Feature(grain, 0, state.depth == 0),
        Feature(grain, 0, len(state.level.spacing) == 3),
        *[Feature(x, 1 / 2) for x in more],
    ]
    if state.coarse is None:
        return features + [Feature(grain, 0)] * design.carried
    inherited = state.coarse.values.index_select(1, read(state.coarse.numbers, places.in_coarser))
    return [*features, Feature(inherited)]


def predictor_of(network: Network) -> Predictor:
    return partial(_in_parts, network)


def _in_parts(
    network: Network, design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    band, spacing = state.band, state.level.spacing
    margins = [round(design.ring_radii[-1] / h) for h in spacing]
    steps = [step for ring in ring_steps(spacing, design) for step in ring]
    predict = partial(_predict, network, design, call, _sources(state, steps, margins), margins)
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
    band, places, mode = state.band, _places(state, margins), call.mode
    means: Any = partial(_ring_means, mode=mode)
    if mode.suits_triton():
        from .gpu import rings as gpu

        means = checked(f"the refiner's rings in {len(margins)}D", gpu.ring_means, means, mode)
    rings = means(sources, places.in_sources, len(design.ring_radii))
    if band.member is not None:  # no link leads to a spare entry, so none may leave one
        rings = rings._replace(linked=rings.linked * band.member)
    if span is not None:
        rings = rings._replace(
            linked=(rings.linked - span.start).clamp(min=0) * (rings.linked <= span.stop)
        )
    bias = band.values(call.maps["bias"]) if "bias" in call.maps else None
    context, in_place = _context(state, places, design), mode.eager and not torch.is_grad_enabled()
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

    inputs = checked("the refiner's features", densities.inputs_of, plain_inputs, mode)(
        rings, design
    )
    if bias is not None:
        inputs[: LEARNED.forces] = _biased(inputs[: LEARNED.forces], bias)
    round_ = checked("the refiner's layers", layers.updated, plain_round, mode)
    rounds: list[Round] = [partial(round_, design.links, *x) for x in zip(*rings[-3:], strict=True)]
    return [inputs, joined(context)], rounds
