"""Records a stage as LLVM vector code that runs over a band of rows."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..._runtime.vectors import (
    I64,
    between,
    hoisting,
    load,
    loop,
    new_block,
    pick,
    prefetch,
    splat,
    store,
)
from ..language import Block, Offset, Stage, StencilPoint, Value
from .arithmetic import Number
from .tile import Tile


class VectorPoint(StencilPoint):
    """Fields are whole arrays, one value a sample, or rings of a few planes of the tile.

    The rows of a band are alike: all or none lie on a border, or in the tile. So each neighbour
    has one pointer for the whole band, and one index serves every pointer. ``z`` and ``y`` place
    the band's first row. Only a row's last block pays for masks.
    """

    def __init__(self, tile: Tile, halo: int, z: Any, y: Any) -> None:
        self.tile, self.halo, self.position = tile, halo, (z, y)
        self.spec, self.builder, self.arithmetic = tile.spec, tile.builder, tile.arithmetic
        self.owned = self._in_tile() if halo else None
        self.pointers: dict[tuple[str, int, tuple[int, int]], Any] = {}
        self.upcoming: list[Any] = []
        self.earlier_totals: dict[str, Any] = {}
        self.hoisted = new_block(self.builder)

    def close(self) -> None:
        """After the band: take back what a halo added to the totals, since another tile does."""
        builder = self.builder
        for name, earlier in self.earlier_totals.items():
            accumulator = self.tile.accumulator(name)
            kept = builder.select(self.owned, builder.load(accumulator), earlier)
            builder.store(kept, accumulator)

    def run(self, stage: Stage, row: Any) -> None:
        """Emit ``row`` of a volume's plane, or ``row + halo`` of an image."""
        builder = self.builder
        self.row, self.start = row, builder.mul(row, self.tile.width)
        start, last = self.start, builder.add(self.start, self.tile.last_x)
        self.row_head = new_block(builder)
        with builder.if_then(builder.icmp_signed(">", last, start)):
            self._emit(stage, start, "first")
            step = I64(self.tile.lanes)
            with loop(builder, builder.add(start, step), last, step) as index:
                self._emit(stage, index, "inner")
        self._emit(stage, last, "last")

    def _emit(self, stage: Stage, index: Any, place: str) -> None:
        self.index, self.place = index, place
        self.mask = self.tile.masks[0] if place == "last" else None
        self.loaded: dict[tuple[str, int], Block] = {}
        stage(self)
        for pointer in self.upcoming:
            for offset in range(0, self.tile.lanes, 8 if self.spec.double else 16):  # cache lines
                ahead = self.builder.add(index, I64(offset))
                prefetch(self.builder, self.builder.gep(pointer, [ahead]))

    def _in_tile(self) -> Any:
        builder, extent = self.builder, self.tile.extent
        return builder.and_(*(between(builder, self.position[k], *extent(k)[:2]) for k in (0, 1)))

    def _has_neighbour(self, axis: int, side: int) -> Any:
        moved = self.builder.add(self.position[axis], I64(side))
        return self.builder.icmp_unsigned("<", moved, self.tile.extent(axis)[2])

    def _pointer(self, field: str, channel: int, sides: tuple[int, int] = (0, 0)) -> Any:
        """What ``index`` counts from, for a neighbour toward these sides of the leading axes."""
        key = field, channel, sides
        if key not in self.pointers:
            if field in self.tile.scratch:
                self.tile.ring(field, channel, self.halo + sides[0])
            self.pointers[key] = self._locate(*key)
        return self.pointers[key]

    def _locate(self, field: str, channel: int, sides: tuple[int, int]) -> Any:
        builder, tile = self.builder, self.tile
        with hoisting(builder, self.hoisted):
            moves = [
                builder.select(self._has_neighbour(axis, side), I64(side), I64(0))
                for axis, side in enumerate(sides)
            ]
            if self.spec.ndim == 3:
                plane = tile.plane(field, channel, builder.add(self.position[0], moves[0]))
                return builder.gep(plane, [builder.mul(moves[1], tile.width)])
            lead = builder.add(I64(self.halo), moves[0])
            if field not in tile.scratch:
                return tile.plane(field, channel, lead)
        with hoisting(builder, self.row_head):  # an image's rings turn with every row
            plane = tile.plane(field, channel, builder.add(self.row, lead))
            return builder.gep(plane, [builder.neg(self.start)])

    def _look_ahead(self, field: str, channel: int) -> None:
        """Fetch a volume's planes early; a tile's runs are too short for the CPU to foresee."""
        known = field in self.tile.scratch or (field, channel) in self.tile.prefetched
        if known or self.spec.ndim == 2:
            return
        self.tile.prefetched.add((field, channel))
        with hoisting(self.builder, self.hoisted):
            z = self.builder.add(self.position[0], I64(2))
            self.upcoming.append(self.tile.plane(field, channel, z))

    def _block(self, field: str, channel: int, code: Any) -> Block:
        ring = self.tile.rings.get((field, channel))
        return Block(self, Number(code, ring.power if ring else 0))

    def _load(self, field: str, channel: int, sides: tuple[int, int] = (0, 0)) -> Any:
        mask = None if field in self.tile.scratch else self.mask  # rings have room to spare
        pointer = self._pointer(field, channel, sides)
        return load(self.builder, pointer, self.index, self.tile.zero, mask)

    @contextlib.contextmanager
    def _if_owned(self) -> Iterator[None]:
        """Outside the tile, a whole array belongs to another thread."""
        with self.builder.if_then(self.owned) if self.halo else contextlib.nullcontext():
            yield

    def apply(self, operation: str, *operands: Value) -> Block:
        numbers = [x.code if isinstance(x, Block) else self.arithmetic.literal(x) for x in operands]
        return Block(self, self.arithmetic.apply(operation, *numbers))

    def constant(self, name: str) -> Block:
        return Block(self, self.tile.constant(name))

    def read(self, field: str, channel: int = 0) -> Block:
        if field in self.spec.uniform:
            return Block(self, self.tile.uniform(field, channel))
        if (field, channel) not in self.loaded:
            self._look_ahead(field, channel)
            code = self._load(field, channel)
            self.loaded[field, channel] = self._block(field, channel, code)
        return self.loaded[field, channel]

    def neighbour(self, field: str, channel: int, axis: int, side: int, *, odd: bool) -> Block:
        if axis == self.spec.ndim - 1:
            return self._block(field, channel, self._along_row(field, channel, side, 1 - 2 * odd))
        builder, real = self.builder, self.tile.real
        self._look_ahead(field, channel)
        code = self._load(field, channel, (0, side) if axis else (side, 0))
        if odd:
            with hoisting(builder, self.hoisted):
                mirror = builder.select(self._has_neighbour(axis, side), real(1.0), real(-1.0))
                mirror = splat(builder, mirror, self.tile.lanes)
            code = builder.fmul(code, mirror, flags=("contract",))
        return self._block(field, channel, code)

    def diagonal(self, field: str, channel: int, offset: Offset, *, zero: bool = False) -> Block:
        builder, sides = self.builder, (offset[0], offset[1] if self.spec.ndim == 3 else 0)
        if offset[-1]:
            code = self._along_row(field, channel, offset[-1], 0 if zero else 1, sides)
        else:
            code = self._load(field, channel, sides)
        if zero:
            with hoisting(builder, self.hoisted):
                exists = builder.and_(*(self._has_neighbour(*pair) for pair in enumerate(sides)))
            code = builder.select(exists, code, self.tile.zero)
        return self._block(field, channel, code)

    def _along_row(
        self, field: str, channel: int, side: int, mirror: int, sides: tuple[int, int] = (0, 0)
    ) -> Any:
        """Past the row's end, the last pixel times ``mirror``: 1, −1 or 0."""
        builder, pointer = self.builder, self._pointer(field, channel, sides)
        index = builder.add(self.index, I64(side))
        if self.place == "inner" or (self.place, side) == ("first", 1):
            return load(builder, pointer, index, self.tile.zero)
        own = (
            self._load(field, channel, sides) if any(sides) else self.read(field, channel).code.code
        )
        ghost = builder.fneg(own) if mirror < 0 else own if mirror else self.tile.zero
        if self.place == "first":
            return pick(builder, own, ghost, [self.tile.lanes, *range(self.tile.lanes - 1)])
        return load(builder, pointer, index, ghost, self.tile.masks[side])

    def write(self, field: str, value: Block, channel: int = 0) -> None:
        pointer = self._pointer(field, channel)
        if field in self.tile.scratch:
            self.tile.rings[field, channel].power = value.code.power
            store(self.builder, pointer, self.index, value.code.code, self.mask)
            return
        with self._if_owned():
            code = self.arithmetic.rescaled(value.code)
            store(self.builder, pointer, self.index, code, self.mask)

    def accumulate(self, field: str, value: Block, channel: int = 0) -> None:
        pointer = self._pointer(field, channel)
        self._look_ahead(field, channel)
        with self._if_owned():
            code = self.arithmetic.rescaled(value.code)
            code = self.builder.fadd(self._load(field, channel), code, flags=("contract",))
            store(self.builder, pointer, self.index, code, self.mask)

    def total(self, name: str, value: Block) -> None:
        builder, accumulator = self.builder, self.tile.accumulator(name)
        if self.halo and name not in self.earlier_totals:
            with hoisting(builder, self.hoisted):
                self.earlier_totals[name] = builder.load(accumulator)
        running = builder.load(accumulator)
        added = builder.fadd(running, self.arithmetic.rescaled(value.code), flags=("contract",))
        if self.mask is not None:
            added = builder.select(self.mask, added, running)
        builder.store(added, accumulator)
