"""A fixed number of steps, on either backend."""

import contextlib
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _checks
from .._equation.regularizers import _Regularizer
from .._equation.terms import Scheme, Terms, checkpoint_interval
from .._fused import ops
from .backends import DEFAULT_REGULARIZER, exporting


@functools.cache
def _keep_freed_memory() -> None:
    # glibc hands freed memory back to the system until it has seen one large block freed, so each
    # step would fault its temporaries in again, at more than the cost of its arithmetic.
    np.empty(2**24, np.uint8)


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: differences of half-precision numbers are mostly rounding."""
    if like.device.type in ("cpu", "cuda", "mps", "xpu"):
        return torch.autocast(like.device.type, enabled=False)
    return contextlib.nullcontext()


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
    if not torch.compiler.is_compiling():
        _keep_freed_memory()
    if backend == "fused":
        return ops.evolve(phi, terms, scheme, steps)

    def run(phi: Tensor, start: int, stop: int) -> Tensor:
        for index in range(start, stop):
            phi = regularizer._step(phi, terms, scheme, first + index)
        return phi

    interval = checkpoint_interval(steps)
    # torch.func and the exporters cannot follow a checkpoint.
    if interval == 1 or not torch.is_grad_enabled() or exporting() or _checks.in_transform():
        return run(phi, 0, steps)
    # Only a user's force can be random, and a CUDA graph forbids saving the generator's state.
    options: Any = {"use_reentrant": False, "preserve_rng_state": scheme.force is not None}
    for start in range(0, steps, interval):
        phi = checkpoint(run, phi, start, min(start + interval, steps), **options)
    return phi
