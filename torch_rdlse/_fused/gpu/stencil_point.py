"""Records a stage as a Triton kernel in which each thread works on a patch of pixels.

Nothing is computed or loaded twice within a patch. That makes it cheap to recompute the normals
and the reaction around the patch, so a whole step in 2D is one launch with no shared memory.
"""

import functools
import itertools

import torch

from .. import forward
from ..language import Block, Offset, Spec, Stage, StencilPoint, Value
from .source import Source, Writer

_PATCHES: dict[int, dict[Stage, tuple[int, ...]]] = {  # larger ones would not fit in the registers
    2: {forward.diffusion: (4, 4)},
    3: {forward.reaction: (2, 2, 2), forward.diffusion: (4, 2, 2)},
}
_NORMALS: dict[str, Stage] = {"flux": forward.normals_and_gates, "gates": forward.normals_and_gates}
# In 3D, the reaction around even a small patch spills registers, so there it has its own launch.
_RECOMPUTED: dict[int, dict[str, Stage]] = {2: {**_NORMALS, "half": forward.reaction}, 3: _NORMALS}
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
    "rsqrt": "tl.rsqrt({})",
}


class TritonPoint(StencilPoint):
    """The pixel at an offset from the first of each thread's patch."""

    def __init__(self, code: Writer, offset: Offset, known: dict[Offset, "TritonPoint"]) -> None:
        self.spec, self.code, self.offset, self.known = code.spec, code, offset, known
        self.derived = _RECOMPUTED[code.spec.ndim]
        self.recomputed: dict[tuple[str, int], Block] = {}

    def at(self, offset: Offset) -> "TritonPoint":
        return self.known.setdefault(offset, TritonPoint(self.code, offset, self.known))

    def _block(self, expression: str) -> Block:
        return Block(self, self.code.name(expression))

    def _operand(self, value: Value) -> str:
        if isinstance(value, Block):
            return value.code
        return self.code.name(f"tl.full([], {float(value)!r}, {self.code.real})")

    def _address(self, field: str, channel: int) -> str:
        return f"{self.code.pointer(field, channel)} + {self.code.index(self.offset)}"

    def _mirrored(self, value: Block, axis: int) -> Block:
        """A vector's component along an axis changes sign past that axis's border."""
        inside = self.code.within(axis, self.offset[axis])
        return self._block(f"tl.where({inside}, {value.code}, -{value.code})")

    def apply(self, operation: str, *operands: Value) -> Block:
        template = _TEMPLATES[operation]
        if operation == "rsqrt" and self.spec.double:  # the device's own has fewer digits
            template = "1.0 / tl.sqrt({})"
        return self._block(template.format(*map(self._operand, operands)))

    def constant(self, name: str) -> Block:
        return self._block(f"tl.full([], {name}, {self.code.real})")

    def read(self, field: str, channel: int = 0) -> Block:
        if field in self.derived:
            if (field, channel) not in self.recomputed:
                self.derived[field](self)
            return self.recomputed[field, channel]
        if field in self.spec.uniform:
            return self._block(f"tl.load({self.code.pointer(field, channel, '1')})")
        value = Block(self, self.code.load(self._address(field, channel)))
        return self._mirrored(value, channel) if field == "velocity" else value

    def neighbour(self, field: str, channel: int, axis: int, side: int, *, odd: bool) -> Block:
        there = self.at(tuple(x + side * (k == axis) for k, x in enumerate(self.offset)))
        value = there.read(field, channel)
        return there._mirrored(value, axis) if odd and field not in self.derived else value

    def diagonal(self, field: str, channel: int, offset: Offset, *, zero: bool = False) -> Block:
        there = self.at(tuple(x + shift for x, shift in zip(self.offset, offset, strict=True)))
        value, exists = there.read(field, channel), self.code.exists
        return (
            self._block(f"tl.where({exists(there.offset)}, {value.code}, 0.0)") if zero else value
        )

    def write(self, field: str, value: Block, channel: int = 0) -> None:
        if field in self.derived:
            self.recomputed[field, channel] = value
        else:
            address, exists = self._address(field, channel), self.code.exists(self.offset)
            self.code.lines.append(f"tl.store({address}, {value.code}, {exists})")

    def accumulate(self, field: str, value: Block, channel: int = 0) -> None:
        # Not through read(), which would return the value from before an earlier store.
        address, exists = self._address(field, channel), self.code.exists(self.offset)
        total = f"tl.load({address}, {exists}, 0.0) + {value.code}"
        self.code.lines.append(f"tl.store({address}, {total}, {exists})")

    def total(self, name: str, value: Block) -> None:
        totals, index = self.code.totals, self.spec.totals.index(name)
        share = f"tl.where({self.code.exists(self.offset)}, {value.code}, 0.0)"
        totals[index] = self.code.name(f"{totals[index]} + {share}" if index in totals else share)


def is_recomputed(stage: Stage, spec: Spec) -> bool:
    """Whether the stages that read this one's results compute them, so that it has no launch."""
    return stage is forward.normals or stage in _RECOMPUTED[spec.ndim].values()


@functools.cache
def record(stage: Stage, spec: Spec, wide: bool) -> Source:
    """A stage's kernel. ``wide`` is for samples of 2³⁰ pixels or more."""
    # A patch's loads are inline PTX, which only NVIDIA's compiler takes.
    patch = (_PATCHES[spec.ndim] if torch.version.hip is None else {}).get(stage, (1,) * spec.ndim)
    code = Writer(spec, patch, wide)
    origin = TritonPoint(code, (0,) * spec.ndim, {})
    for offset in itertools.product(*map(range, patch)):
        stage(origin.at(offset))
    return code.finish(stage.__name__)
