"""RD-LSE on a fixed band, under forces that are given for each of its pixels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.memory import empty
from ..._runtime.mode import Mode
from ..equation import Equation
from .boxes import Box, whole_box
from .constants import BAND
from .front import Front
from .listed import advance_listed
from .pixels import Band, strides

_REACH = 3  # pixels a step: two for the curvature, and one for the diffusion


class BandTerms(NamedTuple):
    """Those of a ``GivenForce``, each ``(P,)``.

    ``mu`` must keep within the cap on the curvature term, which the listed step leaves out.
    """

    force: Tensor
    mu: Tensor
    edge: Tensor

    def on_grid(self, band: Band) -> dict[str, Tensor]:
        """As fields, by their names in ``Equation.problem``."""
        return {name: band.field(getattr(self, name), fill) for name, fill in _OFF_BAND.items()}


_OFF_BAND = {"force": 0.0, "mu": 0.0, "edge": 1.0}  # so φ only diffuses there


def evolve_band(
    equation: Equation,
    phi: Tensor,
    band: Band,
    terms: BandTerms,
    dt2: Tensor,
    steps: int,
    mode: Mode,
    *,
    front: Front | None = None,
    overwrite: bool = False,
) -> Tensor:
    """φ with the band's pixels after so many steps, and all others as they were.

    The contour moves as a ``front``, if one is given. With ``overwrite``, the result may take
    the memory of ``phi``.
    """
    if mode.backend == "torch":
        assert equation.dt1 is not None
        scheme = equation.scheme_for(phi.ndim - 2)
        moved = advance_listed(phi, band, *terms, equation.dt1, dt2, scheme, steps)
    elif mode.plain(phi, dt2, *terms):
        values = _advance_in_boxes(equation, phi, band, terms, dt2, steps, mode)
        if front is not None:
            front.hold(phi, band.pixels.numpy(), values)
        result = phi if overwrite else phi.clone(memory_format=torch.contiguous_format)
        result.view(-1).numpy()[band.pixels.numpy()] = values
        return result
    else:
        moved = equation.problem(phi, mode, dt2=dt2, **terms.on_grid(band)).advance(phi, steps)
    moved = band.where(moved, phi)
    return moved if front is None else front.advanced(phi, moved, mode)


class _Part(NamedTuple):
    """Some level sets, or a slab of one."""

    box: Box  # in (N, *S)
    places: np.ndarray  # in the flat box, of the band's pixels that it holds
    held: slice  # those, in the band's list
    own: slice  # the ones among them that lie beyond the reach of a cut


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


def _advance_in_boxes(
    equation: Equation,
    phi: Tensor,
    band: Band,
    terms: BandTerms,
    dt2: Tensor,
    steps: int,
    mode: Mode,
) -> np.ndarray:
    """The band's new values, from the CPU's kernels on boxes that each take all the steps."""
    pixels, grid = band.pixels.numpy(), phi[:, 0]
    spans = np.searchsorted(pixels, _spans(grid.shape, _REACH * steps))
    moved = np.empty(len(pixels), np.float32)
    for span in spans[spans[:, 3] > spans[:, 2]]:
        # Off the band there is only diffusion, which carries a wall's effect a pixel a step.
        box, places, held, own = _part(pixels, span, grid.shape, steps + 1)
        start = grid.numpy()[box]
        fields = empty(1 + len(terms), len(start), 1, *start.shape[1:])
        first, *others = fields.numpy()
        first[:, 0] = start
        for field, values, fill in zip(others, terms, _OFF_BAND.values(), strict=True):
            field[:] = fill
            field.reshape(-1)[places] = values.numpy()[held]
        inner, *inputs = fields.unbind()
        named = dict(zip(_OFF_BAND, inputs, strict=True))
        inner = equation.problem(inner, mode, dt2=dt2, **named).advance(inner, steps)
        moved[own] = inner.numpy().take(places[own.start - held.start : own.stop - held.start])
    return moved
