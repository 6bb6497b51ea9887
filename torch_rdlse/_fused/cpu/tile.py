"""What the stages of a kernel share: the tile's geometry, its memory and its sums."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..._runtime.vectors import I64, call, filled, hoisting, lanes_within, new_block, splat, suffix
from ..language import CONSTANTS, Spec, scratch_channels
from . import layout
from .arithmetic import Arithmetic, Number


class Ring:
    """The last few planes of one channel of a scratch field."""

    def __init__(self, builder: Any, number: int, lead: int) -> None:
        self.number, self.lead = number, lead  # ``lead`` is the halo of the stage that writes it
        self.power, self.depth = 0, 1
        self.final_depth = cgutils.alloca_once(builder, I64)  # known once every stage is emitted


class Tile:
    """Reads the table of ``layout.py``. All that it computes goes ahead of the loops."""

    def __init__(self, builder: Any, spec: Spec, table: Any, lanes: int) -> None:
        self.builder, self.spec, self.table, self.lanes = builder, spec, table, lanes
        self.real = ir.DoubleType() if spec.double else ir.FloatType()
        self.zero = filled(self.real, 0.0, lanes)
        self.hoisted = new_block(builder)
        self.scratch = scratch_channels(spec)
        self.rings: dict[tuple[str, int], Ring] = {}
        self.prefetched: set[tuple[str, int]] = set()
        self.accumulators: dict[str, Any] = {}
        self._entries: dict[int, Any] = {}
        unit = self._scalar(layout.CONSTANT_VALUES, CONSTANTS.index("half_inverse_h0"))
        self.arithmetic = Arithmetic(builder, self.hoisted, unit)
        self.width = self.entry(layout.WIDTH)
        self.last_x = builder.and_(builder.sub(self.width, I64(1)), I64(-lanes))
        # For a row's last block: the lanes that exist, and those that have each neighbour.
        self.masks = {
            side: lanes_within(builder, builder.add(self.last_x, I64(side)), self.width, lanes)
            for side in (-1, 0, 1)
        }

    def entry(self, index: int) -> Any:
        if index not in self._entries:
            with hoisting(self.builder, self.hoisted):
                self._entries[index] = self.builder.load(self.builder.gep(self.table, [I64(index)]))
        return self._entries[index]

    def extent(self, axis: int) -> list[Any]:
        """Along planes (0) or rows (1): the tile's first, the one past its last, and the size."""
        planes = layout.FIRST_PLANE, layout.LAST_PLANE, layout.PLANES
        rows = layout.FIRST_ROW, layout.LAST_ROW, layout.ROWS
        return [self.entry(index) for index in (planes, rows)[axis]]

    def _pointer(self, index: int, offset: Any, kind: Any = None) -> Any:
        base = self.builder.inttoptr(self.entry(index), (kind or self.real).as_pointer())
        return self.builder.gep(base, [offset])

    def _scalar(self, index: int, offset: int) -> Number:
        with hoisting(self.builder, self.hoisted):
            value = self.builder.load(self._pointer(index, I64(offset)))
            return Number(splat(self.builder, value, self.lanes), uniform=True)

    def constant(self, name: str) -> Number:
        if name == "half_inverse_h0":
            return self.arithmetic.unit
        return self._scalar(layout.CONSTANT_VALUES, CONSTANTS.index(name))

    def uniform(self, field: str, channel: int) -> Number:
        return self._scalar(layout.FIRST_FIELD + layout.FIELDS.index(field), channel)

    def ring(self, field: str, channel: int, lead: int) -> Ring:
        """A ring, made deep enough for the plane that is ``lead`` ahead of the sweep's last."""
        if (field, channel) not in self.rings:
            self.rings[field, channel] = Ring(self.builder, len(self.rings), lead)
        ring = self.rings[field, channel]
        ring.depth = max(ring.depth, ring.lead - lead + 1)
        return ring

    def plane(self, field: str, channel: int, z: Any) -> Any:
        """Where a plane starts, or would start if a ring held all of its rows."""
        builder, entry = self.builder, self.entry
        add, mul = builder.add, builder.mul
        if field not in self.scratch:
            index = layout.FIRST_FIELD + layout.FIELDS.index(field)
            plane = add(mul(I64(channel), entry(layout.PLANES)), z)
            pixels = mul(entry(layout.ROWS), self.width) if self.spec.ndim == 3 else self.width
            return self._pointer(index, mul(plane, pixels))
        ring, size = self.rings[field, channel], entry(layout.RING_SIZE)
        start = mul(I64(ring.number * layout.RING_PLANES), size)
        if self.spec.ndim == 3:
            skipped = builder.sub(I64(layout.MAX_HALO), entry(layout.FIRST_ROW))
            start = add(start, mul(skipped, self.width))
        slot = builder.urem(z, builder.load(ring.final_depth))
        return builder.gep(self._pointer(layout.RINGS, start), [mul(slot, size)])

    def close_rings(self) -> None:
        """Shallow rings spare the cache in a volume; in an image, a division would cost more."""
        with hoisting(self.builder, self.hoisted):
            for ring in self.rings.values():
                depth = ring.depth if self.spec.ndim == 3 else layout.RING_PLANES
                self.builder.store(I64(depth), ring.final_depth)

    def accumulator(self, name: str) -> Any:
        if name not in self.accumulators:
            self.accumulators[name] = cgutils.alloca_once(self.builder, self.zero.type)
            with hoisting(self.builder, self.hoisted):
                self.builder.store(self.zero, self.accumulators[name])
        return self.accumulators[name]

    def flush_totals(self) -> None:
        """Move the accumulators into the tile's sums, which are float64."""
        builder, double = self.builder, ir.DoubleType()
        for name, accumulator in self.accumulators.items():
            reduce = f"llvm.vector.reduce.fadd.{suffix(self.zero.type)}"
            lanes = builder.load(accumulator)
            builder.store(self.zero, accumulator)
            value = call(builder, reduce, self.real, self.real(0.0), lanes, flags=("reassoc",))
            value = value if self.spec.double else builder.fpext(value, double)
            pointer = self._pointer(layout.PARTIAL_SUMS, I64(self.spec.totals.index(name)), double)
            builder.store(builder.fadd(builder.load(pointer), value), pointer)
