"""A whole launch on one tile, in one sweep over memory.

The stages move through the planes together, each one plane behind the last, and hand their
results on through rings that stay in the cache. The front is the plane of the last stage. An
image's rows are planes of one row each.
"""

import ast
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._runtime.kernels import c_function
from ..._runtime.vectors import I64, between, greatest, least, loop
from ..language import Spec, Stage
from ..programs import stages
from .layout import LANES
from .stencil_point import VectorPoint
from .tile import Tile

Program = list[tuple[Stage, int]]
_BAND_ROWS = 32  # at most, since float32 accumulators hold only so many pixels well


def _reach(tile: Tile, halo: int, axis: int) -> tuple[Any, Any]:
    """Along planes (0) or rows (1): the first that a stage works on, and the one past its last."""
    builder, (first, last, size) = tile.builder, tile.extent(axis)
    return (
        greatest(builder, builder.sub(first, I64(halo)), I64(0)),
        least(builder, builder.add(last, I64(halo)), size),
    )


@contextlib.contextmanager
def _bands(builder: Any, start: Any, end: Any, cuts: list[Any]) -> Iterator[tuple[Any, Any]]:
    """A loop over the pieces into which the cuts divide a range that is not empty."""
    cursor = cgutils.alloca_once_value(builder, start)
    band, done = builder.append_basic_block("band"), builder.append_basic_block("done")
    builder.branch(band)
    builder.position_at_end(band)
    first = builder.load(cursor)
    stop = least(builder, builder.add(first, I64(_BAND_ROWS)), end)
    for cut in cuts:
        stop = builder.select(between(builder, cut, builder.add(first, I64(1)), stop), cut, stop)
    yield first, stop
    builder.store(stop, cursor)
    builder.cbranch(builder.icmp_signed("<", stop, end), band, done)
    builder.position_at_end(done)


def _cuts(tile: Tile, halo: int, axis: int) -> list[Any]:
    """Where a stage starts or stops, meets a border, or enters or leaves the tile."""
    first, last, size = tile.extent(axis)
    return [*_reach(tile, halo, axis), I64(1), tile.builder.sub(size, I64(1)), first, last]


def _emit_band(tile: Tile, program: Program, front: Any, y: Any, rows: tuple[Any, Any]) -> None:
    """The stages take turns row by row, so that what one leaves in the cache serves the next."""
    builder, turns = tile.builder, []
    for stage, halo in program:
        z = builder.add(front, I64(halo))
        due = between(builder, z, *_reach(tile, halo, 0))
        if tile.spec.ndim == 3:
            due = builder.and_(due, between(builder, y, *_reach(tile, halo, 1)))
        turns.append((stage, due, VectorPoint(tile, halo, z, y)))
    with loop(builder, *rows, I64(1)) as row:
        for stage, due, point in turns:
            with builder.if_then(due, likely=True):
                point.run(stage, row)
    for _, _, point in turns:
        point.close()
    tile.flush_totals()


def _emit_sweep(tile: Tile, program: Program) -> None:
    builder, widest = tile.builder, program[0][1]
    first, last, _ = tile.extent(0)
    fronts = builder.sub(first, I64(2 * widest)), last
    halos = sorted({halo for _, halo in program})
    if tile.spec.ndim == 2:
        cuts = [builder.sub(cut, I64(halo)) for halo in halos for cut in _cuts(tile, halo, 0)]
        with _bands(builder, *fronts, cuts) as rows:
            _emit_band(tile, program, rows[0], I64(0), rows)
    else:
        cuts = [cut for halo in halos for cut in _cuts(tile, halo, 1)]
        with (
            loop(builder, *fronts, I64(1)) as front,
            _bands(builder, *_reach(tile, widest, 1), cuts) as rows,
        ):
            _emit_band(tile, program, front, rows[0], rows)
    tile.close_rings()


@intrinsic(prefer_literal=True)
def _sweep(_: Any, variant: Any, table: Any) -> Any:
    if not isinstance(variant, types.StringLiteral):
        return None
    program, fields = ast.literal_eval(variant.literal_value)
    spec = Spec(*fields)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Two vectors at once hide each other's latency, given spare registers.
        roomy = "+avx512f" in context.codegen().magic_tuple()[2] and not spec.double
        lanes = 2 * LANES if roomy else LANES
        _emit_sweep(Tile(builder, spec, arguments[1], lanes), stages(program, spec))

    return types.void(variant, table), generate


@functools.cache
def tile_kernel(program: str, spec: Spec) -> Any:
    """The compiled sweep, which takes the table of ``layout.py``."""
    variant = repr((program, tuple(spec)))

    def sweep(table: Any) -> None:
        _sweep(variant, table)

    return c_function(sweep, types.void(types.CPointer(types.int64)), variant=variant)
