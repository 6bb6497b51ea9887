"""The end of a front's motion: small parts that it has cut off dissolve into what surrounds them.

A *crumb* is a part of one label, connected across faces, that is small or wholly new, and holds
none of the start's peaks. Every part of the start has a peak, so a small object that was there
stays. A hole is a crumb of the outside. On a plateau, as of a hard mask or of rounded logits, a
pixel is a peak only if the front has not cut it from a neighbour that is as high.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation import stencils
from .._runtime.fallback import checked
from .._runtime.kernels import helper, kernel
from .._runtime.literals import literal
from .._runtime.memory import planes
from .._runtime.mode import Mode
from .band.pixels import read
from .onnx import repeated

_SMALL = 64  # pixels
_STEPS = 25  # no pixel of a crumb is further from its first one, within the crumb
_ROUNDING = 1e-6  # margins whose ratio is this near to 1 are as high
_FACES = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (1, 0, 0), (0, 1, 0), (0, 0, 1)])


def without_crumbs(
    labels: Tensor,
    start: Tensor,
    margin: Tensor,
    fixed: Tensor | None,
    mode: Mode,
    weak: Tensor | None = None,
) -> Tensor:
    """``(M, 1, *S)`` int32 labels, in which a crumb has the highest label that stays beside it.

    The ``start`` has labels too, which won by a ``margin``. No crumb holds a ``fixed`` pixel.
    A part of label 0 is a crumb whatever its peaks, if it has no more pixels than ``weak``
    says at its first one.
    """
    margin = margin.detach()
    if mode.suits_numba(margin):
        held = np.empty((0, 0, 0, 0), bool) if fixed is None else planes(fixed)
        sizes = np.empty((0, 0, 0, 0), np.float32) if weak is None else planes(weak)
        fields, result = map(planes, (labels, start, margin)), planes(labels).copy()
        _dissolve.run(len(labels), *fields, held, sizes, result)
        return torch.from_numpy(result).view(labels.shape)
    places = torch.arange(labels.numel(), dtype=torch.int32, device=labels.device)
    around = stencils.adjacent(places.view(1, -1, *labels.shape[2:]), centre=True)[0]
    around = around.transpose(0, 1).flatten(1)
    others, starts, margins = (read(x, around) for x in (labels, start, margin))
    joined, own = others == others[0], margins[0]
    peak = (
        (margins < torch.addcmul(own, own, joined, value=_ROUNDING)) | (starts != starts[0])
    ).all(0)
    # Each pixel learns the first place of its part. Where neighbours still differ, that is too far.
    linked = torch.where(joined, around, places)
    search: Any = first_places
    if mode.suits_triton():
        from . import crumbs_gpu

        search = checked("the crumbs' search", crumbs_gpu.first_places, search, mode)
    firsts = search(places.view(labels.shape), linked, _STEPS)
    parts = firsts.long()

    def highest_in_its_part(values: Tensor) -> Tensor:
        return read(values.scatter_reduce(0, parts, values, "amax"), firsts)

    size = read(
        torch.zeros_like(places).scatter_add(0, parts, literal(1, places).expand_as(parts)), firsts
    )
    kept = (others[0] == starts[0]) & (peak | (size > _SMALL))
    if weak is not None:
        kept = kept & (size > read(weak * (labels == 0), firsts))
    kept = kept | (read(firsts, linked) != firsts).any(0)
    kept = highest_in_its_part((kept if fixed is None else kept | fixed.flatten()).int()) > 0
    heirs = highest_in_its_part(torch.where(read(kept, around), others, -1).amax(0))
    return torch.where(kept | (heirs < 0), others[0], heirs).view(labels.shape)


def first_places(places: Tensor, linked: Tensor, steps: int) -> Tensor:
    """The lowest of the ``places`` within so many links. A pixel's first is to itself."""
    return repeated(lambda x, links: read(x, links).amin(0), places.flatten(), [linked], steps)


@helper
def _gather(
    labels: Any, start: Any, margin: Any, fixed: Any, part: Any, seen: Any, weak: float
) -> Any:
    """Fill the ``part`` from its first row, of a pixel's place and its steps from the first one.

    Returns whether it is a crumb, and how many pixels were ``seen`` until that was known.
    """
    first, (depth, height, width) = (part[0, 0], part[0, 1], part[0, 2]), labels.shape
    label, count, done, old, kept = labels[first], 1, 0, False, False
    seen[first] = True
    while done < count:
        z, y, x, steps = part[done, 0], part[done, 1], part[done, 2], part[done, 3]
        if steps > _STEPS or (z, y, x) < first or (fixed.size and fixed[z, y, x]):
            return False, count
        peak, done = start[z, y, x] == label, done + 1
        old |= peak
        for face in range(6):
            k, j, i = z + _FACES[face, 0], y + _FACES[face, 1], x + _FACES[face, 2]
            if not (0 <= k < depth and 0 <= j < height and 0 <= i < width):
                continue
            joined, own = labels[k, j, i] == label, margin[z, y, x]
            peak &= start[k, j, i] != label or margin[k, j, i] < own + own * joined * _ROUNDING
            if joined and not seen[k, j, i]:
                part[count, 0], part[count, 1], part[count, 2], part[count, 3] = k, j, i, steps + 1
                seen[k, j, i], count = True, count + 1
        kept |= peak or (old and count > _SMALL)
        if kept and count > weak:
            return False, count
    return True, count


@helper
def _crumbs(labels: Any, start: Any, margin: Any, fixed: Any, weak: Any, marks: Any) -> Any:
    """The pixels of each. They are marked, and no others."""
    part, found = np.empty((min((2 * _STEPS + 3) ** 3, labels.size), 4), np.int64), []
    for z, y in np.ndindex(labels.shape[:2]):
        line, behind, above = labels[z, y], labels[max(z - 1, 0), y], labels[z, max(y - 1, 0)]
        for x in range(len(line)):
            label = line[x]
            if (x and line[x - 1] == label) or (z and behind[x] == label):
                continue
            if (y and above[x] == label) or marks[z, y, x]:
                continue
            part[0, 0], part[0, 1], part[0, 2], part[0, 3] = z, y, x, 0
            most = weak[z, y, x] if weak.size and label == 0 else 0.0
            is_crumb, count = _gather(labels, start, margin, fixed, part, marks, most)
            for k in range(count):
                marks[part[k, 0], part[k, 1], part[k, 2]] = is_crumb
            if is_crumb:
                found.append(part[:count].copy())
    return found


@kernel
def _dissolve(
    labels: Any, start: Any, margin: Any, fixed: Any, weak: Any, result: Any, lo: int, hi: int
) -> None:
    _, depth, height, width = labels.shape
    for n in range(lo, hi):
        held = fixed[n] if len(fixed) else np.empty((0, 0, 0), np.bool_)
        sizes = weak[n] if len(weak) else np.empty((0, 0, 0), np.float32)
        marks = np.zeros(labels.shape[1:], np.bool_)
        for crumb in _crumbs(labels[n], start[n], margin[n], held, sizes, marks):
            heir = -1
            for z, y, x, _ in crumb:
                for face in range(6):
                    k, j, i = z + _FACES[face, 0], y + _FACES[face, 1], x + _FACES[face, 2]
                    if 0 <= k < depth and 0 <= j < height and 0 <= i < width and not marks[k, j, i]:
                        heir = max(heir, labels[n, k, j, i])
            for z, y, x, _ in crumb[: len(crumb) * (heir >= 0)]:
                result[n, z, y, x] = heir
