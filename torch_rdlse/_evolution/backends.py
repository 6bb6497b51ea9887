"""The choice between the fused kernels and the torch backend."""

import torch
from torch.autograd import forward_ad

from .._equation.regularizers import ReactionDiffusion, _Regularizer
from .._fused import selftest
from .._runtime import fallback
from .._runtime.mode import Mode

BACKENDS = ("auto", "torch", "fused")
DEFAULT_REGULARIZER = ReactionDiffusion()


def device_obstacle(device: str, verify: bool) -> str:
    """Why the kernels cannot serve a device, or "". ``verify`` tries them on it, once."""
    return fallback.obstacle(torch.device(device), selftest.agrees if verify else None)


# What torch.compiler.assume_constant_result does, without its second-long import of the compiler.
device_obstacle._dynamo_marked_constant = True  # type: ignore[attr-defined]


def with_backend(
    mode: Mode,
    backend: str,
    *,
    regularizer: _Regularizer = DEFAULT_REGULARIZER,
    custom_force: bool = False,
) -> Mode:
    """A mode from ``mode_of``, with the backend that serves the user's choice."""
    if backend == "torch" or (backend == "auto" and mode.exported):
        return mode  # an exported program must run without this package
    if custom_force:
        obstacle = "a user's force has no kernel"
    elif forward_ad._current_level >= 0:  # a compiled operator would drop the tangents silently
        obstacle = "it has no forward-mode derivatives"
    elif not isinstance(regularizer, ReactionDiffusion):
        obstacle = "only the 'rd' regularizer has kernels"
    else:
        obstacle = device_obstacle(str(mode.device), backend == "auto")
    if obstacle and backend == "fused":
        raise RuntimeError(f'The fused backend cannot serve: {obstacle}. Use backend="torch".')
    return mode if obstacle else mode._replace(backend="fused", may_fall_back=backend == "auto")
