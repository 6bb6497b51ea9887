"""A whole launch on one tile, in one sweep over memory.

The stages move through the planes together, each one plane behind the last, and hand their
results on through rings that stay in the cache.
"""

import ast
import functools
from typing import Any

from numba import types
from numba.extending import intrinsic

from ..language import Spec
from ..programs import stages
from .compiler import compile_cached
from .layout import FIRST_PLANE, FIRST_ROW, LAST_PLANE, LAST_ROW, PLANES, ROWS
from .site import I64, VectorSite


@intrinsic(prefer_literal=True)
def _run_stage(
    _: Any, variant: Any, index: Any, table: Any, z: Any, first_row: Any, last_row: Any
) -> Any:
    """Run one of a program's stages on rows of plane ``z``."""
    if not isinstance(variant, types.StringLiteral):
        return None
    program, fields = ast.literal_eval(variant.literal_value)
    spec = Spec(*fields)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, index, table, z, first_row, last_row = arguments
        rings: dict[str, int] = {}
        for number, (stage, halo) in enumerate(stages(program, spec)):
            with builder.if_then(builder.icmp_signed("==", index, I64(number))):
                VectorSite(builder, spec, rings, table, z).run(stage, halo, first_row, last_row)

    return types.void(variant, types.int64, table, types.int64, types.int64, types.int64), generate


@functools.cache
def tile_kernel(program: str, spec: Spec) -> Any:
    """The compiled sweep, which takes the table of ``layout.py``."""
    variant = repr((program, tuple(spec)))
    halos = tuple(halo for _, halo in stages(program, spec))

    def sweep(table: Any) -> None:
        first, last = table[FIRST_PLANE], table[LAST_PLANE]
        for front in range(first - 2 * halos[0], last):
            for index in range(len(halos)):
                halo = halos[index]
                z = front + halo
                if max(first - halo, 0) <= z < table[PLANES]:
                    first_row = max(table[FIRST_ROW] - halo, 0)
                    last_row = min(table[LAST_ROW] + halo, table[ROWS])
                    _run_stage(variant, index, table, z, first_row, last_row)

    signature = types.void(types.CPointer(types.int64))
    return compile_cached(sweep, signature, variant=variant, callback=True)
