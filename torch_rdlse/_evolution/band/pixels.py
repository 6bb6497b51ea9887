"""The pixels near a contour, as a list."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._equation import stencils
from ..._runtime.fallback import checked
from ..._runtime.literals import literal
from ..._runtime.mode import Mode
from ..._runtime.sizes import surely
from . import search_cpu


class Extent(NamedTuple):
    """Which pixels belong to the band."""

    radii: list[int]  # those with both sides in a box around them,
    uncertainty: float  # and those with a lower |φ|,
    allowed: Tensor | None  # unless they are ruled out here; it broadcasts to φ


class Band(NamedTuple):
    """P pixels of an ``(N, 1, *S)`` φ. Their values are ``(F, P)``."""

    pixels: Tensor  # rising places in the flat φ
    numbers: Tensor  # on φ's grid, each pixel's number in the list; from 1, and 0 off it
    coordinates: Tensor | None = None  # (1 + len(S), P): the level set, and the place in it
    member: Tensor | None = None  # in a list with spare entries, 0 for those and else 1
    overflowed: Tensor | None = None  # whether a list of fixed length was too short
    near: Tensor | None = None  # where ``numbers`` is not 0, if that is at hand

    def values(self, field: Tensor) -> Tensor:
        """``(P,)`` of a field that broadcasts to φ."""
        return field.expand(self.numbers.shape).reshape(-1).index_select(0, self.pixels)

    def field(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """``(P,)`` values on φ's grid, with ``fill`` off the band."""
        if self.member is not None:
            return read(F.pad(values, (1, 0), value=fill), self.numbers)
        empty = values.new_full((self.numbers.numel(),), fill)
        return empty.index_copy_(0, self.pixels, values).view(self.numbers.shape)

    def where(self, on: Tensor, off: Tensor) -> Tensor:
        return torch.where(self.numbers > 0 if self.near is None else self.near, on, off)

    def located(self) -> Tensor:
        """The ``coordinates``, worked out if the list came without them."""
        if self.coordinates is not None:
            return self.coordinates
        sizes = [len(self.numbers), *self.numbers.shape[2:]]
        lengths, steps = (literal([[k] for k in x], self.pixels) for x in (sizes, strides(sizes)))
        return self.pixels.div(steps, rounding_mode="trunc").fmod(lengths)


def read(field: Tensor, places: Tensor) -> Tensor:
    """The values of a field at places in its flat form."""
    return field.flatten().index_select(0, places.flatten()).view(places.shape)


def strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def sides_of(phi: Tensor) -> Tensor:
    """Two channels: one is positive inside, and the other outside, which includes 0."""
    signs, floors = literal([[1, -1], [0, 1e-30]], phi).view(2, 2, *[1] * (phi.ndim - 2)).unbind()
    return torch.addcmul(floors, phi.detach(), signs)


def has_both_sides(phi: Tensor, radii: Sequence[int], mode: Mode) -> Tensor:
    """Within a box around each pixel."""
    sides = sides_of(phi)
    if mode.readable:  # pooling is slow on a CPU
        sides = stencils.dilate(sides > 0, radii)
    elif phi.ndim == 4:  # in one launch; a cube is too large for that
        sides = F.max_pool2d(sides, [2 * x + 1 for x in radii], 1, list(radii))
    else:
        for axis, radius in enumerate(radii):
            along = [radius * (other == axis) for other in range(3)]
            sides = F.max_pool3d(sides, [2 * x + 1 for x in along], 1, along)
    return sides.amin(1, keepdim=True) > 0


def _near_contour(phi: Tensor, extent: Extent, mode: Mode) -> Tensor:
    phi = phi.detach()
    search: Any = partial(has_both_sides, mode=mode)
    if mode.suits_triton():
        from . import sides_gpu

        search = checked("the band's search", sides_gpu.has_both_sides, search, mode)
    near = search(phi, extent.radii)
    if extent.uncertainty:
        near = near | (phi.abs() < extent.uncertainty)
    return near if extent.allowed is None else near & extent.allowed


def _places_of(flat: Tensor, mode: Mode) -> Tensor:
    if not mode.compiled:
        return flat.nonzero().squeeze(1)
    # With two spare entries, no length is a special case for a compiler or a runtime.
    pixels = F.pad(flat, (0, 2), value=True).nonzero().squeeze(1)
    torch._check(pixels.shape[0] >= 2)
    return pixels.clamp(max=flat.shape[0] - 1)


def find_band(phi: Tensor, extent: Extent, mode: Mode, capacity: int | None = None) -> Band:
    """The list has ``capacity`` entries, or else is as long as the band."""
    if capacity is None and mode.suits_numba(phi.detach()):
        return Band(*search_cpu.list_band(phi.detach(), *extent))
    near = _near_contour(phi, extent, mode)
    flat, member, overflowed = near.flatten(), None, None
    if capacity is not None and surely(capacity >= flat.shape[0]):
        pixels, member = torch.arange(flat.shape[0], device=near.device), flat
        numbers = torch.arange(1, flat.shape[0] + 1, dtype=torch.int32, device=near.device) * flat
    else:
        counts = flat.cumsum(0, dtype=torch.int32)
        numbers = counts * flat
        if capacity is not None:
            numbers, overflowed = numbers * (numbers <= capacity), counts[-1] > capacity
            listed = torch.arange(flat.shape[0], device=near.device) * (numbers > 0)
            pixels = listed.new_zeros(capacity + 1).scatter(0, numbers.long(), listed)[1:]
        else:
            pixels = _places_of(flat, mode)
        if capacity is not None or mode.compiled:
            member = torch.arange(pixels.shape[0], device=near.device) < counts[-1]
    return Band(pixels, numbers.view(near.shape), None, member, overflowed, near)
