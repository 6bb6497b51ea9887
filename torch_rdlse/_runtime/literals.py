"""Small tables of numbers on a device, which are copied there once."""

from typing import Any

import torch
from torch import Tensor

from .mode import mode_of

_MOST = 4096
_copies: dict[Any, tuple[Tensor, Tensor]] = {}  # the host's is kept, since no copy is waited for
_in_graphs: dict[int, Tensor] = {}  # a CUDA graph holds only their addresses


def literal(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or nested lists, on the device of ``like``. Nothing may write to the result."""
    dtype, mode = dtype or like.dtype, mode_of(like)
    captured = mode.captured
    if not (captured or mode.eager):
        return torch.tensor(values, dtype=dtype, device=like.device)
    key = repr(values), dtype, like.device
    if (kept := _copies.get(key)) is None:
        if captured:  # a graph cannot record a copy from the host
            return _filled(values, like, dtype)
        if len(_copies) >= _MOST:
            _copies.clear()
        with torch.inference_mode(False):
            host = torch.tensor(values, dtype=dtype, device="cpu")
            kept = _copies[key] = host.to(like.device, non_blocking=True), host
    return _in_graphs.setdefault(id(kept[0]), kept[0]) if captured else kept[0]


def _filled(values: Any, like: Tensor, dtype: torch.dtype) -> Tensor:
    if isinstance(values, list | tuple):
        return torch.stack([_filled(x, like, dtype) for x in values])
    return like.new_full((), values, dtype=dtype)
