"""From a tile's blocks to its level sets, and on to the scores that a refiner is given."""

import math

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import uploaded
from ..._runtime.mode import Mode, mode_of
from .blocks import BlockedLabels, blocks_of
from .constants import MASKS
from .enlarging import enlarge
from .staircase import limited_distance, smooth_level_sets
from .tiles import Tile


def scores_of_mask(
    labels: np.ndarray, shape: tuple[int, ...], spacing: tuple[float, ...], reach: float
) -> tuple[Tensor, np.ndarray]:
    """For training: ``(1, K, *shape)`` with a plane for each label, and their values."""
    spacing = _checks.relative_spacing(spacing, len(shape))
    blocked, whole = blocks_of(labels, None, shape, spacing), tuple(map(slice, [0] * 3, shape))
    places = [x.at(np.arange(size)) for x, size in zip(blocked.blocks, shape, strict=True)]
    ranks = np.arange(1, len(blocked.names) + 1).reshape(-1, *[1] * len(shape))
    tile = Tile(whole, whole, places, blocked.ranks, ranks)
    phi, own = level_sets(tile, blocked, spacing, reach, mode_of(torch.empty(0, device="cpu")))
    return as_scores(phi, own), blocked.names


def as_scores(phi: Tensor, reach: float) -> Tensor:
    """In place, with ramps as wide as ``reach`` in the unit of φ, or else as 1."""
    return phi.div_(max(reach, 1.0)).tanh_()


def level_sets(
    tile: Tile,
    blocked: BlockedLabels,
    pixel_spacing: tuple[float, ...],
    pixels: float,
    mode: Mode,
    *,
    is_limit: bool = False,
) -> tuple[Tensor, float]:
    """On the pixels of a tile's window; and a reach of so many ``pixels`` in their unit."""
    sides = [x.size * h for x, h in zip(blocked.blocks, pixel_spacing, strict=True)]
    spacing, reach = blocked.spacing, pixels / min(sides)
    depth = MASKS.ramp * reach + 1 if pixels > 1 or is_limit else 0.0
    if blocked.longest > 1:
        return enlarge(smoothed(tile, spacing, mode, depth), tile.places), reach / _width(spacing)
    inside = uploaded(_insides(tile), mode.device)
    if depth:
        return enlarge(limited_distance(inside, list(spacing), depth), tile.places), reach
    # With no reach, ramps would only make small objects look unsure. These saturate.
    return enlarge(20.0 * inside - 10, tile.places), reach


def _width(spacing: tuple[float, ...]) -> float:
    """That of an average block."""
    return math.prod(spacing) ** (1 / len(spacing))


def _insides(tile: Tile) -> np.ndarray:
    """``(K, 1, *blocks)`` masks, or that of the second of two classes."""
    insides = (tile.owners == tile.ranks)[:, None]
    return insides[1:] if len(insides) == 2 else insides


def smoothed(tile: Tile, spacing: tuple[float, ...], mode: Mode, depth: float = 0.0) -> Tensor:
    """Their level sets."""
    inside = torch.from_numpy(_insides(tile))
    inside = inside if inside.numel() <= MASKS.host_blocks else uploaded(inside, mode.device)
    phi = smooth_level_sets(inside, spacing, mode, depth)
    phi.div_(_width(spacing))
    return uploaded(phi, mode.device)
