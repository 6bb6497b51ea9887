"""How a call runs. An entry point asks once, with :func:`mode_of`, and hands the answer down."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad


class Mode(NamedTuple):
    device: torch.device
    compiled: bool  # traced by torch.compile or torch.export
    exported: bool  # traced into a program that is to run without this package
    transformed: bool  # within a transform of torch.func
    captured: bool  # recorded as a CUDA graph
    traced: bool  # only torch's own operators may touch the tensors
    eager: bool  # neither traced nor captured, so the work may depend on the values
    readable: bool  # eager and on the CPU, so reading a value does not wait for a device
    backend: str = "torch"  # or "fused"
    may_fall_back: bool = False  # whether the torch backend takes over if a kernel fails

    def on_torch(self) -> "Mode":
        return self._replace(backend="torch", may_fall_back=False)

    def plain(self, *values: Tensor) -> bool:
        """Whether they are readable float32 tensors with no derivatives."""
        return (
            self.readable
            and all(x.dtype == torch.float32 and not x.requires_grad for x in values)
            and all(forward_ad.unpack_dual(x).tangent is None for x in values)
        )

    def suits_numba(self, *values: Tensor) -> bool:
        """Whether a CPU kernel that has no adjoint is to work on them."""
        return self.backend == "fused" and self.plain(*values)

    def suits_triton(self) -> bool:
        """Whether a GPU kernel that is no operator may be launched."""
        return self.backend == "fused" and not self.traced and uses_triton(self.device)


def mode_of(like: Tensor) -> Mode:
    """That of a call on this tensor, with the torch backend."""
    compiled, scripted = torch.compiler.is_compiling(), torch.jit.is_tracing()
    transformed = torch._C._are_functorch_transforms_active()
    # In torch 2.9, is_exporting() is true under torch.compile too; the flag behind it is not.
    exported = torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)
    traced = compiled or scripted or transformed or like.is_meta or isinstance(like, FakeTensor)
    device = like.device
    captured = not compiled and capturing(device)
    eager = not traced and not captured
    readable = eager and device.type == "cpu" and not uses_triton(device)
    return Mode(
        device, compiled, exported or scripted, transformed, captured, traced, eager, readable
    )


def on_host(mode: Mode, function: Callable[..., Any], refusal: str) -> Callable[..., Any]:
    """A function that reads its tensors' values, in a form that this mode can call."""
    if mode.exported or mode.transformed or mode.captured:
        raise RuntimeError(refusal)
    return torch.compiler.disable(function) if mode.compiled else function


def capturing(device: torch.device) -> bool:
    on_cuda = device.type == "cuda" and torch.cuda.is_available()
    return on_cuda and torch.cuda.is_current_stream_capturing()


def stream_of(device: torch.device) -> int:
    """The current one, or 0 where there is only one."""
    return torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0


def exporting_to_onnx() -> bool:
    """It changes only how an operator is spelled, so it is asked where that is done."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def uses_triton(device: torch.device) -> bool:
    # The tests run the GPU's kernels on CPU tensors, and so can Triton's interpreter.
    return device.type == "cuda" or os.environ.get("TORCH_RDLSE_ENGINE") == "triton"
