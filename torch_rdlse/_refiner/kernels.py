"""What the refiners' CPU kernels share. They serve float32 tensors that need no gradient."""

import functools
import hashlib
import inspect
import itertools
from collections import namedtuple
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from .._fused.cpu.threads import run_together

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
inline = numba.njit(inline="always", **_OPTIONS)
f32 = np.float32


@inline
def decay(x: Any, lowest: float) -> Any:
    """exp(max(x, lowest)) for −20 ≤ lowest and x ≤ 0. libm's exp would not vectorise."""
    x = max(x, f32(lowest)) * f32(1 / 32)
    y = f32(1 / 720) + x * (f32(1 / 5040) + x * f32(1 / 40320))
    y = f32(1 / 6) + x * (f32(1 / 24) + x * (f32(1 / 120) + x * y))
    y = f32(1) + x * (f32(1) + x * (f32(1 / 2) + x * y))
    y = (y * y) * (y * y)
    y = (y * y) * (y * y)
    return y * y


def in_float32(constants: Any) -> Any:
    """A dataclass's numbers in a form that a kernel can read, and that keeps it in float32."""
    values = {k: f32(x) if isinstance(x, float) else x for k, x in asdict(constants).items()}
    return namedtuple("Constants", values)(**values)


@functools.cache
def _compiled(kernel: Callable[..., None], signature: Any) -> Any:
    # Numba's cache watches only the kernel's own file, and not those that it reads.
    files = Path(__file__), Path(inspect.getfile(kernel)).with_name("constants.py")
    digest = hashlib.sha256(b"".join(x.read_bytes() for x in files if x.exists())).hexdigest()
    kernel.__qualname__ = f"{kernel.__name__}_{digest[:16]}"
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(kernel)
    except Exception:  # no folder can be written, or a file in it is damaged
        return numba.njit(signature, **_OPTIONS)(kernel)


def run(kernel: Callable[..., None], parts: int, *arguments: Tensor | np.ndarray) -> None:
    """Call ``kernel(*arguments, first, last)`` on ranges of its parts, on torch's threads.

    An argument that the kernel writes must be contiguous.
    """
    arrays = [np.ascontiguousarray(x) for x in arguments]
    kinds = [numba.types.Array(numba.from_dtype(x.dtype), x.ndim, "C") for x in arrays]
    compiled = _compiled(kernel, (*kinds, numba.int64, numba.int64))
    threads = torch.get_num_threads()
    cuts = [parts * k // (2 * threads) for k in range(2 * threads + 1)]
    pending = iter(list(itertools.pairwise(cuts)))  # whichever thread is free takes the next

    def job(_: int) -> None:
        for first, last in pending:
            compiled(*arrays, first, last)

    run_together(job, threads, elements=max(x.size for x in arrays))
