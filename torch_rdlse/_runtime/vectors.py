"""LLVM vectors, masks and loops, for the code that emits kernels."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

I32, I64 = ir.IntType(32), ir.IntType(64)


def call(builder: Any, name: str, result: Any, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=flags)


def suffix(vector: Any) -> str:
    """How the names of LLVM's intrinsics spell a vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """The given lanes of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return pick(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)


def filled(element: Any, value: float, lanes: int) -> Any:
    return ir.Constant(ir.VectorType(element, lanes), [value] * lanes)


def lanes_within(builder: Any, first: Any, count: Any, lanes: int) -> Any:
    """The mask of the lanes for which ``0 <= first + lane < count``."""
    offsets = ir.Constant(ir.VectorType(I32, lanes), list(range(lanes)))
    first, count = (splat(builder, builder.trunc(value, I32), lanes) for value in (first, count))
    return builder.icmp_unsigned("<", builder.add(first, offsets), count)


def _vector_at(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    address = builder.gep(pointer, [index], source_etype=kind.element)
    return builder.bitcast(address, kind.as_pointer())


def load(builder: Any, pointer: Any, index: Any, fallback: Any, mask: Any = None) -> Any:
    """A vector of the type of ``fallback``, which fills the lanes outside the mask."""
    kind = fallback.type
    address = _vector_at(builder, pointer, index, kind)
    if mask is None:
        return builder.load(address, align=1, typ=kind)
    name = f"llvm.masked.load.{suffix(kind)}.p0"
    return call(builder, name, kind, address, I32(1), mask, fallback)


def store(builder: Any, pointer: Any, index: Any, value: Any, mask: Any = None) -> None:
    address = _vector_at(builder, pointer, index, value.type)
    if mask is None:
        builder.store(value, address, align=1)
    else:
        name = f"llvm.masked.store.{suffix(value.type)}.p0"
        call(builder, name, ir.VoidType(), value, address, I32(1), mask)


def prefetch(builder: Any, pointer: Any) -> None:
    """Ask for an address, valid or not, to be read into the second-level cache."""
    address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))


@contextlib.contextmanager
def loop(builder: Any, start: Any, stop: Any, step: Any) -> Iterator[Any]:
    """``for index in range(start, stop, step)``, tested at its end."""
    before = builder.block
    body, after = builder.append_basic_block("loop"), builder.append_basic_block("after")
    builder.cbranch(builder.icmp_signed("<", start, stop), body, after)
    builder.position_at_end(body)
    index = builder.phi(I64)
    index.add_incoming(start, before)
    yield index
    # Empty assembly hides the index from LLVM, which would give each pointer a counter of its own.
    following = builder.asm(
        ir.FunctionType(I64, [I64]), "", "=r,0", [builder.add(index, step)], False
    )
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
    builder.position_at_end(after)


def new_block(builder: Any) -> Any:
    """Close the current block and return it, so that hoisted code can still be added to it."""
    closed, opened = builder.block, builder.append_basic_block("next")
    builder.branch(opened)
    builder.position_at_end(opened)
    return closed


@contextlib.contextmanager
def hoisting(builder: Any, block: Any) -> Iterator[None]:
    """Emit at the end of a closed block. Unlike ``goto_block``, this can be nested."""
    current = builder.block
    builder.position_before(block.terminator)
    yield
    if current.is_terminated:
        builder.position_before(current.terminator)
    else:
        builder.position_at_end(current)


def least(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed("<", first, second), first, second)


def greatest(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed(">", first, second), first, second)


def between(builder: Any, value: Any, lower: Any, upper: Any) -> Any:
    compare = builder.icmp_signed
    return builder.and_(compare(">=", value, lower), compare("<", value, upper))
