"""Tensors as the CPU's kernels see them: every grid is planes × rows × width.

An image has one row to a plane.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .kernels import helper

_Value = TypeVar("_Value")
_ALIGNMENT = 64  # bytes, as in torch's own tensors


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Floats on the CPU that are aligned for vectors, in huge pages if they are many."""
    # NumPy asks for huge pages. Faulting in small ones would take longer than most kernels do.
    size, itemsize = math.prod(shape), dtype.itemsize
    if size * itemsize < 2**22:
        return torch.empty(shape, dtype=dtype, device="cpu")
    memory = np.empty(size + _ALIGNMENT // itemsize, f"f{itemsize}")
    skip = -memory.ctypes.data % _ALIGNMENT // itemsize
    return torch.from_numpy(memory[skip : skip + size].reshape(shape))


@functools.cache
def keep_freed_memory() -> None:
    # glibc hands freed memory back to the system until it has seen one large block freed, so each
    # step would fault its temporaries in again, at more than the cost of its arithmetic.
    np.empty(2**24, np.uint8)


def copied(field: Tensor) -> Tensor:
    """Contiguous, in memory from :func:`empty`, and with no gradient."""
    return empty(*field.shape, dtype=field.dtype).copy_(field.detach())


def three(values: Sequence[_Value], filler: _Value) -> tuple[_Value, ...]:
    """One value an axis, as one each for the planes, the rows and the width."""
    return tuple(values) if len(values) == 3 else (values[0], filler, values[1])


def planes(field: Tensor) -> np.ndarray:
    """``(N, 1, *S)`` as ``(N, planes, rows, width)``."""
    return field.detach().contiguous().numpy().reshape(len(field), *three(field.shape[2:], 1))


@helper
def unravel(line: int, shape: Any) -> tuple[int, int, int]:
    """The sample, the plane and the row of a line of :func:`planes`."""
    return line // (shape[1] * shape[2]), line // shape[2] % shape[1], line % shape[2]


def factors(axes: Sequence[int], ndim: int) -> np.ndarray:
    """2 for the axes that are halved, and else 1."""
    return np.array(three([1 + (axis in axes) for axis in range(ndim)], 1))
