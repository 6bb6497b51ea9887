"""Spellings of torch's operators that export to ONNX quickly, and run well there.

They are for code that writes into no view. The exporter takes tens of milliseconds for each
operator, views too, and its optimiser takes time with the square of their number, constants
included. ONNX Runtime gathers single numbers slowly with ``Gather``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .._runtime.mode import exporting_to_onnx
from .._runtime.sizes import is_symbolic

_FEW_ROWS = 64


def _index_select(tensor: Tensor, dim: int, places: Tensor) -> Tensor:
    if tensor.ndim == 1:
        return tensor.gather(0, places)
    is_table = (tensor.ndim, dim) == (2, 0)
    return F.embedding(places, tensor) if is_table else tensor.index_select(dim, places)


def _to(tensor: Tensor, *targets: Any, **options: Any) -> Tensor:
    return tensor if targets == (tensor.dtype,) and not options else tensor.to(*targets, **options)


def _plain(shape: Sequence[Any]) -> list[int]:
    """With −1 for the sizes that depend on the data."""
    return [size if isinstance(size, int) else -1 for size in shape]


def _view(tensor: Tensor, *shape: Any) -> Tensor:
    """To a shape that is a constant, if one size at most depends on the data."""
    sizes = _plain(shape[0] if isinstance(shape[0], Sequence) else shape)
    if sizes.count(-1) > 1:
        return tensor.reshape(*shape)
    return tensor if sizes == _plain(tensor.shape) else tensor.reshape(sizes)


def _flatten(tensor: Tensor, first: int = 0, last: int = -1) -> Tensor:
    sizes, end = _plain(tensor.shape), last % max(tensor.ndim, 1) + 1
    if sizes.count(-1) > 1 or not sizes:
        return tensor.flatten(first, last)
    return _view(tensor, [*sizes[:first], max(math.prod(sizes[first:end]), -1), *sizes[end:]])


def _unflatten(tensor: Tensor, dim: int, parts: Sequence[Any]) -> Tensor:
    sizes = _plain(tensor.shape)
    sizes[dim % tensor.ndim : dim % tensor.ndim + 1] = _plain(parts)
    return tensor.unflatten(dim, parts) if sizes.count(-1) > 1 else _view(tensor, sizes)


def _sum(tensor: Tensor, dim: Any = None, keepdim: bool = False, **options: Any) -> Tensor:
    """A long sum a row at a time, since ONNX Runtime adds in order and so loses three digits."""
    if isinstance(dim, Sequence) and len(dim) > 1 and tensor.is_floating_point():
        tensor = tensor.sum(dim[-1], True)
    return tensor.sum(dim, keepdim, **options)


def _pow(tensor: Tensor, exponent: Any) -> Tensor:
    return (tensor * tensor).reciprocal() if exponent == -2 else tensor.pow(exponent)


class ForOnnx(TorchFunctionMode):
    """The same arguments give the same result, which nothing here writes to."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[Any, tuple[Any, Any]] = {}  # the arguments too, so that their ids hold
        reused = torch.tensor, Tensor.T.__get__, Tensor.expand, Tensor.select, Tensor.unsqueeze  # type: ignore[attr-defined]
        self.spellings: dict[Any, Any] = {function: function for function in reused} | {
            Tensor.narrow: self._narrow,
            Tensor.__getitem__: self._index,
            Tensor.unbind: self._unbind,
            Tensor.index_select: _index_select,
            Tensor.sum: _sum,
            Tensor.pow: _pow,
            Tensor.square: lambda x: x * x,
            Tensor.to: _to,
            Tensor.flatten: _flatten,
            Tensor.unflatten: _unflatten,
            Tensor.view: _view,
            Tensor.contiguous: lambda x, **_: x,  # ONNX has no strides
        }

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function not in self.spellings:
            return function(*args, **(kwargs or {}))
        return self._once(function, *args, **(kwargs or {}))

    def _once(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        named = tree_map_only(Tensor, lambda x: (id(x), x._version), (args, kwargs))
        if (key := (function, repr(named))) not in self.known:
            self.known[key] = self.spellings[function](*args, **kwargs), args
        return self.known[key][0]

    def _unbind(self, tensor: Tensor, dim: int = 0) -> list[Tensor]:
        return [self._once(Tensor.select, tensor, dim, k) for k in range(tensor.shape[dim])]

    def _narrow(self, tensor: Tensor, dim: int, first: int, length: int) -> Tensor:
        """As a choice of rows, or else as a negative padding."""
        if is_symbolic([first, length, tensor.shape[dim]]):
            return tensor.narrow(dim, first, length)
        if length == 0 or length == tensor.shape[dim]:
            return tensor if length else tensor.narrow(dim, first, 0)
        if (later := tensor.ndim - 1 - dim % tensor.ndim) and length <= _FEW_ROWS:
            rows = list(range(first, first + length))
            return _index_select(tensor, dim, self._once(torch.tensor, rows, device=tensor.device))
        return F.pad(tensor, (*(0, 0) * later, -first, first + length - tensor.shape[dim]))

    def _index(self, tensor: Tensor, index: Any) -> Tensor:
        parts = list(index) if isinstance(index, tuple) else [index]
        if any(isinstance(x, Tensor | list) for x in parts):
            return tensor[index]
        if ... in parts:
            at, named = parts.index(...), sum(x is not None for x in parts) - 1
            parts[at : at + 1] = [slice(None)] * (tensor.ndim - named)
        dim = 0
        for part in parts:
            if isinstance(part, int):
                tensor = self._once(Tensor.select, tensor, dim, part)
                continue
            if part is None:
                tensor = self._once(Tensor.unsqueeze, tensor, dim)
            elif part.step is not None or not isinstance(tensor.shape[dim], int):
                tensor = tensor if part == slice(None) else tensor[(slice(None),) * dim + (part,)]
            else:
                span = range(tensor.shape[dim])[part]
                tensor = self._once(Tensor.narrow, tensor, dim, span.start, len(span))
            dim += 1
        return tensor


def _onnx_has_loops() -> bool:
    from torch.onnx._internal.exporter._torchlib.ops import hop

    return hasattr(hop, "higher_order_while_loop")


def repeated(
    step: Callable[..., Tensor], state: Tensor, tables: Sequence[Tensor], count: int
) -> Tensor:
    """``state = step(state, *tables)``, so many times. In ONNX it is one loop."""
    if not (exporting_to_onnx() and _onnx_has_loops()):
        for _ in range(count):
            state = step(state, *tables)
        return state

    def body(done: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        with ForOnnx():
            return done + 1, step(*given)

    state, *fixed = (x.detach() if x.requires_grad else x for x in (state, *tables))
    carried = torch.zeros((), dtype=torch.int64, device=state.device), state
    loop = torch.ops.higher_order.while_loop
    return loop(lambda done, *_: done < count, body, carried, tuple(fixed))[1]
