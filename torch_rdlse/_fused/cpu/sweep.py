"""A whole launch on one tile, in one sweep over memory.

The stages move through the planes together, each one plane behind the last, and hand their
results on through rings that stay in the cache.
"""

import ast
import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..language import Spec, Stage
from ..programs import stages
from .compiler import compile_cached
from .layout import FIRST_PLANE, FIRST_ROW, LANES, LAST_PLANE, LAST_ROW, PLANES, ROWS
from .site import VectorSite
from .tile import Tile
from .vectors import I64, between, greatest, least, loop

_PLANES_PER_FLUSH = {2: 16, 3: 1}  # float32 accumulators hold only a few thousand pixels well


def _emit_bands(tile: Tile, stage: Stage, halo: int, z: Any) -> None:
    """Cut a volume's plane where the border or the tile's edge changes what a row does."""
    builder, rows = tile.builder, tile.entry(ROWS)
    first, last = tile.entry(FIRST_ROW), tile.entry(LAST_ROW)
    cursor = cgutils.alloca_once_value(
        builder, greatest(builder, builder.sub(first, I64(halo)), I64(0))
    )
    end = least(builder, builder.add(last, I64(halo)), rows)
    band, done = builder.append_basic_block("band"), builder.append_basic_block("done")
    builder.branch(band)
    builder.position_at_end(band)
    y, stop = builder.load(cursor), end
    for cut in (I64(1), builder.sub(rows, I64(1)), first, last):
        stop = builder.select(between(builder, cut, builder.add(y, I64(1)), stop), cut, stop)
    VectorSite(tile, halo, z, y).run(stage, stop)
    builder.store(stop, cursor)
    builder.cbranch(builder.icmp_signed("<", stop, end), band, done)
    builder.position_at_end(done)


def _emit_sweep(tile: Tile, program: list[tuple[Stage, int]]) -> None:
    builder, first, last = tile.builder, tile.entry(FIRST_PLANE), tile.entry(LAST_PLANE)
    with loop(builder, builder.sub(first, I64(2 * program[0][1])), last, I64(1)) as front:
        for stage, halo in program:
            z = builder.add(front, I64(halo))
            lowest = greatest(builder, builder.sub(first, I64(halo)), I64(0))
            with builder.if_then(between(builder, z, lowest, tile.entry(PLANES))):
                if tile.spec.ndim == 3:
                    _emit_bands(tile, stage, halo, z)
                else:
                    VectorSite(tile, halo, z, I64(0)).run(stage, I64(1))
        left = builder.sub(builder.sub(last, front), I64(1))
        due = builder.urem(left, I64(_PLANES_PER_FLUSH[tile.spec.ndim]))
        with builder.if_then(builder.icmp_signed("==", due, I64(0))):
            tile.flush_totals()
    tile.close_rings()


@intrinsic(prefer_literal=True)
def _sweep(_: Any, variant: Any, table: Any) -> Any:
    if not isinstance(variant, types.StringLiteral):
        return None
    program, fields = ast.literal_eval(variant.literal_value)
    spec = Spec(*fields)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Two vectors at once hide each other's latency, given spare registers and long rows.
        roomy = "+avx512f" in context.codegen().magic_tuple()[2] and not spec.double
        lanes = 2 * LANES if roomy and spec.ndim == 2 else LANES
        _emit_sweep(Tile(builder, spec, arguments[1], lanes), stages(program, spec))

    return types.void(variant, table), generate


@functools.cache
def tile_kernel(program: str, spec: Spec) -> Any:
    """The compiled sweep, which takes the table of ``layout.py``."""
    variant = repr((program, tuple(spec)))

    def sweep(table: Any) -> None:
        _sweep(variant, table)

    return compile_cached(sweep, types.void(types.CPointer(types.int64)), variant=variant)
