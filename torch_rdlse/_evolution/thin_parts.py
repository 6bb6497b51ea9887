"""A front does not cut through a line or a sheet that the start is sure of.

Such a part is too thin to have a high margin, so it is judged by its surroundings. A pixel is
*thin* if its label runs for at most three pixels along some axis, and *sure* if its margin is about
as high as that of the other labels beside it. It is held, with the pixels beside it, if several of
the thin pixels around are sure and hardly any are not. That rules out corners, and noise.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._equation import stencils
from .._runtime.kernels import helper, kernel
from .._runtime.memory import planes, three, unravel
from .._runtime.mode import Mode

_RUN = 3  # pixels; it is also the radius of the box in which they vote
_SURE = 0.8  # of the other side's margin
_AGAINST, _VOTES = 5, 5  # an unsure pixel outweighs so many sure ones; so many must be left


def with_thin_parts(
    labels: Tensor, start: Tensor, margin: Tensor, axes: tuple[int, ...], mode: Mode
) -> Tensor:
    """``(M, 1, *S)`` labels, with the ``start``'s where it is sure and thin along some ``axes``."""
    margin, ndim = margin.detach(), labels.ndim - 2
    if mode.suits_numba(margin):
        result, along = planes(labels).copy(), three([k in axes for k in range(ndim)], False)
        _hold.sweep(result[..., 0].size, planes(start), planes(margin), np.array(along), result)
        return torch.from_numpy(result).view(labels.shape)
    runs = []
    for axis in axes:
        padded, size = stencils.pad(start, axis, _RUN), start.shape[axis + 2]
        shifts = [_RUN + side * k for side in (-1, 1) for k in range(1, _RUN + 1)]
        runs += [padded.narrow(axis + 2, shift, size) for shift in shifts]
    same = (torch.stack(runs) == start).view(len(axes), 2, _RUN, *start.shape).unbind(2)
    further = torch.stack([same[0], second := same[0] & same[1], second & same[2]]).sum((0, 2))
    thin = further.amin(0) < _RUN
    beside = torch.where(stencils.adjacent(start) != start[:, None], stencils.adjacent(margin), 0)
    sure = margin >= _SURE * beside.amax(2)
    votes, side = torch.where(sure, 1.0, -_AGAINST) * thin, 2 * _RUN + 1
    mean = (F.avg_pool2d if ndim == 2 else F.avg_pool3d)(F.pad(votes, [_RUN] * 2 * ndim), side, 1)
    held = (stencils.dilate_by(votes, 1, mode) > 0) & (mean > (_VOTES - 0.5) / side**ndim)
    return torch.where(held, start, labels)


@helper
def _vote(start: Any, margin: Any, along: Any, z: int, y: int, x: int) -> int:
    (depth, height, width), label = start.shape, start[z, y, x]
    thin, beside = False, np.float32(0)
    for axis in range(3):
        further = 0
        for side in (-1, 1):
            for distance in range(1, _RUN + 1):
                k = min(max(z + side * distance * (axis == 0), 0), depth - 1)
                j = min(max(y + side * distance * (axis == 1), 0), height - 1)
                i = min(max(x + side * distance * (axis == 2), 0), width - 1)
                if start[k, j, i] != label:
                    beside = max(beside, margin[k, j, i]) if distance == 1 else beside
                    break
                further += 1
        thin |= along[axis] and further < _RUN
    return (1 if margin[z, y, x] >= np.float32(_SURE) * beside else -_AGAINST) * thin


@helper
def _votes(start: Any, margin: Any, along: Any, z: int, y: int, x: int, radius: int) -> Any:
    """Their sum in a box, and the highest."""
    (depth, height, width), total, highest = start.shape, 0, 0
    for k in range(max(z - radius, 0), min(z + radius + 1, depth)):
        for j in range(max(y - radius, 0), min(y + radius + 1, height)):
            for i in range(max(x - radius, 0), min(x + radius + 1, width)):
                vote = _vote(start, margin, along, k, j, i)
                total, highest = total + vote, max(highest, vote)
    return total, highest


@helper
def _is_flat(start: Any, z: int, y: int, x: int) -> bool:
    """Whether it has one label within two pixels, so that none beside this one is thin."""
    (depth, height, width), label = start.shape, start[z, y, x]
    for k in range(max(z - 2, 0), min(z + 3, depth)):
        for j in range(max(y - 2, 0), min(y + 3, height)):
            for i in range(max(x - 2, 0), min(x + 3, width)):
                if start[k, j, i] != label:
                    return False
    return True


@kernel
def _hold(start: Any, margin: Any, along: Any, labels: Any, lo: int, hi: int) -> None:
    for line in range(lo, hi):
        n, z, y = unravel(line, start.shape)
        own, margins, before, after = start[n], margin[n], start[n, z, y], labels[n, z, y]
        for x in range(len(after)):
            if after[x] == before[x] or _is_flat(own, z, y, x):
                continue
            beside = _votes(own, margins, along, z, y, x, 1)[1] > 0
            if beside and _votes(own, margins, along, z, y, x, _RUN)[0] >= _VOTES:
                after[x] = before[x]
