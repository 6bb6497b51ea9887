"""Small tables of numbers on a device, which are copied there once."""

from typing import Any

import torch
from torch import Tensor

from .mode import mode_of, stream_of

_MOST = 4096
# No copy is waited for. So the host's table is kept, and each stream makes a copy of its own, which
# its later work finds ready.
_copies: dict[Any, tuple[Tensor, dict[int, Tensor]]] = {}
_in_graphs: dict[int, Tensor] = {}  # a CUDA graph holds only their addresses


def literal(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or nested lists, on the device of ``like``. Nothing may write to the result."""
    dtype, mode = dtype or like.dtype, mode_of(like)
    captured = mode.captured
    if not (captured or mode.eager):
        return torch.tensor(values, dtype=dtype, device=like.device)
    key = repr(values), dtype, like.device
    host, by_stream = _copies.get(key) or (None, {})
    if captured:  # which begins with all streams done. A graph cannot record a copy from the host.
        table = next(iter(by_stream.values()), None)
        return (
            _filled(values, like, dtype)
            if table is None
            else _in_graphs.setdefault(id(table), table)
        )
    if (stream := stream_of(like.device)) not in by_stream:
        if len(_copies) >= _MOST:
            _copies.clear()
        with torch.inference_mode(False):
            host = torch.tensor(values, dtype=dtype, device="cpu") if host is None else host
            by_stream[stream] = host.to(like.device, non_blocking=True)
        _copies[key] = host, by_stream
    return by_stream[stream]


def _filled(values: Any, like: Tensor, dtype: torch.dtype) -> Tensor:
    if isinstance(values, list | tuple):
        return torch.stack([_filled(x, like, dtype) for x in values])
    return like.new_full((), values, dtype=dtype)
