"""Whether the kernels can serve a device."""

import importlib.util
import warnings

import torch

from .. import _checks
from .selftest import disagreement

_verdicts: dict[str, str] = {}


def obstacle(device: str, verify: bool) -> str:
    """Why the kernels cannot serve a device, or "". ``verify`` tries them on it, once."""
    kind = device.partition(":")[0]
    if kind not in ("cpu", "cuda"):
        return f"there are no kernels for {kind} tensors"
    package = "numba" if kind == "cpu" else "triton"
    if importlib.util.find_spec(package) is None:
        return f"{package} is not installed"
    if not verify:
        return ""
    if device not in _verdicts:
        if _checks.capturing(torch.device(device)):
            return "the kernels cannot be tried while a CUDA graph is captured"
        _verdicts[device] = disagreement(torch.device(device))
        if _verdicts[device]:
            warnings.warn(
                f"torch_rdlse is using the slower torch backend on {device}: {_verdicts[device]}.",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[device]


# What torch.compiler.assume_constant_result does, without its second-long import of the compiler.
obstacle._dynamo_marked_constant = True  # type: ignore[attr-defined]
