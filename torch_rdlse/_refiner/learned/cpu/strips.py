"""The logit scale and the pyramid of a large image, from torch's operators on a strip at a time.

Each temporary of a whole image would be new memory from the system, which costs more to fault in
than the arithmetic does, and together they would be most of the peak.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...._imaging.scaling import Scaling
from ...._margins import Ranking
from ...._runtime.memory import empty
from .. import levels
from .. import scale as whole
from ..constants import LEARNED
from ..levels import Level, coarser_level, fields_of
from .grids import energy_of

_HALO = 2  # planes: what the texture and the second differences read
Box = tuple[slice, slice, slice]  # samples, all channels, and planes


def boxes(like: Tensor, samples: range, planes: range) -> Iterator[Box]:
    """Strips of a part of a ``(B, C, *S)`` tensor. They have an even number of planes."""
    thickness = max(LEARNED.strip_pixels // like.shape[3:].numel() // 2 * 2, 8 * _HALO)
    count = max(thickness // len(planes), 1)
    for sample in samples[::count]:
        for plane in planes[::thickness]:
            some = slice(sample, min(sample + count, samples.stop))
            yield some, slice(None), slice(plane, min(plane + thickness, planes.stop))


def _all_boxes(like: Tensor) -> list[Box]:
    return list(boxes(like, range(len(like)), range(like.shape[2])))


def _cut(value: Any, box: Box) -> Any:
    if isinstance(value, Scaling):
        return Scaling(*(x[box] for x in value))
    return value[box] if isinstance(value, Tensor) and value.ndim > 3 else value


def logit_scale(
    ranking: Ranking, valid: Tensor | None, spacing: tuple[float, ...]
) -> whole.LogitScale:
    strips = _all_boxes(ranking.first)
    if len(strips) == 1:
        return whole.logit_scale(ranking, valid, spacing)

    def summed(rows: int, sums_of: Callable[..., Tensor]) -> Tensor:
        sums = ranking.first.new_zeros(rows, len(ranking.first), *[1] * (len(spacing) + 1))
        for samples, channels, planes in strips:
            box = samples, channels, slice(planes.start, planes.stop + _HALO)
            part = Ranking(*(_cut(x, box) for x in ranking))
            counted = torch.ones_like(part.first, dtype=torch.bool) if valid is None else valid[box]
            own = counted.clone()
            own[:, :, planes.stop - planes.start :] = False
            sums[:, samples] += sums_of(part, samples, counted, spacing, own)
        return sums

    slope = whole.slope_of(summed(2, lambda part, _, *rest: whole.crossing_sums(part, *rest)))
    sums = summed(4, lambda part, samples, *rest: whole.margin_sums(part, slope[samples], *rest))
    return whole.from_sums(slope, sums)


def fields_in(level: Level, box: Box) -> Tensor:
    """``fields_of`` a level, within a box."""
    if level.fields is not None:
        return level.fields[box]
    samples, channels, planes = box
    first = max(planes.start - _HALO, 0)
    wider = samples, channels, slice(first, planes.stop + _HALO)
    fields = fields_of(Level(*(_cut(x, wider) for x in level)), energy_of)
    return fields[:, :, planes.start - first : planes.stop - first]


def pyramid_of(level: Level, coarser: int) -> list[Level]:
    """A level that is more than one strip keeps no fields."""
    strips = _all_boxes(level.image)
    if len(strips) == 1:
        return levels.pyramid_of(level, coarser, energy_of)
    if coarser == 0:
        return [level]
    joined = None
    for box in strips:
        part = coarser_level(Level(*(_cut(x, box) for x in level)), fields_in(level, box))
        factor = 1 + (0 in part.halved)
        if joined is None:
            shape = -(-level.image.shape[2] // factor), *part.image.shape[3:]
            image, valid = (empty(len(level.image), n, *shape) for n in (part.image.shape[1], 1))
            joined = part._replace(image=image, valid=None if part.valid is None else valid)
        halved = *box[:2], slice(box[2].start // factor, -(-box[2].stop // factor))
        joined.image[halved] = part.image
        if joined.valid is not None and part.valid is not None:
            joined.valid[halved] = part.valid
    assert joined is not None
    return [level, *pyramid_of(joined, coarser - 1)]
