"""The pixels near a contour as a list, so that work follows the contour and not the image."""

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from ..._equation import stencils
from .constants import LEARNED, Design


def _rings(spacing: tuple[float, ...], design: Design) -> list[list[list[int]]]:
    """For each radius, the steps toward a pixel's faces and corners: 8 in 2D, 14 in 3D."""
    directions = []
    for step in itertools.product((-1, 0, 1), repeat=len(spacing)):
        count = sum([abs(x) for x in step])
        if count in (1, len(spacing)):
            directions.append((step, math.sqrt(count)))
    return [
        [
            [round(x * max(radius / length, 1) / h) for x, h in zip(step, spacing, strict=True)]
            for step, length in directions
        ]
        for radius in design.ring_radii
    ]


def _margins(spacing: tuple[float, ...], design: Design) -> list[int]:
    return [round(design.ring_radii[-1] / h) for h in spacing]


def table(field: Tensor, spacing: tuple[float, ...], design: Design) -> Tensor:
    """A ``(N, F, *S)`` field as ``(F, places)``, with zeros as far around it as the rings reach."""
    pads = [margin for margin in reversed(_margins(spacing, design)) for _ in range(2)]
    return F.pad(field.transpose(0, 1), pads).flatten(1)


def block_sides(spacing: tuple[float, ...]) -> list[int]:
    return [max(round(LEARNED.block / h), 1) for h in spacing]


def near_contour(phi: Tensor, spacing: tuple[float, ...], half_width: int) -> Tensor:
    radii = [max(round(half_width / h), 1) for h in spacing]
    return stencils.dilate(phi > 0, radii) & stencils.dilate(phi <= 0, radii)


class Band:
    """The P pixels near the zero levels of an ``(N, 1, *S)`` φ. Their values are ``(F, P)``.

    Where the number of pixels may not depend on the data, as in an export, the list holds every
    pixel, and ``member`` marks those of the band. Both ways give the same result.
    """

    def __init__(
        self, phi: Tensor, spacing: tuple[float, ...], near: Tensor, design: Design
    ) -> None:
        self.shape, self.near, self.design, rings = phi.shape, near, design, _rings(spacing, design)
        self.member: Tensor | None = None
        if _checks.may_branch(phi):
            self.pixels = self.near.flatten().nonzero()[:, 0]
        else:
            self.pixels = torch.arange(phi.numel(), device=phi.device)
            self.member = self.near.flatten().to(phi.dtype)

        # Neighbours are read from fields with a margin, at fixed distances in memory.
        self.spacing, self.sides, margins = spacing, block_sides(spacing), _margins(spacing, design)
        strides: list[int] = []
        rest, self.area, blocks = self.pixels, 1, 1
        self.position = self.blocks = torch.zeros_like(rest)
        for axis in reversed(range(len(spacing))):
            size, margin, side = phi.shape[axis + 2], margins[axis], self.sides[axis]
            rest, index = rest // size, rest % size
            self.position = self.position + (index + margin) * self.area
            self.blocks = self.blocks + index // side * blocks
            strides.insert(0, self.area)
            self.area, blocks = self.area * (size + 2 * margin), blocks * math.ceil(size / side)
        self.level_set, self.blocks = rest, self.blocks + rest * blocks
        self.offsets = torch.stack(
            [
                rest.new_full((), sum([x * s for x, s in zip(step, strides, strict=True)]))
                for ring in rings
                for step in ring
            ]
        ).view(len(rings), -1, 1)
        # On φ's grid, each pixel's number in the list. They count from 1, and are 0 off it.
        self.numbers = self.field(torch.ones_like(self.pixels).cumsum(0, dtype=torch.int32), 0)

    def places(self, samples: Tensor | None = None) -> Tensor:
        """Each pixel's place in a table of the level sets, or of the ``samples`` they lie on."""
        index = self.level_set if samples is None else samples[self.level_set]
        return index * self.area + self.position

    def values(self, field: Tensor) -> Tensor:
        """``(P,)`` of a field that broadcasts to φ."""
        return field.expand(self.shape).reshape(-1).index_select(0, self.pixels)

    def field(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """``(P,)`` values on φ's grid, with ``fill`` off the band."""
        if self.member is not None:
            return torch.where(self.near, values.reshape(self.shape), fill)
        empty = values.new_full((self.shape.numel(),), fill)
        return empty.index_copy_(0, self.pixels, values).view(self.shape)

    def neighbours(self, rings: int) -> list[Tensor]:
        """For each of the first rings, the ``(P, R)`` ``numbers`` of the pixels on it."""
        numbers, places = table(self.numbers, self.spacing, self.design)[0], self.places()
        return [
            numbers.index_select(0, (places[:, None] + offsets.T).flatten()).view(-1, len(offsets))
            for offsets in self.offsets[:rings]
        ]

    def average(self, values: Tensor) -> Tensor:
        """``(P, F)`` values as their mean over the band in the blocks around each pixel's own."""
        counts = [
            math.ceil(size / side) for size, side in zip(self.shape[2:], self.sides, strict=True)
        ]
        weights = torch.ones_like(values[:, :1]) if self.member is None else self.member[:, None]
        values = torch.cat([weights, weights * values], 1)
        sums = values.new_zeros(self.shape[0] * math.prod(counts), values.shape[1])
        sums = sums.index_add(0, self.blocks, values).view(-1, *counts, values.shape[1])
        sums = sums.movedim(-1, 1)
        for axis in range(len(counts)):
            sums = stencils.correlate(sums, (0.7, 1.0, 0.7), axis)
        means = sums[:, 1:] / sums[:, :1].clamp(min=1.0)
        return means.movedim(1, -1).flatten(0, -2).index_select(0, self.blocks)
