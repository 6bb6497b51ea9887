"""Turns recorded stages into Triton kernels, and holds the one that is not pointwise."""

import functools
import hashlib
import inspect
import linecache
from typing import Any

import triton
import triton.language as tl


@functools.cache
def from_source(text: str) -> Any:
    """The kernel that ``text`` defines. Triton reads source through the line cache."""
    filename = f"<torch_rdlse kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, filename, "exec"), namespace)
    function = namespace[text[len("def ") : text.index("(")]]
    # Triton would compile again for each size that is 1 or a multiple of 16, and each alignment.
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


@triton.jit(do_not_specialize=["source", "target", "count", "length", "stride", "radius"])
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
