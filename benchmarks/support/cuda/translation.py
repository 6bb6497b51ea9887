"""From PTX to the C function ``advance``, which runs one thread until it has to wait for others.

An instruction that is not known here is refused, and never skipped.
"""

import re

_TYPE = re.compile(r"[bsuf](8|16|32|64)|pred")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
_SPECIAL = {
    "%tid.x": "thread",
    "%laneid": "thread % 32",
    "%ctaid.x": "block",
    "%nctaid.x": "blocks",
}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}
_ON_ALL = {
    "mov": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "mad": "{0} * {1} + {2}",
    "neg": "-{0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
}
_ON_FLOATS = {
    "fma": "fma({0}, {1}, {2})",
    "div": "{0} / {1}",
    "rcp": "1 / {0}",
    "abs": "fabs({0})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "sqrt": "sqrt({0})",
    "rsqrt": "1 / sqrt({0})",
    "ex2": "exp2({0})",
    "lg2": "log2({0})",
    "copysign": "copysign({1}, {0})",
}


def _c_type(kind: str) -> str:
    return "u8" if kind == "pred" else kind.replace("b", "u")


def _bits(kind: str) -> int:
    return int(kind[1:])


class _Translation:
    def __init__(self) -> None:
        self.registers: dict[str, int] = {}
        self.pauses: list[str] = []
        self.line = 0

    def register(self, name: str, kind: str) -> str:
        return f"r[{self.registers.setdefault(name, 1 + len(self.registers))}].{_c_type(kind)}"

    def value(self, operand: str, kind: str) -> str:
        if operand.startswith("!"):
            return f"!{self.value(operand[1:], kind)}"
        if operand in _SPECIAL:
            return f"({_c_type(kind)})({_SPECIAL[operand]})"
        if operand.startswith("%"):
            if "." in operand:
                raise NotImplementedError(operand)
            return self.register(operand, kind)
        if operand[:2] in ("0f", "0d"):
            return f"((Register){{.u64 = 0x{operand[2:]}}}).{_c_type(kind)}"
        number = 0 if operand == "global_smem" else int(operand.rstrip("U"), 0)
        return str(int(number != 0)) if kind == "pred" else f"({_c_type(kind)}){number % 2**64}ULL"

    def assign(self, operand: str, kind: str, expression: str) -> str:
        if operand == "_":
            return ""
        return f"{self.register(operand, kind)} = ({expression}){' & 1' * (kind == 'pred')};"

    def pause(self, reason: str) -> str:
        self.pauses.append(name := f"after_{len(self.pauses) + 1}")
        return f"r[0].u64 = {len(self.pauses)}; return {reason}; {name}:;"

    def pointer(self, operand: str, flags: list[str], size: int) -> str:
        base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
        if "param" in flags:
            return f"(parameters + {base.rpartition('_')[2]})"
        if "global" in flags:
            return f"in_global({self.value(base, 'u64')} + {offset or 0}, {size}, {self.line})"
        if any(flag.startswith("shared") for flag in flags):
            return f"in_shared({self.value(base, 'u32')} + {offset or 0}, {size}, {self.line})"
        raise NotImplementedError("this state space")

    def memory(self, name: str, flags: list[str], kind: str, operands: list[str]) -> str:
        values, place = operands[:2] if name != "st" else operands[1::-1]
        names = values.strip("{}").replace(" ", "").split(",")
        size = len(names) * _bits(kind) // 8
        code = f"{_c_type(kind)} *at = (void *){self.pointer(place, flags, size)};"
        if name == "st":
            return code + "".join(f"at[{k}] = {self.value(x, kind)};" for k, x in enumerate(names))
        if name == "atom":
            (operation,) = set(flags) & _ON_ALL.keys()
            code += f"{_c_type(kind)} old = *at; *at = "
            code += _ON_ALL[operation].format("old", self.value(operands[2], kind))
            return f"{code}; {self.assign(values, kind, 'old')}"
        wide = kind if kind[0] == "f" else f"{kind[0]}64"  # a narrow load fills its register
        return code + "".join(self.assign(x, wide, f"at[{k}]") for k, x in enumerate(names))

    def between_lanes(self, offer: str, take: str) -> str:
        return (
            f"offered[thread].u64 = {offer}; {self.pause('AT_WARP')} {take} {self.pause('AT_WARP')}"
        )

    def shuffle(self, flags: list[str], operands: list[str]) -> str:
        target, source, lane, clamp, members = operands
        if int(clamp, 0) != 31 or int(members, 0) % 2**32 != 2**32 - 1:
            raise NotImplementedError("a part of a warp")
        first = {"bfly": "thread ^", "idx": "(thread & ~31) |"}[flags[1]]
        other = f"offered[{first} ({self.value(lane, 'u32')} & 31)].u32"
        return self.between_lanes(self.value(source, "u32"), self.assign(target, "u32", other))

    def load_matrices(self, flags: list[str], operands: list[str]) -> str:
        """Eight lanes name the rows of each matrix, and each lane gets a quarter of one row."""
        if "trans" in flags:
            raise NotImplementedError("a transposed matrix")
        row = f"(u64){self.pointer(operands[1], flags, 16)}"
        takes = [
            self.assign(
                x,
                "u32",
                f"((u32 *)offered[(thread & ~31) + {8 * k} + thread % 32 / 4].u64)[thread % 4]",
            )
            for k, x in enumerate(operands[0].strip("{}").replace(" ", "").split(","))
        ]
        return self.between_lanes(row, "".join(takes))

    def packed(self, kind: str, target: str, source: str) -> str:
        """A move between a register and its parts."""
        parts = (target if "{" in target else source).strip("{}").replace(" ", "").split(",")
        part = f"u{_bits(kind) // len(parts)}"
        shifts = list(zip(parts, range(0, _bits(kind), _bits(part)), strict=True))
        if "{" in target:
            whole = self.value(source, kind)
            return "".join(self.assign(x, part, f"{whole} >> {shift}") for x, shift in shifts)
        joined = " | ".join(f"(u64){self.value(x, part)} << {shift}" for x, shift in shifts)
        return self.assign(target, kind, joined)

    def compare(self, flags: list[str], kind: str, operands: list[str]) -> str:
        (order,), (a, b) = [x for x in flags if x != "ftz"], (self.value(x, kind) for x in operands)
        unordered = f"({a} != {a} || {b} != {b})"
        if order in ("nan", "num"):
            return unordered if order == "nan" else f"!{unordered}"
        test = f"{a} {_ORDERS[order[:2]]} {b}"
        if kind[0] != "f":
            return test
        return f"{unordered} || {test}" if order.endswith("u") else f"!{unordered} && {test}"

    def convert(self, flags: list[str], kinds: list[str], source: str) -> str:
        value = self.value(source, kinds[1])
        rounding = next((_ROUNDINGS[flag] for flag in flags if flag in _ROUNDINGS), "")
        value = f"{rounding}({value})"
        return f"fmin(fmax({value}, 0), 1)" if "sat" in flags else f"({_c_type(kinds[0])}){value}"

    def arithmetic(self, name: str, flags: list[str], kind: str, operands: list[str]) -> str:
        values = [
            self.value(x, "u32" if k and name in ("shl", "shr", "bfe") else kind)
            for k, x in enumerate(operands[:3] if name != "selp" else operands[:2])
        ]
        a, b, c = (*values, "", "")[:3]
        if name == "selp":
            return f"{self.value(operands[2], 'pred')} ? {a} : {b}"
        if kind[0] == "f":
            code = (_ON_ALL | _ON_FLOATS)[name].format(*values)
            return f"{a} != {a} || {b} != {b} ? NAN : {code}" if "NaN" in flags else code
        if name in ("div", "rem"):
            refused = f"(fail(DIVIDED_BY_ZERO, {self.line}, 0), 0)"
            return f"{b} ? {a} {'/' if name == 'div' else '%'} {b} : {refused}"
        if name == "shl":
            return f"{b} < {_bits(kind)} ? (u64){a} << {b} : 0"
        if name == "shr":
            return f"{b} < {_bits(kind)} ? {a} >> {b} : -({a} < 0)"
        if name == "bfe":
            return f"({kind[0]}64)((u64){a} << (64 - {b} - {c})) >> (64 - {c})"
        if name == "prmt" and not flags:
            return f"permuted({a}, {b}, {c})"
        if "hi" in flags:
            return f"({'unsigned' * (kind[0] == 'u')} __int128){a} * {b} >> {_bits(kind)}"
        return _ON_ALL[name].format(*values)

    def instruction(self, opcode: str, operands: list[str]) -> str:
        name, *words = opcode.split(".")
        kinds = [word for word in words if _TYPE.fullmatch(word)]
        flags, kind = [word for word in words if word not in kinds], (kinds or [""])[0]
        if name == "ret":
            return "r[0].u64 = -1; return DONE;"
        if name == "bra":
            return f"goto {operands[0].replace('$', '')};"
        if name in ("bar", "barrier"):
            return self.pause("AT_WARP" if "warp" in flags else "AT_BARRIER")
        if name in ("ld", "st", "atom"):
            return self.memory(name, flags, kind, operands)
        if name == "shfl":
            return self.shuffle(flags, operands)
        if name == "ldmatrix":
            return self.load_matrices(flags, operands)
        if name == "mov" and "{" in "".join(operands):
            return self.packed(kind, *operands)
        target, *sources = operands
        if name == "setp":
            return self.assign(target, "pred", self.compare(flags, kind, sources))
        if name == "cvt":
            wide = kind if kind[0] == "f" else f"{kind[0]}64"
            return self.assign(target, wide, self.convert(flags, kinds, sources[0]))
        if "wide" in flags:
            wide, (a, b) = f"{kind[0]}{2 * _bits(kind)}", (self.value(x, kind) for x in sources[:2])
            added = [self.value(x, wide) for x in sources[2:]]
            return self.assign(target, wide, " + ".join([f"({wide}){a} * {b}", *added]))
        return self.assign(target, kind, self.arithmetic(name, flags, kind, sources))

    def statement(self, text: str) -> str:
        guard, opcode, rest = re.fullmatch(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text).groups()  # type: ignore[union-attr]
        try:
            code = self.instruction(opcode, _OPERAND.findall(rest))
        except (LookupError, ValueError, NotImplementedError) as error:
            raise NotImplementedError(f"No translation of line {self.line}: {text}") from error
        return f"if ({self.value(guard, 'pred')}) {{ {code} }}" if guard else f"{{ {code} }}"


def translated(ptx: str) -> str:
    """The source of a library that has ``launch``, from ``machine.h``."""
    lines, translation, body = ptx.splitlines(), _Translation(), []
    first = lines.index("{", next(k for k, line in enumerate(lines) if ".entry" in line))
    for translation.line in range(first + 2, lines.index("}", first) + 1):
        for piece in lines[translation.line - 1].partition("//")[0].split(";"):
            text = piece.strip().lstrip("{} ")  # a scope holds only scratch registers
            if text.endswith(":"):
                body.append(f"{text.replace('$', '')};")
            elif text and not text.startswith("."):
                body.append(translation.statement(text))
    (threads,) = re.findall(r"\.reqntid (\d+)", ptx)
    resume = "".join(f"case {k}: goto {name}; " for k, name in enumerate(translation.pauses, 1))
    return "\n".join(
        [
            f"#define THREADS {threads}\n#define REGISTERS {1 + len(translation.registers)}",
            '#include "machine.h"\nstatic int advance(Register *r, u32 thread) {',
            f"switch (r[0].u64) {{ {resume}}}",
            *body,
            "}",
        ]
    )
