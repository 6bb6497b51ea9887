"""Sums over a box, in place, at a cost that does not depend on its size. One launch an axis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._runtime.kernels import c_function
from ..._runtime.machine import pointer_to
from ..._runtime.vectors import I64, filled, lanes_within, load, loop, pick, store
from .layout import BOXED, CHANNELS, LANES, PLANES, RADII, RINGS, ROWS, TILE, TILES, WIDTH

_STRIP = 1024  # columns summed together along a leading axis


def _for_blocks(builder: Any, count: Any, emit: Callable[[Any, Any], None]) -> Any:
    """Call ``emit(index, mask)`` for whole blocks and then for the rest; return where it ends."""
    whole = builder.and_(count, I64(-LANES))
    with loop(builder, I64(0), whole, I64(LANES)) as index:
        emit(index, None)
    with builder.if_then(builder.icmp_signed("<", whole, count)):
        emit(whole, lanes_within(builder, whole, count, LANES))
    return builder.and_(builder.add(count, I64(LANES - 1)), I64(-LANES))


@intrinsic
def _sum_row(_: Any, row: Any, width: Any, radius: Any, spare: Any) -> Any:
    """Differences of a running sum, which is built in ``spare`` behind radius + 1 zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        zero = filled(context.get_value_type(row.dtype), 0.0, LANES)
        values, count, reach, behind = arguments
        within = builder.gep(behind, [builder.add(reach, I64(1))], source_etype=zero.type.element)
        carry = cgutils.alloca_once_value(builder, zero)

        def scan(index: Any, mask: Any) -> None:
            sums, before = load(builder, values, index, zero, mask), builder.load(carry)
            for shift in (2**k for k in range(LANES.bit_length() - 1)):
                lanes = list(range(LANES - shift, 2 * LANES - shift))
                sums = builder.fadd(sums, pick(builder, zero, sums, lanes))
            store(builder, within, index, builder.fadd(before, sums))
            builder.store(
                builder.fadd(before, pick(builder, sums, sums, [LANES - 1] * LANES)), carry
            )

        def subtract(index: Any, mask: Any) -> None:
            ahead = load(builder, within, builder.add(index, reach), zero)
            sums = builder.fsub(ahead, load(builder, behind, index, zero))
            store(builder, values, index, sums, mask)

        end = _for_blocks(builder, count, scan)
        with loop(builder, end, builder.add(count, reach), I64(LANES)) as index:
            store(builder, within, index, builder.load(carry))
        _for_blocks(builder, count, subtract)

    return types.void(row, types.int64, types.int64, spare), generate


@intrinsic
def _slide(
    _: Any, count: Any, running: Any, entering: Any, leaving: Any, target: Any, original: Any
) -> Any:
    """Move the box on by one row, and store its sum in ``target``, once that has been copied."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        zero = filled(context.get_value_type(running.dtype), 0.0, LANES)

        def emit(index: Any, mask: Any) -> None:
            sums, new, old, own = (load(builder, x, index, zero, mask) for x in arguments[1:5])
            sums = builder.fadd(sums, builder.fsub(new, old))
            for row, value in ((1, sums), (4, sums), (5, own)):
                store(builder, arguments[row], index, value, mask)

        _for_blocks(builder, arguments[0], emit)

    return types.void(types.int64, *[running] * 5), generate


def spare_size(width: int, radii: Sequence[int]) -> int:
    """The scratch memory that a thread needs, in numbers."""
    return max(width + 2 * radii[2] + 3 * LANES, (max(radii[:2]) + 4) * _STRIP)


@functools.cache
def axis_kernel(axis: int, double: bool) -> Any:
    """The kernel for an axis of the grid. Each tile takes an equal share of the work."""
    real, size = (np.float64, 8) if double else (np.float32, 4)

    def along_rows(table: Any) -> None:
        rows, width = table[CHANNELS] * table[PLANES] * table[ROWS], table[WIDTH]
        radius, spare = table[RADII + 2], pointer_to(table[RINGS], real)
        for x in range(radius + 1):
            spare[x] = 0
        for row in range(
            rows * table[TILE] // table[TILES], rows * (table[TILE] + 1) // table[TILES]
        ):
            _sum_row(pointer_to(table[BOXED] + row * width * size, real), width, radius, spare)

    def across_rows(table: Any) -> None:
        length, radius, pitch = table[axis], table[RADII + axis], _STRIP * size
        blocks = table[CHANNELS] * (table[PLANES] if axis else 1)
        columns = table[WIDTH] * (1 if axis else table[ROWS])
        strips = (columns + _STRIP - 1) // _STRIP
        running = pointer_to(table[RINGS], real)
        zeros, unused = (
            pointer_to(table[RINGS] + pitch, real),
            pointer_to(table[RINGS] + 2 * pitch, real),
        )
        tasks = blocks * strips
        for task in range(
            tasks * table[TILE] // table[TILES], tasks * (table[TILE] + 1) // table[TILES]
        ):
            start = task % strips * _STRIP
            count, slot = min(_STRIP, columns - start), 0
            first = table[BOXED] + (task // strips * length * columns + start) * size
            for x in range(count):
                running[x] = zeros[x] = 0
            for row in range(-radius, length):
                entering = pointer_to(first + (row + radius) * columns * size, real)
                # Rows that are overwritten while still in the box wait in a ring.
                original = pointer_to(table[RINGS] + 3 * pitch + slot * count * size, real)
                slot = slot + 1 if slot < radius else 0
                _slide(
                    count,
                    running,
                    entering if row + radius < length else zeros,
                    original if row > radius else zeros,
                    pointer_to(first + row * columns * size, real) if row >= 0 else unused,
                    original,
                )

    signature = types.void(types.CPointer(types.int64))
    function = along_rows if axis == 2 else across_rows
    return c_function(function, signature, variant=repr((axis, double)))
