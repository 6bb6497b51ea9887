"""Between NumPy arrays and tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, array: Any) -> Tensor:
    """A tensor that shares the array's memory if it can. Nothing ever writes to it."""
    if isinstance(array, Tensor):
        return array.detach()
    values = np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers; got {type(array).__name__}.")
    if not (values.flags.writeable and values.dtype.isnative) or min(values.strides, default=0) < 0:
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(values)


def to_numpy(array: Any) -> np.ndarray:
    """Any array or tensor as a NumPy array, shared where it can be."""
    if not isinstance(array, Tensor):
        return np.asarray(array)
    return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
