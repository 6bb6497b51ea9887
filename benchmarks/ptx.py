"""Counts in the compiled GPU kernels, with no GPU: python -m benchmarks.ptx."""

import math
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton

import torch_rdlse as rd
from torch_rdlse._runtime import gpu

from .speed import MODELS
from .support.common import table
from .support.cuda.compiler import compile_for, variant
from .traffic import triton_on_meta

Launch = tuple[Any, int, tuple[Any, ...]]  # the kernel, its programs and its arguments


def launches(model: Any, shape: tuple[int, ...], steps: int) -> list[Launch]:
    found: list[Launch] = []
    field = torch.empty(1, 1, *shape, device="meta")
    with (
        triton_on_meta(),
        mock.patch.object(gpu, "launch", lambda k, n, _, *rest: found.append((k, n, rest))),
    ):
        rd.RDLSE(model, steps, backend="fused")(field, field)
    return found


def assembled_for(architecture: int, compiled: Any) -> bytes:
    """A kernel's PTX as the machine code of a later architecture."""
    with tempfile.TemporaryDirectory() as folder:
        source, cubin = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(compiled.asm["ptx"], "utf-8")
        ptxas = triton.knobs.nvidia.ptxas.path
        subprocess.run([ptxas, f"--gpu-name=sm_{architecture}", source, "-o", cubin], check=True)
        return cubin.read_bytes()


def resources(cubin: bytes) -> dict[str, int]:
    """Registers, and the bytes that spill to ``STACK`` and ``LOCAL``."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.check_output(command, encoding="utf-8")
    return {name: int(x) for name, x in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}


def instructions(compiled: Any) -> list[str]:
    return re.findall(r"^\s*(?:@!?%\w+\s+)?([a-z][\w.:]*)\s.*;", compiled.asm["ptx"], re.MULTILINE)


def _row(model: Any, shape: tuple[int, ...]) -> list[Any]:
    step = launches(model, shape, 2)[len(launches(model, shape, 1)) :]
    every, loads, barriers, doubles, registers = 0.0, 0.0, 0, 0, 0
    for kernel, programs, arguments in step:
        compiled = compile_for(80, kernel, arguments)
        code, threads = instructions(compiled), programs * 32 * gpu.WARPS / math.prod(shape)
        every += len(code) * threads
        loads += sum("ld." in x and "global" in x for x in code) * threads
        barriers += sum(x.startswith("bar") for x in code)
        doubles += sum("f64" in x for x in code)
        registers = max(registers, resources(compiled.asm["cubin"])["REG"])
    sizes = [tuple(n + axis for axis in range(len(shape))) for n in range(1, 211, 7)]
    variants = {(k, variant(k, x)) for size in sizes for k, _, x in launches(model, size, 3)}
    return [len(step), f"{every:.0f}", f"{loads:.1f}", barriers, doubles, registers, len(variants)]


def main() -> None:
    rows = [
        [f"{name}, {len(shape)}D", *_row(model, shape)]
        for name, model in list(MODELS.items())[:4]
        for shape in ((512, 512), (128, 128, 128))
    ]
    counts = ["launches", "instructions a pixel", "loads a pixel", "barriers", "float64"]
    print(table(["A step", *counts, "registers", "kernels for 30 sizes"], rows))


if __name__ == "__main__":
    main()
