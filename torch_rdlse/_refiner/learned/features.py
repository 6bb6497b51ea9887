"""Where the network's inputs are read, from the image and φ on one level.

The graph's nodes are the band's pixels. Each gets its forces, its features and the coarser level's
hidden channels, and is linked to those pixels of its three inner rings that are in the band.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._evolution.band.pixels import read, strides
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..._runtime.sizes import is_symbolic
from .constants import LEARNED, Design
from .densities import Feature
from .levels import block_sides
from .rings import Rings, Sources, pixels_within, ring_means
from .state import LevelState


class Places(NamedTuple):
    """Of each of the band's pixels, in several flat grids."""

    in_sources: Tensor  # (2, P): in the image with margins, and in φ
    in_scale: Tensor
    in_coarser: Tensor
    in_blocks: Tensor
    blocks: list[int]  # their shape
    has_spare: bool  # as in ``Blocks``


def places_of(state: LevelState, margins: list[int]) -> Places:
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


def sources_of(state: LevelState, steps: list[list[int]], margins: list[int]) -> Sources:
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


def rings_of(sources: Sources, places: Tensor, rings: int, mode: Mode) -> Rings:
    """The definition, within a budget."""
    pixels = pixels_within(LEARNED.neighbours_in(mode), sources)
    if not mode.eager or places.shape[1] <= pixels:
        return ring_means(sources, places, rings)
    parts = [ring_means(sources, x, rings) for x in places.split(pixels, 1)]
    return Rings(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def context_of(state: LevelState, places: Places, design: Design) -> list[Feature]:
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
