"""The stages' arithmetic as LLVM vector code, with two savings that LLVM does not find.

What is the same for every pixel is computed once a tile. And the factor 1/(2h) of a central
difference is carried along as an exponent, since it mostly cancels or joins a weight.
"""

import contextlib
from typing import Any, NamedTuple

from ..._runtime.vectors import call, filled, hoisting, suffix

_FLAGS = ("contract", "nsz")  # sums keep their order
_ROOT_FLAGS = (*_FLAGS, "arcp", "afn", "ninf")  # an estimate and a Newton step: an ulp or two


class Number(NamedTuple):
    """``code · unit^power``. A uniform number has the power 0."""

    code: Any
    power: int = 0
    uniform: bool = False


class Arithmetic:
    """Emits operations at the builder's place, or in ``hoisted`` if they are uniform."""

    def __init__(self, builder: Any, hoisted: Any, unit: Number) -> None:
        self.builder, self.hoisted, self.unit = builder, hoisted, unit

    def literal(self, value: float) -> Number:
        kind = self.unit.code.type
        return Number(filled(kind.element, float(value), kind.count), uniform=True)

    def rescaled(self, number: Number, power: int = 0) -> Any:
        """The code that gives the number when it is multiplied by ``unit^power``."""
        if number.power == power:
            return number.code
        factor = self.literal(1.0)
        for _ in range(abs(number.power - power)):
            factor = self.apply("mul" if number.power > power else "div", factor, self.unit)
        with self._place(number.uniform):
            return self._emit("mul", number.code, factor.code)

    def apply(self, operation: str, *operands: Number) -> Number:
        if all(operand.uniform for operand in operands):
            with self._place(True):
                return Number(self._emit(operation, *(x.code for x in operands)), uniform=True)
        if operation in ("mul", "div"):
            return self._product(operation, *operands)
        condition = [operands[0].code] if operation == "where" else []
        operands = operands[len(condition) :]
        power = min((x.power for x in operands if not x.uniform), key=abs, default=0)
        if operation == "rsqrt":
            power -= power % 2
        code = self._emit(operation, *condition, *(self.rescaled(x, power) for x in operands))
        return Number(code, {"rsqrt": -power // 2, "greater": 0, "equal": 0}.get(operation, power))

    def _product(self, operation: str, left: Number, right: Number) -> Number:
        if operation == "mul" and right is self.unit:
            return left._replace(power=left.power + 1)
        if operation == "mul" and (left.uniform or right.uniform):
            weight, other = (left, right) if left.uniform else (right, left)
            weight = Number(self.rescaled(weight, -other.power))
            return Number(self._emit("mul", weight.code, other.code))
        power = left.power + (right.power if operation == "mul" else -right.power)
        return Number(self._emit(operation, left.code, right.code), power)

    def _place(self, uniform: bool) -> contextlib.AbstractContextManager[Any]:
        return hoisting(self.builder, self.hoisted) if uniform else contextlib.nullcontext()

    def _emit(self, operation: str, *codes: Any) -> Any:
        builder, kind = self.builder, codes[-1].type
        if operation in ("add", "sub", "mul", "div", "neg"):
            return getattr(builder, f"f{operation}")(*codes, flags=_FLAGS)
        if operation in ("greater", "equal"):
            return builder.fcmp_ordered(">" if operation == "greater" else "==", *codes)
        if operation in ("min", "max"):  # in the operand order that lets a NaN through
            beyond = builder.fcmp_ordered("<" if operation == "min" else ">", codes[1], codes[0])
            return builder.select(beyond, codes[1], codes[0])
        if operation == "where":
            return builder.select(*codes)
        if operation == "abs":
            return call(builder, f"llvm.fabs.{suffix(kind)}", kind, *codes)
        root = call(builder, f"llvm.sqrt.{suffix(kind)}", kind, *codes, flags=_ROOT_FLAGS)
        return builder.fdiv(self.literal(1.0).code, root, flags=_ROOT_FLAGS)
