"""Counts the launches and bytes of a step and of the refiner, with no GPU.

python -m benchmarks.traffic
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_rdlse as rd
from torch_rdlse._fused import ops, selftest, timeline
from torch_rdlse._fused.gpu import engine
from torch_rdlse._runtime import gpu

from .speed import MODELS, scene
from .support.common import table
from .support.cuda.launching import emulated_kernels, launch
from .support.scenes import photograph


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


def _launch(phi: torch.Tensor, terms: Any, scheme: Any, steps: int, _: Any) -> torch.Tensor:
    present = {name: x for name, x in terms._asdict().items() if x is not None}
    present = {name: x.expand(len(phi), *x.shape[1:]) for name, x in present.items()}
    return timeline.Timeline(phi, present, scheme).forward(steps, False)[0]


@contextlib.contextmanager
def triton_on_meta() -> Iterator[None]:
    """Meta tensors take the same route through the stencils as CUDA ones."""
    with (
        mock.patch.object(selftest, "device_obstacle", lambda *_: ""),
        mock.patch.object(ops, "evolve", _launch),
        mock.patch.object(timeline, "engine_for", lambda _: engine.TritonEngine),
    ):
        yield


def _count(layer: rd.RDLSE, inputs: list[torch.Tensor]) -> Counter:
    with (
        Counter() as counter,
        triton_on_meta(),
        mock.patch.object(gpu, "launch", lambda _, __, ___, *rest: counter.count(rest)),
    ):
        layer(*inputs)
    return counter


@torch.no_grad()
def of_the_refiner(classes: int, size: int = 512, backend: str = "fused") -> Counter:
    """Its band follows from the values, so the kernels are run, as their PTX."""
    counter, layer = Counter(), rd.Refine.pretrained(backend=backend)
    inputs = photograph(classes, size)

    def counted(kernel: Any, programs: int, like: torch.Tensor, *arguments: Any) -> None:
        counter.count(arguments)
        launch(kernel, programs, like, *arguments, optimised=True)

    with emulated_kernels(counted), mock.patch.object(ops, "evolve", _launch), counter:
        layer(*inputs)
    return counter


def main() -> None:
    rows = []
    for name, model in list(MODELS.items())[:-1]:
        row = [name]
        for size in ((1, 512, 2), (1, 128, 3)):
            inputs = [field.to("meta") for field in scene(*size)]
            for backend in ("torch", "fused"):
                short, long = (_count(rd.RDLSE(model, n, backend=backend), inputs) for n in (2, 3))
                moved = (long.bytes - short.bytes) / inputs[0].numel()
                row.append(f"{long.launches - short.launches}, {moved:.0f} B")
        rows.append(row)
    print(table(["", "torch, 2D", "Triton, 2D", "torch, 3D", "Triton, 3D"], rows))
    rows = []
    for name, classes in (("one mask", 1), ("21 classes", 21)):
        counts = [of_the_refiner(classes, backend=backend) for backend in ("torch", "fused")]
        cells = (f"{x.launches}, {x.bytes / 1e9:.2f} GB" for x in counts)
        rows.append([name, *cells, f"{counts[0].bytes / counts[1].bytes:.1f}×"])
    print(table(["Refine.pretrained() at 512²", "torch", "Triton", "fewer bytes"], rows))


if __name__ == "__main__":
    main()
