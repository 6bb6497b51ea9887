"""What a bug report needs, in Markdown: versions, devices, and each trial's verdict and times."""

import contextlib
import importlib.metadata
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._runtime import background, cache, fallback, notice
from .._runtime.mode import uses_triton
from .._version import __version__
from .trials import GROUPS, Run, Setting, Trial

_PACKAGES = "torch", "triton", "numba", "llvmlite", "numpy", "scipy", "scikit-image"
_SETTINGS = "TORCH_RDLSE_", "NUMBA_CPU_", "NUMBA_DISABLE_JIT", "TRITON_INTERPRET", "OMP_NUM_THREADS"
_CPU = torch.device("cpu")
_TOLERANCE = 5e-3  # of the largest value
_SHARE = 0.99  # of the pixels. For a few, rounding decides on which side of a threshold they lie.


def devices() -> list[torch.device]:
    found = [_CPU, *(torch.device("cuda", k) for k in range(torch.cuda.device_count()))]
    return found + [torch.device("mps")] * torch.backends.mps.is_available()


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _description(device: torch.device) -> str:
    if device.type == "cpu":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    if device.type != "cuda":
        return platform.machine()
    gpu = torch.cuda.get_device_properties(device)
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, {gpu.major}.{gpu.minor}, {toolkit}"


def _cache() -> str:
    folders = ", ".join(map(str, cache.folders())).replace(
        str(Path.home() / "_")[:-1], f"~{os.sep}"
    )
    ready = ", ".join(filter(background.is_compiled, GROUPS)) or "none"
    return f"{folders}{'' if cache.writable_folder() else ' (read-only)'}; compiled ahead: {ready}"


def _machine() -> list[str]:
    settings = [f"{name}={x}" for name, x in os.environ.items() if name.startswith(_SETTINGS)]
    return [
        f"- torch_rdlse {__version__}, Python {platform.python_version()}, {platform.platform()}",
        f"- {', '.join(map(_version, _PACKAGES))}",
        *(f"- {device}: {_description(device)}" for device in devices()),
        f"- Cache: {_cache()}",
        *[f"- Environment: {', '.join(sorted(settings))}"] * bool(settings),
    ]


def _row(cells: Iterable[str]) -> str:
    """An error's text may span lines, or hold the table's own marks."""
    texts = (" ".join(cell.split()).replace("|", "\\|").replace("<", "\\<") for cell in cells)
    return f"| {' | '.join(texts)} |"


def _milliseconds(run: Run, device: torch.device) -> str:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        run()
        torch.get_device_module(device).synchronize(*[device] * (device.type == "cuda"))
        times.append(time.perf_counter() - start)
    return f"{1e3 * min(times):.1f}"


def _share_right(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    shares = []
    for ours, theirs in zip(found, expected, strict=True):
        gaps = (ours.cpu().float() - theirs.float()).abs()
        shares.append(float((gaps <= _TOLERANCE * theirs.float().abs().max()).float().mean()))
    return min(shares)


def _tried(trial: Trial, device: torch.device, backend: str) -> list[str]:
    """The verdict against the torch backend on the CPU, and the times of both backends."""
    try:
        run, plain = (trial.prepare(Setting(x, device)) for x in (backend, "torch"))
        share = _share_right(run(), trial.prepare(Setting("torch", _CPU))())
        verdict = "pass" if share >= _SHARE else f"FAIL: {1 - share:.1%} of the pixels differ"
        fused = _milliseconds(run, device) if backend == "fused" else ""
        return [verdict, fused, _milliseconds(plain, device)]
    except Exception as error:  # it is what the report is for
        return [f"FAIL: {type(error).__name__}: {str(error)[:400]}", "", ""]


def _self_tests(trials: Sequence[Trial], device: torch.device) -> dict[str, str]:
    """Each kind of a GPU's kernels that these calls launch, with what went wrong, or ""."""
    with warnings.catch_warnings(action="ignore"):
        for trial in trials:
            with contextlib.suppress(Exception):  # the table of calls has it
                trial.prepare(Setting("auto", device))()
    return {kind: verdict for kind, verdict in fallback.verdicts(device).items() if kind}


def report(
    chosen: Sequence[torch.device], groups: Sequence[str], say: Callable[[str], None]
) -> bool:
    """Say it line by line, since compiling takes a while. Returns whether all is well."""
    notice.keep_quiet()
    trials, is_well = [trial for group in groups for trial in GROUPS[group]], True
    say("\n".join(["### rdlse doctor", "", *_machine()]))
    for device in chosen:
        lack = fallback.missing(device)
        say(f"\n#### {device}\n" + f"\nOnly the torch backend runs: {lack}.\n" * bool(lack))
        say(_row(["call", "against the CPU's torch backend", "kernels, ms", "torch, ms"]))
        say(_row(["---"] * 4))
        for trial in trials:
            cells = _tried(trial, device, "torch" if lack else "fused")
            is_well &= cells[0] == "pass"
            say(_row([trial.name, *cells]))
        if uses_triton(device) and not lack:
            say("\n".join(["", _row(["kind of kernel", "self-test"]), _row(["---"] * 2)]))
            for kind, verdict in _self_tests(trials, device).items():
                is_well &= not verdict
                say(_row([kind, f"FAIL: {verdict[:400]}" if verdict else "pass"]))
    say("\nAll passed." if is_well else "\nSome FAILED. Please send this with your bug report.")
    return is_well
