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

Program = list[tuple[Stage, int]]
_PLANES_PER_FLUSH = {2: 16, 3: 1}  # float32 accumulators hold only a few thousand pixels well


def _is_due(tile: Tile, z: Any, halo: int) -> Any:
    """Whether a stage with this halo works on plane ``z``."""
    builder = tile.builder
    lowest = greatest(builder, builder.sub(tile.entry(FIRST_PLANE), I64(halo)), I64(0))
    return between(builder, z, lowest, tile.entry(PLANES))


def _emit_band(tile: Tile, program: Program, front: Any, y: Any, stop: Any) -> None:
    """The stages take turns row by row, so that what one leaves in the cache serves the next."""
    builder, width = tile.builder, tile.width
    first, last = (builder.mul(tile.entry(bound), width) for bound in (FIRST_ROW, LAST_ROW))
    turns = []
    for stage, halo in program:
        z, reach = builder.add(front, I64(halo)), builder.mul(I64(halo), width)
        lower = builder.sub(first, reach)
        upper = builder.select(_is_due(tile, z, halo), builder.add(last, reach), lower)
        turns.append((stage, VectorSite(tile, halo, z, y), lower, upper))
    with loop(builder, builder.mul(y, width), builder.mul(stop, width), width) as start:
        for stage, site, lower, upper in turns:
            with builder.if_then(between(builder, start, lower, upper)):
                site.run(stage, start)
    for _, site, _, _ in turns:
        site.close()


def _emit_volume_plane(tile: Tile, program: Program, front: Any) -> None:
    """Cut the rows into bands where the border or the tile's edge changes what a row does."""
    builder, rows, halo = tile.builder, tile.entry(ROWS), I64(program[0][1])
    first, last = tile.entry(FIRST_ROW), tile.entry(LAST_ROW)
    cursor = cgutils.alloca_once_value(builder, greatest(builder, builder.sub(first, halo), I64(0)))
    end = least(builder, builder.add(last, halo), rows)
    band, done = builder.append_basic_block("band"), builder.append_basic_block("done")
    builder.branch(band)
    builder.position_at_end(band)
    y, stop = builder.load(cursor), end
    for cut in (I64(1), builder.sub(rows, I64(1)), first, last):
        stop = builder.select(between(builder, cut, builder.add(y, I64(1)), stop), cut, stop)
    _emit_band(tile, program, front, y, stop)
    builder.store(stop, cursor)
    builder.cbranch(builder.icmp_signed("<", stop, end), band, done)
    builder.position_at_end(done)


def _emit_image_row(tile: Tile, program: Program, front: Any) -> None:
    for stage, halo in program:
        z = tile.builder.add(front, I64(halo))
        with tile.builder.if_then(_is_due(tile, z, halo)):
            site = VectorSite(tile, halo, z, I64(0))
            site.run(stage, I64(0))
            site.close()


def _emit_sweep(tile: Tile, program: Program) -> None:
    builder, first, last = tile.builder, tile.entry(FIRST_PLANE), tile.entry(LAST_PLANE)
    with loop(builder, builder.sub(first, I64(2 * program[0][1])), last, I64(1)) as front:
        (_emit_volume_plane if tile.spec.ndim == 3 else _emit_image_row)(tile, program, front)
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
