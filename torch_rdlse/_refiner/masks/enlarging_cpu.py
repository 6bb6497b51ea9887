"""``enlarging.decide`` of ``enlarging.enlarge`` as one CPU kernel, a plane of pixels at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.kernels import f32, helper, kernel

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]  # each pixel's four blocks, their weights, its own
_ONE_PIXEL: Axis = np.zeros((1, 4), int), np.eye(1, 4, dtype=f32), np.zeros(1, int)


@helper
def _blend(out: Any, rows: Any, blocks: Any, weights: Any) -> None:
    a, b, c, d = rows[blocks[0]], rows[blocks[1]], rows[blocks[2]], rows[blocks[3]]
    p, q, r, s = weights[0], weights[1], weights[2], weights[3]
    for j in range(len(out)):
        out[j] = p * a[j] + q * b[j] + r * c[j] + s * d[j]


@kernel
def _decide(
    phi: Any,
    owners: Any,
    blocks: Any,
    weights: Any,
    nearest: Any,
    along_rows: Any,
    ranks: Any,
    margin: Any,
    lowest: int,
    end: int,
) -> None:
    """``blocks``, ``weights`` and ``nearest`` hold the planes, and then the rows."""
    (classes, depth, height, columns), (planes, rows, _) = phi.shape, ranks.shape
    plane, winner = np.empty((classes, height, columns), f32), np.empty(columns, np.int32)
    score, first, second = np.empty(columns, f32), np.empty(columns, f32), np.empty(columns, f32)
    alone = classes == 1  # it then competes with zero, which is class 0
    for z in range(lowest, end):
        for k in range(classes):
            _blend(plane[k].reshape(-1), phi[k].reshape(depth, -1), blocks[z], weights[z])
        for y in range(rows):
            first[:], second[:], winner[:] = 0 if alone else -1e30, -1e30, 0
            for k in range(classes):
                _blend(score, plane[k], blocks[planes + y], weights[planes + y])
                number = np.int32(k + alone)
                for x in range(columns):
                    own, best = score[x], first[x]
                    winner[x] = max(winner[x], number * np.int32(own > best))
                    second[x] = max(second[x], min(own, best))
                    first[x] = max(own, best)
            near = owners[:, nearest[z], nearest[planes + y]]
            for x in range(columns):
                ranks[z, y, x] = near[np.uint32(winner[x]), np.uint64(along_rows[x])]
                margin[z, y, x] = (first[x] - second[x]) * f32(1 if alone else 0.5)


def decide(
    phi: Tensor, owners: np.ndarray, axes: list[Axis], along_rows: np.ndarray
) -> tuple[np.ndarray, Tensor]:
    """From K level sets whose rows are enlarged already, and the ranks that the classes stand for.

    ``along_rows`` is the block under each pixel of a row.
    """
    shape = (*(len(axis[0]) for axis in axes), len(along_rows))
    if len(axes) == 1:
        phi, owners, axes = phi[:, :, None], owners[:, :, None], [*axes, _ONE_PIXEL]
    ranks = np.empty((shape[0], len(axes[1][0]), shape[-1]), np.int32)
    margin, tables = np.empty(ranks.shape, f32), map(np.concatenate, zip(*axes, strict=True))
    owners = owners.astype(np.int32, copy=False)
    _decide.run(len(ranks), phi, owners, *tables, along_rows, ranks, margin)
    return ranks.reshape(shape), torch.from_numpy(margin).view(shape)
