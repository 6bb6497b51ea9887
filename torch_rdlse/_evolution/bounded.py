"""The parametrisation that holds a learned value in its range."""

import math

import torch
from torch import Tensor


def bounded(raw: Tensor, start: float, lower: float, upper: float) -> Tensor:
    """A value in (lower, upper) that equals ``start`` where ``raw`` is 0.

    Weight decay therefore draws it back to its start. A start on the bound is moved just inside,
    where it has a gradient.
    """
    share = min(max((start - lower) / (upper - lower), 1e-4), 1 - 1e-4)
    rise = (upper - lower) * torch.sigmoid(raw + math.log(share / (1 - share)))
    return lower + rise if lower else rise


def bounded_weight(raw: Tensor, start: float, *, signed: bool) -> Tensor:
    """A weight that can reach eight times its start, and at least 1."""
    upper = max(8 * abs(start), 1.0)
    return bounded(raw, start, -upper if signed else 0.0, upper)
