"""What the refiners' CPU kernels share. They serve float32 tensors that need no gradient."""

import functools
import hashlib
import inspect
import itertools
from collections import deque, namedtuple
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from .._fused.cpu import vectors
from .._fused.cpu.threads import run_together

OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
inline = numba.njit(inline="always", **OPTIONS)
f32 = np.float32
_SCALARS = {int: numba.int64, float: numba.float64}


def in_float32(constants: Any) -> Any:
    """A dataclass's numbers in a form that a kernel can read, and that keeps it in float32."""
    values = {k: f32(x) if isinstance(x, float) else x for k, x in asdict(constants).items()}
    return namedtuple("Constants", values)(**values)


@functools.cache
def _compiled(kernel: Callable[..., None], kinds: Any) -> Any:
    # Numba's cache watches only the kernel's own file, and not those that it reads.
    folder = Path(inspect.getfile(kernel)).parent
    files = [Path(__file__), folder / "constants.py"]
    if folder.name == "cpu":
        files += [folder.parent / "constants.py", folder.parent / "levels.py"]
        files += [Path(inspect.getfile(vectors)), *sorted(folder.glob("*.py"))]
    digest = hashlib.sha256(b"".join(x.read_bytes() for x in files if x.exists())).hexdigest()
    kernel.__qualname__ = f"{kernel.__name__}_{digest[:16]}"
    signature = tuple(
        numba.types.Array(numba.from_dtype(x[0]), x[1], "C")
        if isinstance(x, tuple)
        else _SCALARS[x]
        for x in (*kinds, int, int)
    )
    try:
        return numba.njit(signature, cache=True, **OPTIONS)(kernel)
    except Exception:  # no folder can be written, or a file in it is damaged
        return numba.njit(signature, **OPTIONS)(kernel)


def _argument(value: Tensor | np.ndarray | float) -> Any:
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
        return np.ascontiguousarray(value)
    return value


def _ranges(first: int, end: int) -> list[tuple[int, int]]:
    """They shrink, so that the threads finish together. Each costs a turn at the GIL."""
    cuts = [first + (end - first) * sixteenths // 16 for sixteenths in (0, 11, 14, 16)]
    return [pair for pair in itertools.pairwise(cuts) if pair[0] < pair[1]]


def _taken(pop: Callable[[], tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return pop()
    except IndexError:  # another thread may take the last range between a test and this
        return None


def run(
    kernel: Callable[..., None],
    parts: int,
    *arguments: Tensor | np.ndarray | float,
    serial_below: int = 2**16,
) -> None:
    """Call ``kernel(*arguments, first, last)`` on ranges of its parts, on torch's threads.

    An argument that the kernel writes must be contiguous. Unless one has ``serial_below``
    elements, the work would not repay waking a thread.
    """
    values = [_argument(x) for x in arguments]
    kinds: Any = tuple(
        [(x.dtype, x.ndim) if isinstance(x, np.ndarray) else type(x) for x in values]
    )
    compiled, elements = _compiled(kernel, kinds), max([getattr(x, "size", 0) for x in values])
    threads = min(torch.get_num_threads(), parts) if elements >= serial_below else 1
    if threads <= 1:
        compiled(*values, 0, parts)
        return
    # A thread works through its own share, whose memory it has most likely just written, and then
    # helps the others from the far end of theirs.
    shares = [
        deque(_ranges(parts * k // threads, parts * (k + 1) // threads)) for k in range(threads)
    ]

    def job(index: int) -> None:
        for share in shares[index:] + shares[:index]:
            while span := _taken(share.popleft if share is shares[index] else share.pop):
                compiled(*values, *span)

    run_together(job, threads, elements=elements)
