"""RD-LSE on a fixed band by the CPU's kernels, on boxes around it that each take all the steps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._runtime.memory import copied, empty
from ..._runtime.mode import Mode
from ..equation import Equation
from .boxes import Box, whole_box
from .constants import BAND
from .front import Front
from .pixels import strides

OFF_BAND = {"force": 0.0, "mu": 0.0, "edge": 1.0}  # so φ only diffuses there
_REACH = 3  # pixels a step: two for the curvature, and one for the diffusion


class _Part(NamedTuple):
    """Some level sets, or a slab of one."""

    box: Box  # in (N, *S)
    places: np.ndarray  # in the flat box, of the band's pixels that it holds
    held: slice  # those, in the band's list
    own: slice  # the ones among them that lie beyond the reach of a cut

    @property
    def own_places(self) -> np.ndarray:
        return self.places[self.own.start - self.held.start : self.own.stop - self.held.start]


def _spans(shape: torch.Size, halo: int) -> np.ndarray:
    """For each part, in flat places: the first that it holds, its end, and those of its own."""
    count, depth, area = shape[0], shape[1], shape[2:].numel()
    if depth * area <= BAND.slab_pixels:
        size = max(BAND.joined_pixels // (depth * area), 1)
        planes = depth * (np.arange(0, count, size)[:, None] + [0, size, 0, size])
    else:
        size = max(BAND.slab_pixels // area, 8 * halo)
        slabs = np.arange(0, depth, size)[:, None] + [-halo, size + halo, 0, size]
        planes = (depth * np.arange(count)[:, None, None] + slabs.clip(0, depth)).reshape(-1, 4)
    return planes * area


def _part(pixels: np.ndarray, span: np.ndarray, shape: torch.Size, margin: int) -> _Part:
    rest, box, places = pixels[span[0] : span[1]], [], np.int64(0)
    held, own = slice(*span[:2]), slice(*span[2:])
    if shape.numel() < BAND.joined_pixels:  # finding a box would take longer than it saves
        return _Part(whole_box(shape), rest, held, own)
    for axis, (size, stride) in enumerate(zip(shape, strides(shape), strict=True)):
        along = rest // stride
        rest, room = rest - along * stride, margin if axis else 0
        box.append(slice(max(along.min() - room, 0), min(along.max() + room + 1, size)))
        places = places * (box[-1].stop - box[-1].start) + (along - box[-1].start)
    return _Part(tuple(box), np.asarray(places), held, own)


class Setup(NamedTuple):
    equation: Equation
    pixels: np.ndarray  # the band's
    steps: int
    mode: Mode
    front: Front | None

    def parts(self, phi: Tensor) -> Iterator[_Part]:
        shape = phi[:, 0].shape
        spans = np.searchsorted(self.pixels, _spans(shape, _REACH * self.steps))
        # Off the band there is only diffusion, which carries a wall's effect a pixel a step.
        for span in spans[spans[:, 3] > spans[:, 2]]:
            yield _part(self.pixels, span, shape, self.steps + 1)

    def advance(self, dt2: Tensor, phi: Tensor, *terms: Tensor) -> Tensor:
        named = dict(zip(OFF_BAND, terms, strict=True))
        return self.equation.problem(phi, self.mode, dt2=dt2, **named).advance(phi, self.steps)


def _fields_in(part: _Part, phi: Tensor, terms: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """φ and the terms."""
    start = phi.detach()[:, 0].numpy()[part.box]
    fields = empty(1 + len(terms), len(start), 1, *start.shape[1:])
    first, *others = fields.numpy()
    first[:, 0] = start
    for field, values, fill in zip(others, terms, OFF_BAND.values(), strict=True):
        field[:] = fill
        field.reshape(-1)[part.places] = values.detach().numpy()[part.held]
    return fields.unbind()


def advanced(
    setup: Setup, phi: Tensor, dt2: Tensor, terms: Sequence[Tensor], result: Tensor
) -> tuple[Tensor, np.ndarray]:
    """The ``result`` with the band's new values, and which of those the front has held back."""
    moved = np.empty(len(setup.pixels), np.float32)
    for part in setup.parts(phi):
        inner = setup.advance(dt2.detach(), *_fields_in(part, phi, terms))
        moved[part.own] = inner.numpy().take(part.own_places)
    free = moved.copy()
    if setup.front is not None:
        setup.front.hold(phi, setup.pixels, moved)
    result.view(-1).numpy()[setup.pixels] = moved
    return result, moved != free


class Advance(torch.autograd.Function):
    """The backward pass takes the steps again, a box at a time, so that no state is kept."""

    @staticmethod
    def forward(ctx: Any, setup: Setup, phi: Tensor, dt2: Tensor, *terms: Tensor) -> Tensor:
        result, held = advanced(setup, phi, dt2, terms, copied(phi))
        ctx.setup = setup
        ctx.save_for_backward(torch.from_numpy(held), phi, dt2, *terms)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        setup, (held, phi, dt2, *terms), of_phi = ctx.setup, ctx.saved_tensors, copied(grad)
        flat, of_dt2 = of_phi.view(-1).numpy(), torch.zeros_like(dt2)
        of_moved, of_terms = (
            flat[setup.pixels] * ~held.numpy(),
            [torch.zeros_like(x) for x in terms],
        )
        flat[setup.pixels] -= of_moved
        for part in setup.parts(phi):
            leaves = [x.detach().requires_grad_() for x in (dt2, *_fields_in(part, phi, terms))]
            with torch.enable_grad():
                inner = setup.advance(*leaves)
            of_inner = torch.zeros_like(inner)
            of_inner.view(-1).numpy()[part.own_places] = of_moved[part.own]
            of_step, of_start, *of_fields = torch.autograd.grad(inner, leaves, of_inner)
            of_dt2 += of_step
            of_phi[:, 0][part.box] += of_start[:, 0]
            for total, field in zip(of_terms, of_fields, strict=True):
                total.numpy()[part.held] += field.numpy().take(part.places)
        return None, of_phi, of_dt2, *of_terms
