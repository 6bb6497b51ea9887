"""Whether the kernels can serve a device, and what happens when one of them cannot.

Under ``backend="auto"``, a device whose kernels fail their self-test, or fail to compile later,
gets one warning and the torch backend from then on.
"""

import importlib.util
import os
import shutil
import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch

from .mode import Mode, capturing

Result = TypeVar("Result")
SelfTest = Callable[[torch.device], bool]  # whether some kernels agree with their definition
_verdicts: dict[str, str] = {}  # for each device that was tried, what went wrong, or ""


class KernelError(RuntimeError):
    """A kernel could not be compiled or launched."""

    @staticmethod
    def of(name: str, cause: Exception) -> "KernelError":
        return KernelError(f"the kernel {name} failed ({type(cause).__name__}: {cause})")


def obstacle(device: torch.device, self_test: SelfTest | None) -> str:
    """Why the kernels cannot serve a device, or "". The ``self_test`` runs once for each."""
    if device.type not in ("cpu", "cuda"):
        return f"there are no kernels for {device.type} tensors"
    package = "numba" if device.type == "cpu" else "triton"
    if importlib.util.find_spec(package) is None:
        return f"{package} is not installed"
    if self_test is None:
        return ""
    if str(device) not in _verdicts:
        if capturing(device):
            return "the kernels cannot be tried while a CUDA graph is captured"
        _record(device, verdict_of(self_test, device))
    return _verdicts[str(device)]


def with_fallback(mode: Mode, run: Callable[[Mode], Result]) -> Result:
    """``run(mode)``, or again on the torch backend if a kernel fails and the mode allows it."""
    if not mode.may_fall_back or mode.compiled:
        return run(mode)
    if not _verdicts.get(str(mode.device)):
        try:
            return run(mode)
        except KernelError as error:
            _record(mode.device, str(error))
    return run(mode._replace(backend="torch", may_fall_back=False))


def verdict_of(self_test: SelfTest, device: torch.device) -> str:
    """What went wrong, or "" if the kernels compile and agree."""
    verdict = []

    def check() -> None:
        try:
            agree = self_test(device)
            verdict.append("" if agree else "the fused kernels disagree with the torch backend")
        except Exception as error:  # any failure of a compiler or a driver means the same here
            verdict.append(_failure(error, device))

    # A new thread is free of the caller's autocast, inference mode, tracers and transforms.
    thread = threading.Thread(target=check)
    try:
        thread.start()
    except RuntimeError:  # the interpreter is shutting down
        check()
    else:
        thread.join()
    return verdict[0]


def _failure(error: Exception, device: torch.device) -> str:
    compilers = (os.environ.get("CC"), "gcc", "clang")
    if device.type == "cuda" and not any(name and shutil.which(name) for name in compilers):
        return "Triton needs a C compiler to build its launcher; install gcc, or set CC"
    if isinstance(error, KernelError):
        return str(error)
    return f"the fused kernels failed ({type(error).__name__}: {error})"


def _record(device: torch.device, verdict: str) -> None:
    _verdicts[str(device)] = verdict
    if verdict:
        message = f"torch_rdlse is using the slower torch backend on {device}: {verdict}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
