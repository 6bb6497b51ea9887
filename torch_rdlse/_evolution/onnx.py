"""Spellings of torch's operators that export to ONNX quickly, and run well there.

The exporter takes tens of milliseconds for each operator, views too, and its optimiser compares
every slice with every other operator. ONNX Runtime gathers single numbers slowly with ``Gather``.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def exporting_to_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def _narrow(tensor: Tensor, dim: int, first: int, length: int) -> Tensor:
    sizes = [first, length, tensor.shape[dim] - first - length]
    if length == 0 or length == tensor.shape[dim]:
        return tensor if length else tensor.narrow(dim, first, 0)
    return tensor.split([x for x in sizes if x], dim)[bool(first)]


def _index(tensor: Tensor, index: Any) -> Tensor:
    parts = list(index) if isinstance(index, tuple) else [index]
    if any(isinstance(x, Tensor | list) for x in parts):
        return tensor[index]
    if ... in parts:
        at, named = parts.index(...), sum(x is not None for x in parts) - 1
        parts[at : at + 1] = [slice(None)] * (tensor.ndim - named)
    dim = 0
    for part in parts:
        if isinstance(part, int):
            tensor = tensor.select(dim, part)
            continue
        if part is None:
            tensor = tensor.unsqueeze(dim)
        elif part.step is not None or not isinstance(tensor.shape[dim], int):
            tensor = tensor if part == slice(None) else tensor[(slice(None),) * dim + (part,)]
        else:
            span = range(tensor.shape[dim])[part]
            tensor = _narrow(tensor, dim, span.start, len(span))
        dim += 1
    return tensor


def _index_select(tensor: Tensor, dim: int, places: Tensor) -> Tensor:
    return tensor.gather(0, places) if tensor.ndim == 1 else tensor.index_select(dim, places)


def _to(tensor: Tensor, *targets: Any, **options: Any) -> Tensor:
    return tensor if targets == (tensor.dtype,) and not options else tensor.to(*targets, **options)


_SPELLINGS: dict[Any, Callable[..., Any]] = {
    Tensor.narrow: _narrow,
    Tensor.__getitem__: _index,
    Tensor.unbind: lambda x, dim=0: [x.select(dim, k) for k in range(x.shape[dim])],
    Tensor.index_select: _index_select,
    Tensor.to: _to,
}


class ForOnnx(TorchFunctionMode):
    """It also makes each table of numbers once."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: dict[str, Tensor] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not torch.tensor:
            return _SPELLINGS.get(function, function)(*args, **(kwargs or {}))
        if (key := repr((args, kwargs))) not in self.tables:
            self.tables[key] = function(*args, **kwargs)
        return self.tables[key]
