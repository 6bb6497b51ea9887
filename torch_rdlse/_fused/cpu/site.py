"""Records a stage as LLVM vector code that runs over the rows of one plane of a tile."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..language import CONSTANTS, Block, Site, Spec, Stage, Value, scratch_channels
from . import layout
from .layout import LANES

I32, I64 = ir.IntType(32), ir.IntType(64)
# Reciprocals may be approximated to an ulp or two, but sums keep their order.
_FAST = ("contract", "arcp", "afn", "nsz", "ninf")


def splat(builder: Any, scalar: Any) -> Any:
    vector = ir.VectorType(scalar.type, LANES)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(I32, LANES), None))


def call(builder: Any, name: str, result: Any, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=flags)


class VectorSite(Site):
    """Fields are whole arrays, one value a sample, or rings of a few planes of the tile."""

    def __init__(self, builder: Any, spec: Spec, rings: dict[str, int], table: Any, z: Any) -> None:
        self.builder, self.spec, self.rings, self.table, self.z = builder, spec, rings, table, z
        self.real = ir.DoubleType() if spec.double else ir.FloatType()
        self.vector = ir.VectorType(self.real, LANES)
        self.suffix = f"v{LANES}f{64 if spec.double else 32}"
        self.scratch = scratch_channels(spec)
        self.accumulators: dict[str, Any] = {}
        # What does not change within a plane is loaded in this block, ahead of the loops.
        self.preheader = builder.block
        body = builder.append_basic_block("plane")
        builder.branch(body)
        builder.position_at_end(body)

    def run(self, stage: Stage, halo: int, first_row: Any, last_row: Any) -> None:
        """Emit the loops. Only the first and last block of a row pay for masks."""
        builder, width = self.builder, self._entry(layout.WIDTH)
        last = builder.and_(builder.sub(width, I64(1)), I64(-LANES))
        stop = builder.add(last, I64(1))
        jump = builder.select(builder.icmp_signed(">", last, I64(0)), last, I64(LANES))
        with cgutils.for_range_slice(builder, first_row, last_row, I64(1)) as (self.y, _):
            self.owned = self._in_tile() if halo else cgutils.true_bit
            with cgutils.for_range_slice(builder, I64(LANES), last, I64(LANES)) as (x, _):
                self._emit(stage, x, masked=False)
            with cgutils.for_range_slice(builder, I64(0), stop, jump) as (x, _):
                self._emit(stage, x, masked=True)
        self._flush_totals()

    def _emit(self, stage: Stage, x: Any, *, masked: bool) -> None:
        self.x, self.masked = x, masked
        self.loaded: dict[tuple[str, int], Block] = {}
        stage(self)

    def _entry(self, index: int) -> Any:
        with self.builder.goto_block(self.preheader):
            return self.builder.load(self.builder.gep(self.table, [I64(index)]))

    def _pointer(self, index: int, offset: Any, kind: Any = None) -> Any:
        base = self.builder.inttoptr(self._entry(index), (kind or self.real).as_pointer())
        return self.builder.gep(base, [offset])

    def _scalar(self, index: int, offset: int) -> Block:
        address = self._entry(index)
        with self.builder.goto_block(self.preheader):
            values = self.builder.inttoptr(address, self.real.as_pointer())
            value = self.builder.load(self.builder.gep(values, [I64(offset)]))
            return Block(self, splat(self.builder, value))

    def _between(self, value: Any, lower: Any, upper: Any) -> Any:
        compare = self.builder.icmp_signed
        return self.builder.and_(compare(">=", value, lower), compare("<", value, upper))

    def _in_tile(self) -> Any:
        entry = self._entry
        return self.builder.and_(
            self._between(self.z, entry(layout.FIRST_PLANE), entry(layout.LAST_PLANE)),
            self._between(self.y, entry(layout.FIRST_ROW), entry(layout.LAST_ROW)),
        )

    def _mask(self, shift: int = 0) -> Any:
        """The lanes that lie in the row, after a shift along it."""
        builder = self.builder
        lanes = ir.Constant(ir.VectorType(I32, LANES), [lane + shift for lane in range(LANES)])
        x = builder.add(splat(builder, builder.trunc(self.x, I32)), lanes)
        width = splat(builder, builder.trunc(self._entry(layout.WIDTH), I32))
        return builder.icmp_unsigned("<", x, width)

    def _address(self, field: str, channel: int, z: Any, y: Any, shift: int = 0) -> Any:
        add, mul, entry = self.builder.add, self.builder.mul, self._entry
        if field in self.scratch:
            ring = self.rings.setdefault(f"{field}{channel}", len(self.rings))
            slot = self.builder.and_(z, I64(layout.RING_PLANES - 1))
            plane = add(I64(ring * layout.RING_PLANES), slot)
            if self.spec.ndim == 3:
                y = add(self.builder.sub(y, entry(layout.FIRST_ROW)), I64(layout.MAX_HALO))
            index, rows, width = layout.RINGS, layout.RING_ROWS, layout.RING_WIDTH
        else:
            plane = add(mul(I64(channel), entry(layout.PLANES)), z)
            index = layout.FIRST_FIELD + layout.FIELDS.index(field)
            rows, width = layout.ROWS, layout.WIDTH
        row = self._pointer(index, mul(add(mul(plane, entry(rows)), y), entry(width)))
        pointer = self.builder.gep(row, [add(self.x, I64(shift))])
        return self.builder.bitcast(pointer, self.vector.as_pointer())

    def _load(self, pointer: Any, shift: int = 0, fallback: Value = 0.0) -> Any:
        if not self.masked:
            return self.builder.load(pointer, align=1)
        arguments = pointer, I32(1), self._mask(shift), self._code(fallback)
        return call(self.builder, f"llvm.masked.load.{self.suffix}.p0", self.vector, *arguments)

    def _store(self, pointer: Any, value: Any) -> None:
        if self.masked:
            arguments = value, pointer, I32(1), self._mask()
            call(self.builder, f"llvm.masked.store.{self.suffix}.p0", ir.VoidType(), *arguments)
        else:
            self.builder.store(value, pointer, align=1)

    def _code(self, value: Value) -> Any:
        if isinstance(value, Block):
            return value.code
        return ir.Constant(self.vector, [float(value)] * LANES)

    def apply(self, operation: str, *operands: Value) -> Block:
        builder, codes = self.builder, [self._code(operand) for operand in operands]
        if operation in ("add", "sub", "mul", "div", "neg"):
            code = getattr(builder, f"f{operation}")(*codes, flags=_FAST)
        elif operation in ("greater", "equal"):
            code = builder.fcmp_ordered(">" if operation == "greater" else "==", *codes)
        elif operation in ("min", "max"):  # in the operand order that lets a NaN through
            beyond = builder.fcmp_ordered("<" if operation == "min" else ">", codes[1], codes[0])
            code = builder.select(beyond, codes[1], codes[0])
        elif operation == "where":
            code = builder.select(*codes)
        elif operation == "abs":
            code = call(builder, f"llvm.fabs.{self.suffix}", self.vector, *codes)
        else:
            root = call(builder, f"llvm.sqrt.{self.suffix}", self.vector, *codes, flags=_FAST)
            code = builder.fdiv(self._code(1.0), root, flags=_FAST)
        return Block(self, code)

    def constant(self, name: str) -> Block:
        return self._scalar(layout.CONSTANT_VALUES, CONSTANTS.index(name))

    def read(self, field: str, channel: int = 0) -> Block:
        if field in self.spec.uniform:
            return self._scalar(layout.FIRST_FIELD + layout.FIELDS.index(field), channel)
        if (field, channel) not in self.loaded:
            pointer = self._address(field, channel, self.z, self.y)
            self.loaded[field, channel] = Block(self, self._load(pointer))
        return self.loaded[field, channel]

    def neighbour(self, field: str, channel: int, axis: int, side: int, *, odd: bool) -> Block:
        builder = self.builder
        if axis == self.spec.ndim - 1:
            ghost = self.read(field, channel) * (-1.0 if odd else 1.0) if self.masked else 0.0
            pointer = self._address(field, channel, self.z, self.y, side)
            return Block(self, self._load(pointer, side, ghost))
        position = [self.z, self.y]
        moved = builder.add(position[axis], I64(side))
        inside = self._between(moved, I64(0), self._entry((layout.PLANES, layout.ROWS)[axis]))
        position[axis] = builder.select(inside, moved, position[axis])
        value = Block(self, self._load(self._address(field, channel, *position)))
        if odd:
            mirror = builder.select(inside, self.real(1.0), self.real(-1.0))
            value = value * Block(self, splat(builder, mirror))
        return value

    def write(self, field: str, value: Block, channel: int = 0) -> None:
        # Outside the tile, a whole array belongs to another thread.
        with self.builder.if_then(cgutils.true_bit if field in self.scratch else self.owned):
            self._store(self._address(field, channel, self.z, self.y), value.code)

    def accumulate(self, field: str, value: Block, channel: int = 0) -> None:
        with self.builder.if_then(self.owned):
            pointer = self._address(field, channel, self.z, self.y)
            self._store(pointer, self.builder.fadd(self._load(pointer), value.code))

    def total(self, name: str, value: Block) -> None:
        builder = self.builder
        if name not in self.accumulators:
            self.accumulators[name] = cgutils.alloca_once(builder, self.vector)
            with builder.goto_block(self.preheader):
                builder.store(self._code(0.0), self.accumulators[name])
        code = value.code
        if self.masked:
            code = builder.select(self._mask(), code, self._code(0.0))
        with builder.if_then(self.owned):
            running = builder.load(self.accumulators[name])
            builder.store(builder.fadd(running, code, flags=("contract",)), self.accumulators[name])

    def _flush_totals(self) -> None:
        """Add the plane's sums to the tile's, which are float64."""
        builder, double = self.builder, ir.DoubleType()
        for name, accumulator in self.accumulators.items():
            reduce = f"llvm.vector.reduce.fadd.{self.suffix}"
            lanes = builder.load(accumulator)
            value = call(builder, reduce, self.real, self.real(0.0), lanes, flags=("reassoc",))
            value = value if self.spec.double else builder.fpext(value, double)
            pointer = self._pointer(layout.PARTIAL_SUMS, I64(self.spec.totals.index(name)), double)
            builder.store(builder.fadd(builder.load(pointer), value), pointer)
