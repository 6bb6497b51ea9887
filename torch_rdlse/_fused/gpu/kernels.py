"""Turns recorded stages into Triton kernels, and holds the two that are not pointwise."""

import functools
import hashlib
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
    return triton.jit(namespace[text[len("def ") : text.index("(")]])


@triton.jit
def add_partials(
    partials: tl.tensor, sums: tl.tensor, blocks: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """One program a sum: the blocks' shares, in float64 and in a fixed order."""
    row = tl.program_id(0).to(tl.int64)
    total = tl.zeros([BLOCK], tl.float64)
    for first in range(0, blocks, BLOCK):
        index = first + tl.arange(0, BLOCK)
        total += tl.load(partials + row * blocks + index, index < blocks, 0.0).to(tl.float64)
    tl.store(sums + row, tl.sum(total).to(sums.dtype.element_ty))


@triton.jit
def sum_along(
    source: tl.tensor,
    target: tl.tensor,
    count: tl.tensor,
    length: tl.tensor,
    stride: tl.tensor,
    radius: tl.tensor,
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
