"""One look at a level: from the rings around the band's pixels to what the gates make of them."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from ..._fused.engines import uses_triton
from ..._imaging.literals import literal
from ..call import Call
from .band import Drive, Look, View, read, strides
from .constants import LEARNED, Design
from .densities import Feature, joined, weigh
from .gates import Blocks, Gates
from .levels import block_sides
from .links import Exchange, bagged_sums, links_of
from .rings import Rings, Sources, pixels_within, ring_means, ring_steps


def _places(view: View, margins: list[int]) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """Of each pixel: in the image with margins and in φ, in the coarser grid, and in the blocks.

    Last comes the blocks' shape.
    """
    sizes, ndim = [len(view.phi), *view.phi.shape[2:]], len(margins)
    padded = [size + 2 * margin for size, margin in zip(sizes[1:], margins, strict=True)]
    halved = () if view.memory is None else view.memory.halved
    sides = [[1] * (1 + ndim)] * 2 + [[1] + [1 + (axis in halved) for axis in range(ndim)]]
    sides.append([1, *block_sides(view.level.spacing)])
    coarser, blocks = (
        [(size + side - 1) // side for size, side in zip(sizes, x, strict=True)] for x in sides[2:]
    )
    steps = [[0, *strides(padded)], strides(sizes), strides(coarser), strides(blocks)]
    coordinates = view.band.located()
    divisors, factors = (
        literal([[[k] for k in row] for row in x], coordinates) for x in (sides, steps)
    )
    places = (coordinates.div(divisors, rounding_mode="trunc") * factors).sum(1)
    in_both, in_coarser, in_blocks = places[:2], places[2], places[3]
    if len(view.level.image) > 1:
        sample = view.samples.index_select(0, coordinates[0])
        in_both = in_both + sample * literal([[math.prod(padded)], [0]], sample)
    return in_both, in_coarser, in_blocks, blocks


def _sources(view: View, steps: list[list[int]], margins: list[int]) -> Sources:
    assert view.level.fields is not None
    pads = [margin for margin in reversed(margins) for _ in range(2)]
    image = F.pad(view.level.fields[:, :-1].transpose(0, 1), pads)
    offsets = [
        [
            sum([(x + m) * s for x, m, s in zip(step, shift, strides(shape), strict=True)])
            for step in [[0] * len(margins), *steps]
        ]
        for shape, shift in ((image.shape[2:], margins), (view.phi.shape[2:], [0] * len(margins)))
    ]
    band = view.band
    return Sources(
        image.flatten(1), view.seen, view.start, band.numbers, literal(offsets, band.pixels)
    )


def _rings(sources: Sources, places: Tensor, rings: int, kernels: str) -> Rings:
    if kernels == "triton":
        from .gpu import rings as gpu

        return gpu.ring_means(sources, places, rings)
    pixels = pixels_within(LEARNED.cpu_neighbours if kernels else LEARNED.neighbours, sources)
    if not _checks.may_branch(places) or places.shape[1] <= pixels:
        return ring_means(sources, places, rings)
    parts = [ring_means(sources, x, rings) for x in places.split(pixels, 1)]
    return Rings(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def _context(view: View, in_coarser: Tensor, design: Design) -> list[Feature]:
    own = view.band.values(view.phi)[None]
    coarseness, grain = view.octaves.index_select(1, view.band.located()[0]).split(1)
    features = [
        Feature(own, 1 / 4),
        Feature(coarseness, 1 / 2, -view.depth / 2 - 1),
        Feature(grain, 1 / 1.5, -view.depth / 1.5),
        Feature(grain, 0, view.depth == 0),
        Feature(grain, 0, len(view.level.spacing) == 3),
    ]
    if view.memory is None:
        return features + [Feature(grain, 0)] * design.carried
    told = view.memory.values.index_select(1, read(view.memory.numbers, in_coarser))
    return [*features, Feature(told)]


def _kernels(phi: Tensor, backend: str) -> tuple[str, Exchange | None]:
    """Whose kernels serve, if any, and their exchange."""
    if backend != "fused" or _checks.traced(phi):
        return "", None
    if not uses_triton(phi.device):
        return "numba", bagged_sums
    from .gpu.exchange import exchange

    return "triton", exchange


def look_of(gates: Gates) -> Look:
    return partial(_look, gates)


def _look(gates: Gates, design: Design, view: View, call: Call) -> tuple[Drive, Tensor]:
    band, spacing = view.band, view.level.spacing
    margins = [round(design.ring_radii[-1] / h) for h in spacing]
    places, in_coarser, in_blocks, blocks = _places(view, margins)
    kernels, exchange = _kernels(view.phi, call.backend)
    few = view.level.image.shape[1] <= LEARNED.kernel_colours
    if kernels == "numba" and few and _checks.plain(view.seen, view.start, view.level.image):
        from .cpu.look import observe

        forces, features, (affinity, rise, linked) = observe(view, design)
    else:
        steps = [step for ring in ring_steps(spacing, design) for step in ring]
        rings = _rings(_sources(view, steps, margins), places, len(design.ring_radii), kernels)
        (forces, features), (affinity, rise, linked) = weigh(rings, design), rings[-3:]
    if "bias" in call.maps:
        forces = (forces + band.values(call.maps["bias"]) / 3).clamp(-1.0, 1.0)
    inputs = joined([Feature(forces), *features, *_context(view, in_coarser, design)])
    if band.member is not None:  # no link leads to a spare entry, so none may leave one
        linked = linked * band.member
    links = links_of(affinity, rise, linked, design, exchange)
    drive, carried = gates(forces, inputs, links, Blocks(in_blocks, blocks, band.member))
    return drive, F.pad(carried, (1, 0)) if view.depth else carried
