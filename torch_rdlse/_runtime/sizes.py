"""Sizes that a compiler or an exporter may hold as symbols.

A branch on one would tie the program to the sizes that take it, and so would ``len`` or a shape's
``numel``. These functions ask without doing that.
"""

import contextlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from .mode import exporting_to_onnx

_SHORTEST = 4  # side of an image for which a program for any size is right


def is_symbolic(sizes: Sequence[Any]) -> bool:
    """Whether any of them may vary from call to call."""
    if not torch.compiler.is_compiling():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not all([has_static_value(size) for size in sizes])  # noqa: C419


def surely(condition: Any) -> bool:
    """Whether it holds whatever the sizes turn out to be."""
    if not torch.compiler.is_compiling():
        return bool(condition)
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return statically_known_true(condition)


def surely_equal(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all([surely(a == b) for a, b in zip(first, second, strict=True)])  # noqa: C419


def for_any_size(like: Tensor) -> AbstractContextManager[Any]:
    """For ``torch.export``, around code that is known to branch on no size.

    Torch's own rules for strides leave conditions such as ``5 % (120 * (h // 8)) != 0``. It cannot
    prove them, and would refuse a ``Dim`` for their sake.
    """
    if torch.compiler.is_dynamo_compiling() or not torch.compiler.is_exporting():
        return contextlib.nullcontext()
    symbols: list[Any] = [size for size in like.shape[2:] if isinstance(size, torch.SymInt)]
    for size in symbols if exporting_to_onnx() else ():
        torch._check(size >= _SHORTEST)  # or that exporter cannot tell the length of a slice
    return symbols[0].node.shape_env.suppress_guards() if symbols else contextlib.nullcontext()


def cropped(field: Tensor, sizes: Sequence[Any]) -> Tensor:
    """To the first so many entries along each of its last axes."""
    for dim, size in enumerate(sizes, field.ndim - len(sizes)):
        if surely(field.shape[dim] == size):  # the gradient of any slice is a copy
            continue
        if is_symbolic([size]):
            field = field.index_select(dim, torch.arange(size, device=field.device))
        else:
            field = field.narrow(dim, 0, size)
    return field
