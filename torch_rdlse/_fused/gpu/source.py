"""The text of a Triton kernel: its arguments, its threads' places, and its sums."""

import math
from typing import NamedTuple

from triton import knobs

from ..._runtime.gpu import THREADS
from ..language import CONSTANTS, Spec

SIZES = ("length0", "length1", "length2", "blocks")
_PARTIALS_AT_ONCE = 8 * THREADS


class Source(NamedTuple):
    """A kernel that takes each field and its sample stride, then ``SIZES``, then the constants."""

    text: str
    fields: tuple[str, ...]
    patch: tuple[int, ...]  # the pixels of one thread

    def blocks(self, shape: tuple[int, ...]) -> int:
        """The programs that cover one sample."""
        patches = (math.ceil(size / side) for size, side in zip(shape, self.patch, strict=True))
        return math.ceil(math.prod(patches) / THREADS)


class Writer:
    """Collects lines. Each thread works on a patch, and pixels are named by their offset in it."""

    def __init__(self, spec: Spec, patch: tuple[int, ...], wide: bool) -> None:
        self.spec, self.patch, self.integer = spec, patch, f"tl.int{64 if wide else 32}"
        self.real = f"tl.float{64 if spec.double else 32}"
        self.names: dict[str, str] = {}
        self.fields: dict[str, None] = {}
        self.totals: dict[int, str] = {}
        self.lines = [
            "sample = (tl.program_id(0) // blocks).to(tl.int64)",
            f"block = (tl.program_id(0) % blocks).to({self.integer})",
            f"rest = block * {THREADS} + tl.arange(0, {THREADS})",
        ]
        for axis in reversed(range(1, spec.ndim)):
            count = self.name(f"tl.cdiv(length{axis}, {patch[axis]})")
            self.lines += [f"first{axis} = rest % {count} * {patch[axis]}", f"rest //= {count}"]
        self.lines.append(f"first0 = rest * {patch[0]}")

    def name(self, expression: str) -> str:
        """The variable that holds an expression, which is computed once."""
        if expression not in self.names:
            self.names[expression] = f"v{len(self.names)}"
            self.lines.append(f"{self.names[expression]} = {expression}")
        return self.names[expression]

    def within(self, axis: int, shift: int) -> str:
        beyond = ">= 0" if shift < 0 else f"< length{axis}"
        return self.name(f"first{axis} + {shift} {beyond}")

    def exists(self, offset: tuple[int, ...]) -> str:
        return self.name(" & ".join(self.within(*pair) for pair in enumerate(offset)))

    def index(self, offset: tuple[int, ...]) -> str:
        """Past a border the grid is mirrored, which is what zero flux comes to."""
        index = ""
        for axis, shift in enumerate(offset):
            place, length = self.name(f"first{axis} + {shift}"), f"length{axis}"
            place = self.name(f"tl.maximum({place}, -1 - {place})") if shift < 0 else place
            place = self.name(f"tl.maximum(tl.minimum({place}, 2 * {length} - 1 - {place}), 0)")
            index = self.name(f"{self.name(f'{index} * {length}')} + {place}") if axis else place
        return index

    def pointer(self, field: str, channel: int, length: str | None = None) -> str:
        """Where a channel of this sample starts. These offsets are always 64-bit."""
        self.fields[field] = None
        length = length or " * ".join(f"length{k}.to(tl.int64)" for k in range(self.spec.ndim))
        return self.name(f"{field} + (sample * {field}_stride + {channel} * {length})")

    def load(self, address: str) -> str:
        """From a field that this kernel does not write."""
        if math.prod(self.patch) == 1 or knobs.runtime.interpret:
            return self.name(f"tl.load({address})")
        # Triton's search for a layout takes minutes over a patch's loads, unless they are hidden.
        bits, register = (64, "d") if self.spec.double else (32, "f")
        kind = f'"ld.global.f{bits} $0, [$1];", "={register},l"'
        return self.name(f"tl.inline_asm_elementwise({kind}, [{address}], {self.real}, False, 1)")

    def _add_up_totals(self) -> None:
        """The block that finishes last adds up all the blocks' shares, in a fixed order."""
        rows = {k: self.pointer("partials", k, "blocks.to(tl.int64)") for k in self.totals}
        sums = {k: self.pointer("sums", k, "1") for k in self.totals}
        ticket, step = self.pointer("tickets", 0, "1"), _PARTIALS_AT_ONCE
        for k, total in self.totals.items():
            self.lines.append(f"tl.store({rows[k]} + block, tl.sum({total}))")
        self.lines += [
            "tl.debug_barrier()",
            f"if tl.atomic_add({ticket}, 1) == blocks - 1:",
            f"    tl.store({ticket}, 0)",
        ]
        for k, row in rows.items():
            self.lines += [
                f"    total = tl.zeros([{step}], {self.real})",
                f"    for start in range(0, blocks, {step}):",
                f"        at = (start + tl.arange(0, {step})).to({self.integer})",
                f"        total += tl.load({row} + at, at < blocks, 0.0, volatile=True)",
                f"    tl.store({sums[k]}, tl.sum(total))",
            ]

    def finish(self, name: str) -> Source:
        if self.totals:
            self._add_up_totals()
        parameters = [
            *(f"{field}, {field}_stride: tl.int64" for field in self.fields),
            *(f"{size}: {'tl.int32' if size == 'blocks' else self.integer}" for size in SIZES),
            *(f"{constant}: {self.real}" for constant in CONSTANTS),
        ]
        body = "".join(f"    {line}\n" for line in self.lines)
        text = f"def {name}({', '.join(parameters)}):\n{body}"
        return Source(text, tuple(self.fields), self.patch)
