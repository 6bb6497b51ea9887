"""Turns recorded stages into Triton kernels, and holds the one that is not pointwise."""

import functools
import hashlib
import linecache
from typing import Any

import triton.language as tl

from ..._runtime import gpu


@functools.cache
def from_source(text: str) -> Any:
    """The kernel that ``text`` defines. Triton reads source through the line cache."""
    filename = f"<torch_rdlse kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, filename, "exec"), namespace)
    return gpu.kernel(namespace[text[len("def ") : text.index("(")]])


@gpu.kernel
def sum_along(
    source: tl.tensor,
    target: tl.tensor,
    count: tl.int64,
    length: tl.int32,
    stride: tl.int64,
    radius: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """The sum within ``radius`` along the axis of the given length and stride."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    position = index // stride % length
    total = tl.zeros([BLOCK], source.dtype.element_ty)
    for shift in range(-radius, radius + 1):
        inside = (index < count) & (position + shift >= 0) & (position + shift < length)
        total += tl.load(source + index + shift * tl.cast(stride, tl.int64), inside, 0.0)
    tl.store(target + index, total, index < count)
