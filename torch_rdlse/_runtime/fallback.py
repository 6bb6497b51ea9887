"""Whether kernels can serve a device, and what happens when one of them cannot.

Under ``backend="auto"``, kernels that fail their self-test, or fail to compile later, get one
warning and the torch backend from then on. On a GPU that goes for each *kind* of kernel alone. The
CPU's are all of one kind, which has no name.
"""

import importlib.util
import os
import shutil
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from . import background
from .mode import Mode, capturing
from .notice import compiling

Result = TypeVar("Result")
SelfTest = Callable[[], bool]  # whether some kernels agree with their definition
_TOLERANCE = 1e-3  # of the largest value
_verdicts: dict[tuple[str, str], str] = {}  # by device and kind: what went wrong, or ""
_testing = threading.RLock()


class KernelError(RuntimeError):
    """A kernel could not be compiled or launched."""

    @staticmethod
    def of(name: str, cause: Exception) -> "KernelError":
        return KernelError(f"the kernel {name} failed ({type(cause).__name__}: {cause})")


def verdicts(device: torch.device) -> dict[str, str]:
    """For each kind that was tried there, what went wrong, or ""."""
    return {kind: x for (place, kind), x in _verdicts.items() if place == str(device)}


def missing(device: torch.device) -> str:
    """What is lacking for any kernel to serve a device, or ""."""
    if device.type == "cpu":
        return "" if importlib.util.find_spec("numba") else "Numba is missing; pip install numba"
    if device.type != "cuda":
        return f"there are no kernels for {device.type} tensors"
    if importlib.util.find_spec("triton") is None:
        return f"Triton is missing; pip install {'triton-windows' if os.name == 'nt' else 'triton'}"
    compilers = (os.environ.get("CC"), "gcc", "clang")
    if os.name != "nt" and not any(name and shutil.which(name) for name in compilers):
        return "Triton needs a C compiler to build its launcher; install gcc, or set CC"
    return ""


def obstacle(device: torch.device, kind: str = "", self_test: SelfTest | None = None) -> str:
    """Why a kind of kernel cannot serve a device, or "". It is looked into once."""
    if device.type not in ("cpu", "cuda"):
        return missing(device)  # which no one can mend, so it is worth no warning
    if (str(device), kind) not in _verdicts:
        if self_test and capturing(device):
            return "the kernels cannot be tried while a CUDA graph is captured"
        with _testing:
            if (str(device), kind) not in _verdicts:
                _record(device, kind, missing(device) or (_verdict(self_test) if self_test else ""))
    return _verdicts[str(device), kind]


def with_fallback(mode: Mode, run: Callable[[Mode], Result], kind: str = "") -> Result:
    """``run(mode)``, or again on the torch backend if a kernel fails and the mode allows it."""
    if mode.backend == "torch" and mode.readable and background.is_standing_in():
        with compiling(in_background=True):
            return run(mode)
    if not mode.may_fall_back or mode.compiled:
        return run(mode)
    if not _verdicts.get((str(mode.device), kind)):
        try:
            return run(mode)
        except KernelError as error:
            _record(mode.device, kind, str(error))
    return run(mode.on_torch())


def checked(
    kind: str, kernel: Callable[..., Result], definition: Callable[..., Result], mode: Mode
) -> Callable[..., Result]:
    """A GPU kernel that is compared with its definition on the first arguments that it is given.

    Neither may write to those. In float64 it is a kind of its own.
    """

    def call(*arguments: Any) -> Result:
        if not mode.may_fall_back:
            return kernel(*arguments)
        floats = [x for x in _tensors(arguments) if x.is_floating_point()]
        name = kind + " in float64" * any(x.dtype == torch.float64 for x in floats)
        if (str(mode.device), name) not in _verdicts:
            if mode.captured or not all(x.isfinite().all() for x in floats):  # no test would tell
                return definition(*arguments)
            self_test = partial(_agree_on, kernel, definition, arguments)
            _record(mode.device, name, _outcome(self_test))
        return with_fallback(
            mode, lambda own: (kernel if own.may_fall_back else definition)(*arguments), name
        )

    return call


@torch.no_grad()
def _agree_on(kernel: Callable[..., Any], definition: Callable[..., Any], arguments: Any) -> bool:
    # On the device, the definition may take its products in TF32.
    return agree(kernel(*arguments), definition(*arguments), 10 * _TOLERANCE)


def _tensors(values: Any) -> list[Tensor]:
    return [x for x in tree_leaves(values) if isinstance(x, Tensor)]


def agree(found: Any, expected: Any, tolerance: float = _TOLERANCE) -> bool:
    """Whether a kernel's results are its definition's, but for the rounding of floats."""

    def is_close(ours: Tensor, theirs: Tensor) -> bool:
        if ours.shape != theirs.shape or not (theirs.is_floating_point() and theirs.numel()):
            return torch.equal(ours, theirs)
        return bool((ours - theirs).abs().max() <= tolerance * theirs.abs().max().clamp(min=1))

    pairs = zip(_tensors(found), _tensors(expected), strict=True)
    return all(is_close(ours.to(theirs.device), theirs) for ours, theirs in pairs)


def _outcome(self_test: SelfTest) -> str:
    """What went wrong, or "" if the kernels compile and agree."""
    try:
        with compiling():
            return "" if self_test() else "the fused kernels disagree with the torch backend"
    except KernelError as error:
        return str(error)
    except torch.OutOfMemoryError:  # no fault of the kernels
        raise
    except Exception as error:  # any failure of a compiler or a driver means the same here
        return f"the fused kernels failed ({type(error).__name__}: {error})"


def _verdict(self_test: SelfTest) -> str:
    """:func:`_outcome`, free of the caller's autocast, inference mode, tracers and transforms."""
    with ThreadPoolExecutor(1) as pool:
        try:
            outcome = pool.submit(_outcome, self_test)
        except RuntimeError:  # the interpreter is shutting down
            return _outcome(self_test)
    return outcome.result()


def _record(device: torch.device, kind: str, verdict: str) -> None:
    _verdicts[str(device), kind] = verdict
    if verdict:
        scope = f" for {kind}" if kind else ""
        message = f"torch_rdlse is using the slower torch backend on {device}{scope}: {verdict}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
