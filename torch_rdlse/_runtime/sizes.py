"""Sizes that a compiler or an exporter may hold as symbols.

A branch on one would tie the program to the sizes that take it, and so would ``len`` or a shape's
``numel``. These functions ask without doing that.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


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
