"""A fixed number of steps, on either backend."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._equation.regularizers import _Regularizer
from .._equation.terms import Scheme, Terms, checkpoint_interval
from .._fused import ops, selftest
from .._runtime.fallback import with_fallback
from .._runtime.memory import keep_freed_memory
from .._runtime.mode import Mode, uses_triton


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: differences of half-precision numbers are mostly rounding."""
    if device.type in ("cpu", "cuda", "mps", "xpu"):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class Problem(NamedTuple):
    """A checked call, ready to be advanced any number of times. Every evolution is one."""

    terms: Terms
    scheme: Scheme
    mode: Mode
    regularizer: _Regularizer

    def advance(self, phi: Tensor, steps: int, first: int = 0) -> Tensor:
        """φ after ``steps`` iterations, which are numbered from ``first``."""
        if steps == 0 or phi.shape[0] == 0:
            return phi.clone()
        if not self.mode.compiled:
            keep_freed_memory()

        def run(mode: Mode) -> Tensor:
            if mode.backend == "fused":
                return ops.evolve(phi, self.terms, self.scheme, steps, mode)
            with full_precision(phi.device):
                return _advance_in_torch(self, phi, steps, first)

        mode = self.mode
        if not (mode.may_fall_back and uses_triton(mode.device)):
            return with_fallback(mode, run)
        kind = selftest.Kind.of(phi, self.terms, self.scheme)
        if selftest.kind_obstacle(str(mode.device), *kind):
            return run(mode.on_torch())
        return run(mode) if mode.compiled else with_fallback(mode, run, kind.name())


def _advance_in_torch(problem: Problem, phi: Tensor, steps: int, first: int) -> Tensor:
    terms, scheme, mode, regularizer = problem

    def run(phi: Tensor, start: int, stop: int) -> Tensor:
        for index in range(start, stop):
            phi = regularizer._step(phi, terms, scheme, first + index)
        return phi

    interval = checkpoint_interval(steps)
    # torch.func and the exporters cannot follow a checkpoint.
    if interval == 1 or not torch.is_grad_enabled() or mode.exported or mode.transformed:
        return run(phi, 0, steps)
    # Only a user's force can be random, and a CUDA graph forbids saving the generator's state.
    options: Any = {"use_reentrant": False, "preserve_rng_state": scheme.force is not None}
    for start in range(0, steps, interval):
        phi = checkpoint(run, phi, start, min(start + interval, steps), **options)
    return phi
