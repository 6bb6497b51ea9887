"""The interface that each device implements, and whether a device can be served."""

import importlib.util
import os
import warnings
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from .language import Spec


class Engine(Protocol):
    """Runs the launches of one call, in order. Results are ready after :meth:`flush`."""

    def __init__(
        self, spec: Spec, like: Tensor, fields: dict[str, Tensor], constants: list[float]
    ) -> None: ...

    def launch(self, program: str, **moving: Tensor) -> None: ...

    def flush(self) -> None: ...

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor: ...

    def window_sum(self, field: Tensor, radii: Sequence[int]) -> None:
        """A launch that replaces a contiguous field by its sums over a box."""


def engine_for(device: torch.device) -> type[Engine]:
    # Triton's interpreter runs the GPU kernels on CPU tensors, which is how they are tested.
    if device.type == "cuda" or os.environ.get("TORCH_RDLSE_ENGINE") == "triton":
        from .gpu.engine import TritonEngine

        return TritonEngine
    from .cpu.engine import NumbaEngine

    return NumbaEngine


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
        from .selftest import disagreement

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
