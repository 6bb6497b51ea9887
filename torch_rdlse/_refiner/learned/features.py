"""The network's inputs, from the image and φ on one level; and through it, the evolution's terms.

The graph's nodes are the band's pixels. Each gets its forces, its features and the coarser level's
hidden channels, and is linked to those pixels of its three inner rings that are in the band.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._evolution.band.pixels import read, strides
from ..._runtime.literals import literal
from ..._runtime.mode import Mode, uses_triton
from ..call import Call
from .constants import LEARNED, Design
from .densities import Feature, forces_and_features, joined
from .levels import block_sides
from .messages import Aggregation, bagged_sums, links_of
from .network import Blocks, Network
from .rings import Rings, Sources, pixels_within, ring_means, ring_steps
from .state import LevelState, PredictedTerms, Predictor


class Places(NamedTuple):
    """Of each of the band's pixels, in several flat grids."""

    in_sources: Tensor  # (2, P): in the image with margins, and in φ
    in_scale: Tensor
    in_coarser: Tensor
    in_blocks: Tensor
    blocks: list[int]  # their shape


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
    cells = state.scale.logs.shape[2:]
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
        areas = literal([[math.prod(padded)], [0], [cells.numel()], [0], [0]], row)
        places = torch.addcmul(places, sample, areas)
    return Places(places[:2], places[2], places[3], places[4], blocks)


def _sources(state: LevelState, steps: list[list[int]], margins: list[int]) -> Sources:
    assert state.level.fields is not None
    pads = [margin for margin in reversed(margins) for _ in range(2)]
    image = F.pad(state.level.fields[:, :-1].transpose(0, 1), pads)
    offsets = [
        [
            sum([(x + m) * s for x, m, s in zip(step, shift, strides(shape), strict=True)])
            for step in [[0] * len(margins), *steps]
        ]
        for shape, shift in ((image.shape[2:], margins), (state.phi.shape[2:], [0] * len(margins)))
    ]
    band = state.band
    return Sources(
        image.flatten(1), state.ring_phi, state.start, band.numbers, literal(offsets, band.pixels)
    )


def _rings(sources: Sources, places: Tensor, rings: int, kernels: str, mode: Mode) -> Rings:
    if kernels == "triton":
        from .gpu import rings as gpu

        return gpu.ring_means(sources, places, rings)
    pixels = pixels_within(LEARNED.neighbours, sources)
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


def _kernels(mode: Mode) -> tuple[str, Aggregation | None]:
    """Whose kernels serve, if any, and their aggregation."""
    if mode.backend != "fused" or mode.traced:
        return "", None
    if not uses_triton(mode.device):
        return "numba", bagged_sums
    from .gpu.messages import aggregate

    return "triton", aggregate


def predictor_of(network: Network) -> Predictor:
    return partial(_predict, network)


def _predict(
    network: Network, design: Design, state: LevelState, call: Call
) -> tuple[PredictedTerms, Tensor]:
    band, spacing = state.band, state.level.spacing
    margins = [round(design.ring_radii[-1] / h) for h in spacing]
    places = _places(state, margins)
    kernels, aggregate = _kernels(call.mode)
    few = state.level.image.shape[1] <= LEARNED.kernel_colours
    plain = call.mode.plain(state.ring_phi, state.start, state.level.image)
    if kernels == "numba" and few and plain:
        from .cpu.predictor import extract_features

        forces, features, (affinity, rise, linked) = extract_features(state, design)
    else:
        steps = [step for ring in ring_steps(spacing, design) for step in ring]
        sources = _sources(state, steps, margins)
        rings = _rings(sources, places.in_sources, len(design.ring_radii), kernels, call.mode)
        forces, features = forces_and_features(rings, design)
        affinity, rise, linked = rings[-3:]
    if "bias" in call.maps:
        forces = (forces + band.values(call.maps["bias"]) / 3).clamp(-1.0, 1.0)
    inputs = joined([Feature(forces), *features, *_context(state, places, design)])
    if band.member is not None:  # no link leads to a spare entry, so none may leave one
        linked = linked * band.member
    links = links_of(affinity, rise, linked, design, aggregate)
    pooling = Blocks(places.in_blocks, places.blocks, band.member)
    terms, carried = network(forces, inputs, links, pooling, call.mode)
    return terms, F.pad(carried, (1, 0)) if state.depth else carried
