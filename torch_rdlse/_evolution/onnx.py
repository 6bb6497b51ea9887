"""Spellings of torch's operators that export to ONNX quickly, and run well there.

They are for code that writes into no view. The exporter takes tens of milliseconds for each
operator, views too, and its optimiser takes time with the square of their number. ONNX Runtime
gathers single numbers slowly with ``Gather``.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


def _narrow(tensor: Tensor, dim: int, first: int, length: int) -> Tensor:
    """As a negative padding."""
    if length == 0 or length == tensor.shape[dim]:
        return tensor if length else tensor.narrow(dim, first, 0)
    later = (0, 0) * (tensor.ndim - 1 - dim % tensor.ndim)
    return F.pad(tensor, (*later, -first, first + length - tensor.shape[dim]))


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


def _flatten(tensor: Tensor, first: int = 0, last: int = -1) -> Tensor:
    return tensor if tensor.ndim and first == last % tensor.ndim else tensor.flatten(first, last)


def _view(tensor: Tensor, *shape: Any) -> Tensor:
    same = len(shape) == 1 and repr(shape[0]) == repr(tensor.shape)
    return tensor if same else tensor.view(*shape)


def _pow(tensor: Tensor, exponent: Any) -> Tensor:
    return (tensor * tensor).reciprocal() if exponent == -2 else tensor.pow(exponent)


_SPELLINGS: dict[Any, Callable[..., Any]] = {
    Tensor.narrow: _narrow,
    Tensor.__getitem__: _index,
    Tensor.unbind: lambda x, dim=0: [x.select(dim, k) for k in range(x.shape[dim])],
    Tensor.index_select: _index_select,
    Tensor.pow: _pow,
    Tensor.to: _to,
    Tensor.flatten: _flatten,
    Tensor.view: _view,
}
# The same arguments give the same result, which nothing here writes to.
_REUSED = {torch.tensor, Tensor.T.__get__, Tensor.expand, *_SPELLINGS}  # type: ignore[attr-defined]


class ForOnnx(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.known: dict[Any, tuple[Any, Any]] = {}  # the arguments too, so that their ids hold

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function not in _REUSED:
            return function(*args, **(kwargs or {}))
        named = tree_map_only(Tensor, lambda x: (id(x), x._version), (args, kwargs))
        if (key := (function, repr(named))) not in self.known:
            self.known[key] = _SPELLINGS.get(function, function)(*args, **(kwargs or {})), args
        return self.known[key][0]
