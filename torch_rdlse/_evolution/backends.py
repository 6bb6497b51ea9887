"""The choice between the fused kernels and the torch backend."""

import torch
from torch.autograd import forward_ad

from .._equation.regularizers import ReactionDiffusion, _Regularizer
from .._fused import availability

BACKENDS = ("auto", "torch", "fused")
DEFAULT_REGULARIZER = ReactionDiffusion()


def exporting() -> bool:
    # In torch 2.9, is_exporting() is true under torch.compile too; the flag behind it is not.
    flag = getattr(torch.compiler, "_is_exporting_flag", True)
    return (torch.compiler.is_exporting() and flag) or torch.jit.is_tracing()


def choose_backend(
    backend: str,
    device: torch.device,
    *,
    regularizer: _Regularizer = DEFAULT_REGULARIZER,
    custom_force: bool = False,
) -> str:
    """``"fused"`` or ``"torch"``."""
    if backend == "torch" or (backend == "auto" and exporting()):
        return "torch"  # an exported program must run without this package
    if custom_force:
        obstacle = "a user's force has no kernel"
    elif forward_ad._current_level >= 0:  # a compiled operator would drop the tangents silently
        obstacle = "it has no forward-mode derivatives"
    elif not isinstance(regularizer, ReactionDiffusion):
        obstacle = "only the 'rd' regularizer has kernels"
    else:
        obstacle = availability.obstacle(str(device), backend == "auto")
    if obstacle and backend == "fused":
        raise RuntimeError(f'The fused backend cannot serve: {obstacle}. Use backend="torch".')
    return "torch" if obstacle else "fused"
