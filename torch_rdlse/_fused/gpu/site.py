"""Records a stage as the source of a Triton kernel, one program for each block of pixels."""

import functools
from typing import NamedTuple

from .. import forward
from ..language import CONSTANTS, Block, Site, Spec, Stage, Value

BLOCK = 256
WARPS = 8
_RECOMPUTED = ("flux", "gates")  # from φ, which saves a launch and 2·ndim passes over memory
_TEMPLATES = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "greater": "{} > {}",
    "equal": "{} == {}",
    "min": "tl.minimum({}, {}, propagate_nan=tl.PropagateNan.ALL)",
    "max": "tl.maximum({}, {}, propagate_nan=tl.PropagateNan.ALL)",
    "where": "tl.where({}, {}, {})",
    "abs": "tl.abs({})",
    "rsqrt": "1.0 / tl.sqrt({})",
}


class Source(NamedTuple):
    """A kernel that takes each field and its sample stride, then ``SIZES``, then the constants."""

    text: str
    fields: tuple[str, ...]


SIZES = ("size", "blocks", "length0", "length1", "length2")


class _Recorder:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[str, str] = {}
        self.fields: dict[str, None] = {}

    def name(self, expression: str) -> str:
        """The variable that holds an expression, which is computed once."""
        if expression not in self.names:
            self.names[expression] = f"v{len(self.names)}"
            self.lines.append(f"{self.names[expression]} = {expression}")
        return self.names[expression]


class TritonSite(Site):
    """``index`` counts a sample's pixels, and ``position`` holds its coordinate on each axis."""

    def __init__(self, spec: Spec, code: _Recorder, index: str, position: list[str]) -> None:
        self.spec, self.code, self.index, self.position = spec, code, index, position
        self.recomputed: dict[tuple[str, int], Block] = {}

    def _block(self, expression: str) -> Block:
        return Block(self, self.code.name(expression))

    def _operand(self, value: Value) -> str:
        if isinstance(value, Block):
            return value.code
        return self.code.name(f"tl.full([{BLOCK}], {float(value)!r}, real)")

    def _pointer(self, field: str, channel: int, length: str) -> str:
        self.code.fields[field] = None
        # Sample and channel offsets are always 64-bit.
        offset = f"sample * {field}_stride + {channel} * tl.cast({length}, tl.int64)"
        return self.code.name(f"{field} + ({offset})")

    def apply(self, operation: str, *operands: Value) -> Block:
        return self._block(_TEMPLATES[operation].format(*map(self._operand, operands)))

    def constant(self, name: str) -> Block:
        return self._block(f"tl.full([{BLOCK}], {name}, tl.float64).to(real)")

    def read(self, field: str, channel: int = 0) -> Block:
        if field in _RECOMPUTED:
            if not self.recomputed:
                forward.normals_and_gates(self)
            return self.recomputed[field, channel]
        if field in self.spec.uniform:
            return self._block(f"tl.load({self._pointer(field, channel, '1')})")
        pointer = self._pointer(field, channel, "size")
        return self._block(f"tl.load({pointer} + {self.index}, active, 0.0)")

    def neighbour(self, field: str, channel: int, axis: int, side: int, *, odd: bool) -> Block:
        name, position = self.code.name, list(self.position)
        inside = name(f"{position[axis]} " + ("> 0" if side < 0 else f"< length{axis} - 1"))
        move = name(f"tl.where({inside}, {side}, 0).to(index.dtype)")
        stride = "".join(f" * length{later}" for later in range(axis + 1, self.spec.ndim))
        position[axis] = name(f"{position[axis]} + {move}")
        there = TritonSite(self.spec, self.code, name(f"{self.index} + {move}{stride}"), position)
        value = there.read(field, channel).code
        return self._block(f"tl.where({inside}, {value}, -{value})") if odd else Block(self, value)

    def write(self, field: str, value: Block, channel: int = 0) -> None:
        if field in _RECOMPUTED:
            self.recomputed[field, channel] = value
        else:
            pointer = self._pointer(field, channel, "size")
            self.code.lines.append(f"tl.store({pointer} + index, {value.code}, active)")

    def accumulate(self, field: str, value: Block, channel: int = 0) -> None:
        # Not through read(), which would return the value from before an earlier store.
        address = f"{self._pointer(field, channel, 'size')} + index"
        total = f"tl.load({address}, active, 0.0) + {value.code}"
        self.code.lines.append(f"tl.store({address}, {total}, active)")

    def total(self, name: str, value: Block) -> None:
        pointer = self._pointer("partials", self.spec.totals.index(name), "blocks")
        total = f"tl.sum(tl.where(active, {value.code}, 0.0))"
        self.code.lines.append(f"tl.store({pointer} + block, {total})")


@functools.cache
def record(stage: Stage, spec: Spec, wide: bool) -> Source:
    """A stage's kernel. ``wide`` is for samples of 2³¹ pixels or more."""
    code = _Recorder()
    code.lines += [
        f"real: tl.constexpr = tl.float{64 if spec.double else 32}",
        "sample = (tl.program_id(0) // blocks).to(tl.int64)",
        f"block = (tl.program_id(0) % blocks).to(tl.int{64 if wide else 32})",
        f"index = block * {BLOCK} + tl.arange(0, {BLOCK})",
        "active = index < size",
    ]
    position, rest = [], "index"
    for axis in reversed(range(1, spec.ndim)):
        position.append(code.name(f"{rest} % length{axis}"))
        rest = code.name(f"{rest} // length{axis}")
    stage(TritonSite(spec, code, "index", [rest, *reversed(position)]))
    parameters = [
        *(f"{field}, {field}_stride" for field in code.fields),
        *SIZES,
        *(f"{name}: tl.float64" for name in CONSTANTS),
    ]
    body = "".join(f"    {line}\n" for line in code.lines)
    return Source(f"def {stage.__name__}({', '.join(parameters)}):\n{body}", tuple(code.fields))
