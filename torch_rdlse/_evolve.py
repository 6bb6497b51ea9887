"""The choice of backend, and the torch backend's loop."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import _checks
from ._fused import engines, ops
from ._terms import Scheme, Terms, checkpoint_interval
from .regularizers import ReactionDiffusion, _Regularizer

BACKENDS = ("auto", "torch", "fused")
DEFAULT_REGULARIZER = ReactionDiffusion()

# glibc hands freed memory back to the system until it has seen one large block freed, so each
# step would fault its temporaries in again, at more than the cost of its arithmetic.
torch.empty(2**24, dtype=torch.uint8, device="cpu")


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: differences of half-precision numbers are mostly rounding."""
    if like.device.type in ("cpu", "cuda", "mps", "xpu"):
        return torch.autocast(like.device.type, enabled=False)
    return contextlib.nullcontext()


def _exporting() -> bool:
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def choose_backend(
    backend: str,
    device: torch.device,
    *,
    regularizer: _Regularizer = DEFAULT_REGULARIZER,
    custom_force: bool = False,
) -> str:
    """``"fused"`` or ``"torch"``."""
    if backend == "torch" or (backend == "auto" and _exporting()):
        return "torch"  # an exported program must run without this package
    if custom_force:
        obstacle = "a user's force has no kernel"
    elif not isinstance(regularizer, ReactionDiffusion):
        obstacle = "only the 'rd' regularizer has kernels"
    else:
        obstacle = engines.obstacle(str(device), backend == "auto")
    if obstacle and backend == "fused":
        raise RuntimeError(f'The fused backend cannot serve: {obstacle}. Use backend="torch".')
    return "torch" if obstacle else "fused"


def evolve(
    phi: Tensor,
    terms: Terms,
    scheme: Scheme,
    steps: int,
    *,
    backend: str,
    regularizer: _Regularizer = DEFAULT_REGULARIZER,
    first: int = 0,
) -> Tensor:
    """Run ``steps`` iterations, numbered from ``first``, on a backend already chosen."""
    if steps == 0 or phi.shape[0] == 0:
        return phi.clone()
    if backend == "fused":
        return ops.evolve(phi, terms, scheme, steps)

    def run(phi: Tensor, start: int, stop: int) -> Tensor:
        for index in range(start, stop):
            phi = regularizer._step(phi, terms, scheme, first + index)
        return phi

    interval = checkpoint_interval(steps)
    # torch.func and the exporters cannot follow a checkpoint.
    if interval == 1 or not torch.is_grad_enabled() or _exporting() or _checks.in_transform():
        return run(phi, 0, steps)
    for start in range(0, steps, interval):
        phi = checkpoint(run, phi, start, min(start + interval, steps), use_reentrant=False)
    return phi
