"""Counts launches and bytes a step, with no GPU: python -m benchmarks.traffic."""

from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_rdlse as rd
from torch_rdlse._fused import timeline
from torch_rdlse._fused.gpu import engine

from .common import table
from .speed import MODELS, scene


class Counter(TorchDispatchMode):
    """Takes each tensor that an operator or kernel is given as read or written once."""

    launches = bytes = 0

    def count(self, *arguments: Any) -> None:
        self.launches += 1
        tensors = {id(x): x for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)}
        self.bytes += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors.values())

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if not op.is_view and "empty" not in op.__name__:
            self.count(args, result)
        return result


def _count(problem: Any, phi: torch.Tensor, steps: int, fused: bool) -> Counter:
    with Counter() as counter:
        if not fused:  # meta tensors take the same route through the stencils as CUDA ones
            problem.advance(phi, steps)
            return counter
        terms = {name: term for name, term in problem.terms._asdict().items() if term is not None}
        with (
            mock.patch.object(timeline, "engine_for", lambda _: engine.TritonEngine),
            mock.patch.object(engine, "run", lambda _, __, ___, *rest: counter.count(rest)),
        ):
            timeline.Timeline(phi, terms, problem.scheme).forward(steps, False)
    return counter


def main() -> None:
    rows = []
    for name, model in list(MODELS.items())[:-1]:
        row = [name]
        for size in ((1, 512, 2), (1, 128, 3)):
            inputs = [field.to("meta") for field in scene(*size)]
            phi, problem = rd.RDLSE(model, 0, backend="torch")._prepare(*inputs)
            for fused in (False, True):
                short, long = (_count(problem, phi, steps, fused) for steps in (2, 3))
                moved = (long.bytes - short.bytes) / phi.numel()
                row.append(f"{long.launches - short.launches}, {moved:.0f} B")
        rows.append(row)
    print(table(["", "torch, 2D", "Triton, 2D", "torch, 3D", "Triton, 3D"], rows))


if __name__ == "__main__":
    main()
