"""Eight floats as one Numba value, so that a kernel reads like arithmetic on one pixel.

LLVM does not vectorise loops that gather, or that keep many sums, as well as this does.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .kernels import helper
from .vectors import I32, call, filled, pick, splat, suffix

LANES = 8
WIDE = 4  # so many ``Lanes`` at once keep a core busy through a long chain of operations
_FLAGS = ("contract", "nsz", "nnan", "ninf")


class Lanes(types.Type):
    def __init__(self, count: int = LANES) -> None:
        super().__init__(f"Lanes{count}")
        self.vector = ir.VectorType(ir.FloatType(), count)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = Lanes()


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The operands. A number stands for itself in every lane."""
    count = signature.return_type.vector.count
    return [
        x
        if isinstance(kind, Lanes)
        else splat(builder, context.cast(builder, x, kind, types.f4), count)
        for x, kind in zip(values, signature.args, strict=True)
    ]


def _lanewise(emit: Callable[..., Any], arity: int) -> Any:
    """An operation from the code that it emits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    def typed(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Lanes)), _LANES)(*kinds), generate

    return intrinsic((lambda _, a: typed(a)) if arity == 1 else (lambda _, a, b: typed(a, b)))


def _arithmetic(name: str, *operators: Any) -> None:
    def typer(_: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*_vectors(context, builder, signature, values), flags=_FLAGS)

    for function in operators:
        type_callable(function)(typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _extreme(comparison: str) -> Any:
    return _lanewise(lambda to, a, b: to.select(to.fcmp_ordered(comparison, a, b), a, b), 2)


def _power_of_two(builder: Any, whole: Any) -> Any:
    count = whole.type.count
    exponent = builder.add(
        builder.fptosi(whole, ir.VectorType(I32, count)), filled(I32, 127, count)
    )
    return builder.bitcast(builder.shl(exponent, filled(I32, 23, count)), whole.type)


def _exponent(builder: Any, value: Any) -> Any:
    """⌊log₂⌋ of a positive number."""
    count = value.type.count
    exponent = builder.lshr(
        builder.bitcast(value, ir.VectorType(I32, count)), filled(I32, 23, count)
    )
    return builder.sitofp(builder.sub(exponent, filled(I32, 127, count)), value.type)


def _builtin(name: str) -> Any:
    return _lanewise(
        lambda builder, a: call(builder, f"llvm.{name}.{suffix(a.type)}", a.type, a), 1
    )


lanes, maximum, minimum = _lanewise(lambda _, a: a, 1), _extreme(">"), _extreme("<")
sqrt, absolute, _rounded = _builtin("sqrt"), _builtin("fabs"), _builtin("rint")
_two_to_the, _floor_log2 = _lanewise(_power_of_two, 1), _lanewise(_exponent, 1)


@helper
def _exp2(x: Any) -> Any:
    """To 2e-7 of its size, for |x| ≤ 100."""
    whole = _rounded(x)
    x = x - whole
    y = 0.05550713 + x * (0.009675541 + x * 0.001327647)
    return (1.0 + x * (0.69314697 + x * (0.24022120 + x * y))) * _two_to_the(whole)


@helper
def decay(x: Any, lowest: float) -> Any:
    """exp(max(x, lowest)), for x ≤ 0."""
    return _exp2(maximum(x, lowest) * 1.442695041)


@helper
def _one_over_sigmoid(x: Any) -> Any:
    return 1.0 + _exp2(minimum(maximum(x * -1.442695041, -60.0), 60.0))


@helper
def sigmoid(x: Any) -> Any:
    return 1.0 / _one_over_sigmoid(x)


@helper
def silu(x: Any) -> Any:
    return x / _one_over_sigmoid(x)


@helper
def tanh(x: Any) -> Any:
    return 2.0 / _one_over_sigmoid(2.0 * x) - 1.0


@helper
def log(x: Any) -> Any:
    """Of a positive number, by the series of artanh."""
    exponent = _floor_log2(x * 1.414213562)
    x = x * _two_to_the(0.0 - exponent)
    x = (x - 1.0) / (x + 1.0)
    y = x * x
    return exponent * 0.693147181 + x * (2.0 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7))))


@intrinsic
def summed(_: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (half := total.type.count // 2) > 0:
            spans = (ir.VectorType(I32, half)(list(range(k, k + half))) for k in (0, half))
            total = builder.fadd(*(builder.shuffle_vector(total, total, span) for span in spans))
        return builder.extract_element(total, I32(0))

    return types.f4(value), generate


@intrinsic
def stack(_: Any, count: Any, like: Any) -> Any:
    """Memory for so many values of the type of ``like``, until the kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.alloca(context.get_data_type(like), size=values[0])

    return types.CPointer(like)(types.intp, like), generate


