"""Launches on CPU tensors. A kernel may touch no byte outside the tensors that it is given."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import struct
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import triton
from torch import Tensor

from torch_rdlse import io
from torch_rdlse._runtime import fallback, gpu

from .compiler import compile_for
from .translation import translated

_MACHINE = Path(__file__).with_name("machine.h")
_FAULTS = (
    "an access out of bounds",
    "a misaligned access",
    "an access beyond the shared memory",
    "threads that wait in different places",
    "a division by zero",
)


class Fault(RuntimeError):
    """What a device would have done silently, or with no word of where."""


@functools.cache
def _library(ptx: str, optimised: bool) -> Any:
    source, level = translated(ptx), f"-O{int(optimised)}"
    digest = hashlib.sha256((source + level).encode() + _MACHINE.read_bytes()).hexdigest()
    path = Path(triton.knobs.cache.dir, "emulated", f"{digest[:24]}.so")
    if not path.exists():
        options = level, "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"
        with io.atomic(path) as draft:
            command = [
                os.environ.get("CC", "cc"),
                *options,
                f"-I{_MACHINE.parent}",
                "-o",
                str(draft),
            ]
            subprocess.run([*command, "-xc", "-", "-lm"], input=source.encode(), check=True)
    launch = ctypes.PyDLL(os.fspath(path)).launch  # it keeps the GIL, since its state is static
    launch.argtypes, launch.restype = [ctypes.c_uint64] * 6, None
    return launch


def _span(tensor: Tensor) -> tuple[int, int]:
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + tensor.itemsize * (last + 1) * (
        tensor.numel() > 0
    )


def _parameter(value: Any, kind: str) -> int:
    if kind[0] == "f":
        return int.from_bytes(struct.pack("<f" if kind == "f32" else "<d", value), "little")
    return value.data_ptr() if isinstance(value, Tensor) else int(value) % 2**64


def launch(
    kernel: Any,
    programs: int,
    like: Tensor,
    *arguments: Any,
    optimised: bool = False,
    edit: Callable[[str], str] = str,
) -> None:
    """In place of ``gpu.launch``. A test may ``edit`` the PTX, to plant a fault."""
    arguments = tuple(getattr(x, "held", x) for x in arguments)  # of the emulated device
    compiled = compile_for(80, kernel, arguments)
    ptx, given = edit(compiled.asm["ptx"]), zip(arguments, kernel.params, strict=True)
    values = [x for x, parameter in given if not parameter.is_constexpr and x is not None]
    kinds = re.findall(r"^\s*\.param \.(\w+)", ptx, re.MULTILINE)
    values += [0] * (len(kinds) - len(values))  # Triton's own scratch memory, which is not used
    parameters = np.array(list(map(_parameter, values, kinds)), np.uint64)
    spans = np.array([_span(x) for x in values if isinstance(x, Tensor)], np.uint64)
    report = np.zeros(4, np.uint64)
    memory = parameters.ctypes.data, spans.ctypes.data, len(spans), compiled.metadata.shared
    _library(ptx, optimised)(programs, *memory, report.ctypes.data)
    kind, line, address, block = report.tolist()
    if kind:
        text = " ".join(ptx.splitlines()[line - 1].split()) if kind != 4 else ""
        raise Fault(
            f"{kernel.fn.__name__}, block {block}: {_FAULTS[kind - 1]} ({address:#x}) {text}"
        )


@contextlib.contextmanager
def emulated_kernels(launcher: Callable[..., None] = launch) -> Iterator[None]:
    """Within it, the fused backend runs the GPU's kernels on CPU tensors, and tests them anew."""
    with (
        mock.patch.dict(os.environ, TORCH_RDLSE_ENGINE="triton"),
        mock.patch.object(gpu, "launch", launcher),
        mock.patch.object(fallback, "_verdicts", {}),
    ):
        yield
