"""The rings' means from a level's fields and φ: ``rings.ring_means`` in one launch.

A program works on a ring of some pixels at a time. The backward pass runs the definition again.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...._runtime import gpu
from .. import levels
from .. import rings as definition
from ..constants import LEARNED
from ..rings import Rings, Sources

_PIXELS = 32
VALID, ENERGY, EDGE = map(tl.constexpr, (levels.VALID, levels.ENERGY, levels.EDGE))
TEXTURE, COLOURS = map(tl.constexpr, (levels.TEXTURE, levels.COLOURS))
COUNT_FLOOR, SPREAD_FLOOR = map(tl.constexpr, (LEARNED.count_floor, 10 * LEARNED.variance_floor))
HUE_FLOOR, TEXTURE_FLOOR = map(tl.constexpr, (LEARNED.hue_floor, LEARNED.texture_floor))
WIDE_RATE, HUE_RATE = map(tl.constexpr, (LEARNED.wide_rate, LEARNED.hue_rate))
SHADING_RATE, AFFINITY_RATE = map(tl.constexpr, (LEARNED.shading_rate, LEARNED.affinity_rate))
MIN_EXPONENT, SHARPNESS = map(tl.constexpr, (LEARNED.min_exponent, LEARNED.outline_sharpness))
LINKED = tl.constexpr(LEARNED.linked_rings)


@triton.jit
def _decay(exponent: tl.tensor) -> tl.tensor:
    return tl.exp(tl.maximum(exponent, MIN_EXPONENT))


@triton.jit
def _side(phi: tl.tensor) -> tl.tensor:
    return 2 / (1 + tl.exp(-phi)) - 1


@triton.jit
def _gap(here: tl.tensor, there: tl.tensor, field: tl.tensor) -> tl.tensor:
    return tl.load(there + field) - tl.load(here + field)[None, :]


@triton.jit
def _squares(here: tl.tensor, there: tl.tensor, area: tl.tensor, colours: tl.tensor) -> tl.tuple:
    """The squared differences in brightness, hue and texture."""
    brightness, grain = _gap(here, there, area * COLOURS), _gap(here, there, area * TEXTURE)
    hue = tl.zeros_like(grain)
    for colour in range(1, colours):
        gap = _gap(here, there, area * COLOURS + area * colour)
        hue += gap * gap
    return brightness * brightness, hue, grain * grain


@triton.jit
def _store_means(target: tl.tensor, step: tl.tensor, values: tl.tensor, weights: tl.tuple) -> None:
    for k in tl.static_range(4):
        tl.store(target + k * step, tl.sum(values * weights[k], 0))


@gpu.kernel
def _rings(
    image: tl.tensor,
    phi: tl.tensor,
    start: tl.tensor,
    numbers: tl.tensor,
    offsets: tl.tensor,
    places: tl.tensor,
    means: tl.tensor,
    sums: tl.tensor,
    links: tl.tensor,
    linked: tl.tensor,
    area: tl.int64,
    count: tl.int64,
    colours: tl.int32,
    RINGS: tl.constexpr,
    AROUND: tl.constexpr,
    SLOTS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """``sums`` takes the fields of ``Rings`` from its weight on, and ``links`` the next two."""
    area, count = tl.cast(area, tl.int64), tl.cast(count, tl.int64)
    # Threads and slots beyond the last repeat its work, so that no access needs a mask.
    pixel = tl.minimum(tl.program_id(0).to(tl.int64) * PIXELS + tl.arange(0, PIXELS), count - 1)
    slot, counts = (
        tl.minimum(tl.arange(0, SLOTS), AROUND - 1)[:, None],
        tl.arange(0, SLOTS) < AROUND,
    )
    in_image, in_phi = tl.load(places + pixel), tl.load(places + count + pixel)
    here, sums = image + in_image + tl.load(offsets), sums + pixel

    total = tl.zeros([PIXELS], image.dtype.element_ty)
    spread, hues, grains = total, total, total
    for ring in range(RINGS):
        there = image + in_image[None, :] + tl.load(offsets + 1 + ring * AROUND + slot)
        valid = tl.where(counts[:, None], tl.load(there + area * VALID), 0.0)
        brightness, hue, grain = _squares(here, there, area, colours)
        total += tl.sum(valid, 0) + COUNT_FLOOR
        spread += tl.sum(valid * (brightness + hue), 0)
        hues += tl.sum(valid * hue, 0)
        grains += tl.sum(valid * grain, 0)
    spread, hues, own_side = spread / total, hues / total, _side(tl.load(phi + in_phi))
    own_edge, own_texture = tl.load(here + area * EDGE), tl.load(here + area * TEXTURE)
    singles = (spread, hues, own_edge, own_texture, own_side, tl.load(start + in_phi))
    for k in tl.static_range(6):
        tl.store(sums + (2 * RINGS + k) * count, singles[k])
    by_colour = -1 / (spread + SPREAD_FLOOR)[None, :]
    by_hue = -1 / (hues + (spread + SPREAD_FLOOR) * HUE_FLOOR)[None, :] * HUE_RATE
    by_grain = -1 / (grains / total + TEXTURE_FLOOR)[None, :]

    for ring in range(RINGS):
        neighbour = 1 + ring * AROUND + slot
        there = image + in_image[None, :] + tl.load(offsets + neighbour)
        other = in_phi[None, :] + tl.load(offsets + 1 + RINGS * AROUND + neighbour)
        validity = tl.load(there + area * VALID)
        other = tl.where(validity > 0, other, in_phi[None, :])
        side = _side(tl.load(phi + other))
        valid, started = tl.where(counts[:, None], validity, 0.0), tl.load(start + other)
        counted = tl.sum(valid, 0) + COUNT_FLOOR
        share, far = valid / counted[None, :], 1 + started * started * SHARPNESS
        weights = (share, share * side, share * started, share / (far * far))

        brightness, hue, grain = _squares(here, there, area, colours)
        wide = _decay((brightness + hue) * by_colour * WIDE_RATE)
        unshaded = _decay(hue * by_hue + grain * by_grain + brightness * by_colour * SHADING_RATE)
        narrow, edge = wide * (wide * wide) * (wide * wide), tl.load(there + area * EDGE)
        values, value = (tl.zeros_like(wide) + 1, edge, wide, narrow, unshaded), RINGS * count
        target, step = means + ring * count + pixel, (5 + colours) * value
        for k in tl.static_range(5):
            _store_means(target + k * value, step, values[k], weights)
        for colour in range(colours):
            gap = _gap(here, there, area * COLOURS + area * colour)
            _store_means(target + (5 + colour) * value, step, gap, weights)
        tl.store(sums + ring * count, counted / total)
        tl.store(sums + (RINGS + ring) * count, tl.sum(share * (brightness + hue), 0))

        if ring < LINKED:
            link = (ring * AROUND + slot) * count + pixel[None, :]
            energy = tl.load(there + area * ENERGY) + tl.load(here + area * ENERGY)[None, :]
            tl.store(links + link, _decay(-(brightness + hue) / energy * AFFINITY_RATE))
            tl.store(links + LINKED * AROUND * count + link, side - own_side[None, :])
            tl.store(linked + link, tl.where(validity > 0, tl.load(numbers + other), 0))


def _launch(sources: Sources, places: Tensor, rings: int) -> Rings:
    image, count, around = sources.image, places.shape[1], sources.offsets.shape[1] // rings
    colours, shape = len(image) - levels.COLOURS, (LEARNED.linked_rings, around, count)
    means, sums = (
        image.new_empty(4, 5 + colours, rings, count),
        image.new_empty(2 * rings + 6, count),
    )
    links, linked = image.new_empty(2, *shape), sources.numbers.new_empty(shape)
    tensors = [x.contiguous() for x in (*sources, places, means, sums, links, linked)]
    sizes = image.shape[1], count, colours
    layout = rings, around, triton.next_power_of_2(around), _PIXELS
    gpu.launch(_rings, triton.cdiv(count, _PIXELS), image, *tensors, *sizes, *layout)
    return Rings(means, *sums.split([rings, rings, 2, 2, 1, 1]), *links, linked)  # type: ignore[call-arg]


class _Means(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rings: int, places: Tensor, *sources: Tensor) -> tuple[Tensor, ...]:
        found, ctx.rings = _launch(Sources(*sources), places, rings), rings
        ctx.save_for_backward(places, *sources)
        ctx.mark_non_differentiable(found.linked)
        return tuple(found)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        places, *saved = ctx.saved_tensors
        needs = ctx.needs_input_grad[2:]
        sources = Sources(
            *(x.detach().requires_grad_(y) for x, y in zip(saved, needs, strict=True))
        )
        pixels = definition.pixels_within(LEARNED.neighbours, sources)
        for first in range(0, places.shape[1], pixels):
            part = slice(first, first + pixels)
            with torch.enable_grad():
                found = definition.ring_means(sources, places[:, part], ctx.rings)
            pairs = [
                (x, y[..., part]) for x, y in zip(found, grads, strict=True) if x.requires_grad
            ]
            torch.autograd.backward([x for x, _ in pairs], [y for _, y in pairs])
        return None, None, *(x.grad for x in sources)


def ring_means(sources: Sources, places: Tensor, rings: int) -> Rings:
    return Rings(*_Means.apply(rings, places, *sources))