@intrinsic
def address(_: Any, memory: Any, offset: Any) -> Any:
    """A pointer so many entries into a contiguous array, or past another pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = values[0]
        if isinstance(memory, types.Array):
            first = context.make_array(memory)(context, builder, first).data
        return builder.gep(first, [values[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), generate


def _cast(target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, pointer: (types.CPointer(target)(pointer), generate))


as_floats, _as_lanes = _cast(types.f4), _cast(_LANES)


@helper
def as_lanes(array: Any) -> Any:
    """Float32 memory that begins on a multiple of 32 bytes, as a pointer to ``Lanes``."""
    return _as_lanes(address(array, 0))


def _loader(kind: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(values[0], kind.vector.as_pointer())
        return builder.load(pointer, align=4, typ=kind.vector)

    return intrinsic(lambda _, pointer: (kind(pointer), generate))


# These two and ``store`` take any pointer, however it is aligned.
load, load_wide = _loader(_LANES), _loader(Lanes(WIDE * LANES))


@intrinsic
def store(_: Any, pointer: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.bitcast(values[0], value.vector.as_pointer()), align=4)

    return types.void(pointer, value), generate


@helper
def eight(x: Any) -> tuple[int, ...]:
    """The places at a pointer, as a tuple, which stays in registers."""
    return x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]


def _elements(builder: Any, values: Any, places: Any) -> list[Any]:
    """Pointers to ``values[places[lane]]``."""
    return [builder.gep(values, [builder.extract_value(places, lane)]) for lane in range(LANES)]


def _gathered(builder: Any, values: Any, places: Any) -> Any:
    scalars = [builder.load(pointer) for pointer in _elements(builder, values, places)]
    result = ir.Constant(ir.VectorType(scalars[0].type, LANES), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        result = builder.insert_element(result, scalar, I32(lane))
    return result


@intrinsic
def gather(_: Any, values: Any, places: Any) -> Any:
    """``values[places[lane]]``, for a pointer and a tuple."""
    return _LANES(values, places), lambda context, builder, _, given: _gathered(builder, *given)


@intrinsic
def store_within(_: Any, target: Any, bits: Any, span: Any, valid: Any) -> Any:
    """Take the lanes for int32, and store those of a ``(first, count)`` span, less ``first``.

    The others, and those that are not ``valid``, are stored as 0. Returns 0 for these, and else 1.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        bounds = (builder.trunc(builder.extract_value(given[2], k), I32) for k in range(2))
        first, count = (splat(builder, bound, LANES) for bound in bounds)
        found = builder.sub(builder.bitcast(given[1], first.type), first)
        counted = builder.fcmp_ordered(">", given[3], _LANES.vector(None))
        within = builder.and_(builder.icmp_unsigned("<", found, count), counted)
        pointer = builder.bitcast(given[0], found.type.as_pointer())
        builder.store(builder.select(within, found, found.type(None)), pointer, align=4)
        return builder.uitofp(within, _LANES.vector)

    return _LANES(target, bits, span, valid), generate


@intrinsic
def gather_fields(_: Any, target: Any, step: Any, table: Any, places: Any) -> Any:
    """Transpose the four floats at each ``table[places[lane]]`` into ``target[step * field]``."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        four, pointers = ir.VectorType(ir.FloatType(), 4), _elements(builder, *given[2:])
        rows = [builder.load(builder.bitcast(x, four.as_pointer()), typ=four) for x in pointers]
        a, b, c, d = (pick(builder, rows[k], rows[k + 4], list(range(LANES))) for k in range(4))
        for half in (0, 2):
            pairs = [k + half for k in (0, 8, 1, 9, 4, 12, 5, 13)]
            front, back = pick(builder, a, b, pairs), pick(builder, c, d, pairs)
            for odd in (0, 1):
                field = pick(
                    builder, front, back, [k + 2 * odd for k in (0, 1, 8, 9, 4, 5, 12, 13)]
                )
                place = builder.mul(given[1], given[1].type(half + odd))
                builder.store(field, builder.gep(given[0], [place]))

    return types.void(target, types.intp, table, places), generate
