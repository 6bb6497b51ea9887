"""Triton kernels: how they are wrapped and launched. Importing this imports Triton."""

import functools
import inspect
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .fallback import KernelError

WARPS = 4
THREADS = 32 * WARPS
OPTIONS = {"num_warps": WARPS, "num_stages": 1}  # no loop here is long enough to be pipelined


def kernel(function: Callable[..., None]) -> Any:
    """Left to itself, Triton compiles anew for each alignment, and for sizes of 1 or 16 n."""
    parameters = inspect.signature(function).parameters.values()
    varying = [x.name for x in parameters if x.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def launch(kernel: Any, programs: int, like: Tensor, *arguments: Any) -> None:
    """On the device of ``like`` and its current stream. Every launch goes through here."""
    with torch.cuda.device_of(like):
        try:
            kernel[(programs,)](*arguments, **OPTIONS)
        except Exception:  # Triton's cache may be damaged, full or read-only
            _launch_without_cache(kernel, programs, arguments)


@functools.cache
def _spare_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="torch_rdlse")


def _launch_without_cache(kernel: Any, programs: int, arguments: tuple[Any, ...]) -> None:
    try:
        getattr(kernel, "device_caches", {}).clear()  # of what it read from the damaged one
        with triton.knobs.cache.scope():
            triton.knobs.cache.dir = _spare_cache().name
            kernel[(programs,)](*arguments, **OPTIONS)
    except Exception as error:
        raise KernelError.of(kernel.fn.__name__, error) from error
