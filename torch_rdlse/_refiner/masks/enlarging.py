"""From the level sets on a tile's blocks to each pixel's label, and its winning margin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import uploaded
from ..._labels import sampled
from ..._margins import Ranking, TopTwo, labels_of
from ..._runtime.mode import Mode
from . import enlarging_cpu
from .tiles import Tile


def _cubic(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The four blocks that Catmull-Rom interpolation reads at each place, and their weights."""
    blocks = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    x = np.abs(places[:, None] - blocks)
    weights = np.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return blocks.clip(0, count - 1), weights.astype(np.float32)


def _mix(field: Tensor, dim: int, weights: Tensor) -> Tensor:
    """Along one dimension, the sums with ``(old size, new size)`` weights."""
    if dim == field.ndim - 1:
        return field @ weights
    return (weights.T @ field.flatten(dim + 1)).unflatten(-1, field.shape[dim + 1 :])


def _interpolated(phi: Tensor, dim: int, places: np.ndarray) -> Tensor:
    if np.array_equal(places, np.arange(places[0].round(), places[-1].round() + 1)):
        return phi.narrow(dim, int(places[0]), len(places))
    blocks, taps = _cubic(places, phi.shape[dim])
    weights = np.zeros((phi.shape[dim], len(places)), np.float32)
    np.add.at(weights, (blocks, np.arange(len(places))[:, None]), taps)
    return _mix(phi, dim, uploaded(weights, phi.device).to(phi.dtype))


def enlarge(phi: Tensor, places: Sequence[np.ndarray]) -> Tensor:
    """``(1, K, *S)`` scores of ``(K, 1, *blocks)`` level sets, at these places along each axis."""
    for dim, wanted in reversed(list(enumerate(places, 2))):
        phi = _interpolated(phi, dim, wanted)
    return phi.transpose(0, 1)


def _nearest(places: np.ndarray, count: int) -> np.ndarray:
    return np.floor(places + 0.5).astype(int).clip(0, count - 1)


def _owners(tile: Tile) -> np.ndarray:
    """Of two classes or more. Where a class has no label near, its win leaves the block's own."""
    owners = np.where(tile.owners > 0, tile.owners, tile.ranks)
    return owners if len(owners) > 1 else owners.repeat(2, 0)


def _margin_and_winner(scores: Tensor) -> tuple[Tensor, Tensor]:
    """On the host."""
    if scores.device.type == "cpu":
        return TopTwo(list(scores.split(1, 1))).winning_margin()[0, 0], labels_of(scores)[
            0, 0
        ].long()
    ranking = Ranking.of(scores)
    margin, winner = torch.cat([ranking.winning_margin(), ranking.labels()])[:, 0].cpu()
    return margin, winner.long()


def decide(tile: Tile, scores: Tensor) -> tuple[np.ndarray, Tensor]:
    """The winning rank at each pixel of the core, and its margin, from the window's scores."""
    core: Any = [
        slice(x.start - window.start, x.stop - window.start)
        for x, window in zip(tile.core, tile.window, strict=True)
    ]
    scores, shape = scores[:, :, *core], tile.ranks.shape
    margin, winner = _margin_and_winner(scores)
    under = [_nearest(x[part], n) for x, part, n in zip(tile.places, core, shape, strict=True)]
    blocks = sampled(np.arange(tile.ranks.size).reshape(shape), under)
    return _owners(tile).take(winner.numpy() * tile.ranks.size + blocks), margin / min(
        scores.shape[1], 2
    )


def enlarge_and_decide(tile: Tile, phi: Tensor, mode: Mode) -> tuple[np.ndarray, Tensor]:
    """For a tile with no margin. The kernel needs no field of scores for each class."""
    if not mode.suits_numba(phi):
        return decide(tile, enlarge(phi, tile.places))
    *axes, last = zip(tile.places, tile.ranks.shape, strict=True)
    rows = _interpolated(phi, phi.ndim - 1, last[0])[:, 0]
    taps = [(*_cubic(*axis), _nearest(*axis)) for axis in axes]
    return enlarging_cpu.decide(rows, _owners(tile), taps, _nearest(*last))
