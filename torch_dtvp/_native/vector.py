"""A vector of sixteen float32 as a Numba type, so that a loop never depends on LLVM's choosing to vectorise it.

LLVM maps it to whatever registers the processor has. Numbers broadcast in arithmetic.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
TINY = 1.1754944e-38
Vector = Any  # for annotations; Numba infers the types

_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_FLAGS = "contract", "nsz"  # fused multiply-adds, but no reordering


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


_vector = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
njit: Any = numba.njit  # its annotations lack some options
# Without ``_nrt=False`` each call would count references to its arrays.
inlined = njit(forceinline=True, _nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_intrinsic: Any = intrinsic  # it drops a function's first argument, which its annotations do not say


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    return builder.shuffle_vector(builder.insert_element(kind(None), value, ir.IntType(32)(0)), kind(None), _INTS(0))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return value if kind == _vector else _spread(builder, context.cast(builder, value, kind, types.float32), _FLOATS)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _lanewise(emit: Callable[..., Any]) -> Any:
    """A function of up to four vectors or numbers, from the LLVM instructions that ``emit`` makes of the vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(_as_vector(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        )

    typers = (
        lambda _, a: (_vector(a), generate),
        lambda _, a, b: (_vector(a, b), generate),
        lambda _, a, b, c: (_vector(a, b, c), generate),
        lambda _, a, b, c, d: (_vector(a, b, c, d), generate),
    )
    return _intrinsic(typers[emit.__code__.co_argcount - 2])


def _define_operator(function: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = (_as_vector(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(*vectors, flags=_FLAGS)

    type_callable(function)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
    for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)

full = _lanewise(lambda _, value: value)
sqrt = _lanewise(lambda builder, x: _call(builder, "llvm.sqrt.v16f32", _FLOATS, x))
absolute = _lanewise(lambda builder, x: _call(builder, "llvm.fabs.v16f32", _FLOATS, x))
if_greater = _lanewise(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(">", a, b), yes, no))
# A NaN in the first argument stays one.
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
# The lanes move up by one, and the first comes from the second argument.
shift_in = _lanewise(lambda builder, x, first: builder.shuffle_vector(x, first, _INTS([LANES, *range(LANES - 1)])))
_rounded = _lanewise(lambda builder, x: _call(builder, "llvm.rint.v16f32", _FLOATS, x))


def _binary_exponent(builder: Any, x: Any) -> Any:
    """The n for which ``x / 2^n`` lies between the roots of a half and of two."""
    return builder.ashr(builder.sub(builder.bitcast(x, _INTS), _INTS(0x3F3504F3)), _INTS(23))


def _scaled(builder: Any, x: Any, n: Any) -> Any:
    return builder.bitcast(builder.add(builder.bitcast(x, _INTS), builder.shl(n, _INTS(23))), _FLOATS)


_exponent = _lanewise(lambda builder, x: builder.sitofp(_binary_exponent(builder, x), _FLOATS))
_mantissa = _lanewise(lambda builder, x: _scaled(builder, x, builder.sub(_INTS(0), _binary_exponent(builder, x))))
_power_of_two = _lanewise(lambda builder, n: _scaled(builder, _FLOATS(1.0), builder.fptosi(n, _INTS)))
_LOG_2 = math.log(2)


@inlined
def log(x: Vector) -> Vector:
    """Of a normal positive ``m 2^n``: ``n log 2 + 2 atanh((m - 1) / (m + 1))``."""
    m = _mantissa(x)
    s = (m - 1) / (m + 1)
    square = s * s
    return _exponent(x) * _LOG_2 + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inlined
def exp(x: Vector) -> Vector:
    """Of ``n log 2 + f``, between -87 and 88: ``2^n`` times Taylor's series in f."""
    n = _rounded(x * (1 / _LOG_2))
    f = x - n * _LOG_2
    square = f * f
    return _power_of_two(n) * (
        1 + f + square * (1 / 2 + f * (1 / 6) + square * (1 / 24 + f * (1 / 120) + square * (1 / 720)))
    )


@inlined
def clamp(x: Vector, low: float, high: float) -> Vector:
    return minimum(maximum(x, low), high)


@_intrinsic
def total(_: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for step in (8, 4, 2, 1):
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, _INTS([lane ^ step for lane in range(LANES)])))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(x), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(
        "<", _INTS(list(range(LANES))), _spread(builder, builder.trunc(count, _INTS.element), _INTS)
    )


@_intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to ``count`` values of a flat array, and zeros after them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, mask = _address(context, builder, signature, values), _first_lanes(builder, values[2])
        return _call(builder, "llvm.masked.load.v16f32.p0", _FLOATS, address, _INTS.element(4), mask, _FLOATS(0.0))

    return _vector(array, types.intp, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, count: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, count, x = _address(context, builder, signature, values), values[2], values[3]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
            with whole:  # a masked store is slow on AMD's processors
                builder.store(x, address, align=4)
            with part:
                mask = _first_lanes(builder, count)
                _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), x, address, _INTS.element(4), mask)

    return types.void(array, types.intp, types.intp, x), generate


@_intrinsic
def padded(_: Any, x: Any, count: Any, value: Any) -> Any:
    """The first ``count`` lanes, and ``value`` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = _as_vector(context, builder, values[2], signature.args[2])
        return builder.select(_first_lanes(builder, values[1]), values[0], rest)

    return _vector(x, types.intp, value), generate
