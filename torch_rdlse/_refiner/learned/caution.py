"""The size below which a change in φ is mostly taken back, from ``caution`` and the logits' scale.

Small changes are as often wrong as right, and two kinds of larger ones are wrong more often than
the network expects. One takes away from an object, whose parts need not look alike. The other
overrules logits at full resolution, whose own network has seen the same edges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .constants import Design
from .local_scale import enlarged
from .scale import LogitScale


class Thresholds(NamedTuple):
    shrinking: float
    growing: float
    factor: Tensor | None  # (M, 1, *S), on both


def thresholds_of(caution: float, classes: int, scale: LogitScale, design: Design) -> Thresholds:
    """Among competing ``classes``, one grows where another shrinks, so there they are equal."""
    size, ratio = caution * design.caution_factor, design.caution_ratio if classes == 1 else 1.0
    if scale.sides is None:
        return Thresholds(size * ratio, size / ratio, None)
    bent_share = torch.pow(0.5, scale.logs[:, 2:3])  # 1 at full resolution, and 1/4 at stride 8
    factor = enlarged(1 + bent_share, scale.sides, scale.unit.shape[2:])
    return Thresholds(size * ratio, size / ratio, factor)
