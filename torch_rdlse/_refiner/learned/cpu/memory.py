"""Tensors as the kernels see them."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...._fused.cpu.engine import NumbaEngine
from ...kernels import run

_Value = TypeVar("_Value")
sweep = functools.partial(run, serial_below=2**20)  # for kernels that do little with each number


def empty(*shape: int) -> Tensor:
    """Floats that are aligned for ``Lanes``, in huge pages if they are many."""
    return NumbaEngine.empty(shape, torch.empty(0, dtype=torch.float32, device="cpu"))


def three(values: Sequence[_Value], filler: _Value) -> tuple[_Value, ...]:
    """One value an axis, as one each for the planes, the rows and the width."""
    return tuple(values) if len(values) == 3 else (values[0], filler, values[1])


def planes(field: Tensor) -> np.ndarray:
    """``(N, 1, *S)`` as ``(N, planes, rows, width)``."""
    return field.detach().contiguous().numpy().reshape(len(field), *three(field.shape[2:], 1))


def factors(axes: Sequence[int], ndim: int) -> np.ndarray:
    """2 for the axes that are halved, and else 1."""
    return np.array(three([1 + (axis in axes) for axis in range(ndim)], 1))
