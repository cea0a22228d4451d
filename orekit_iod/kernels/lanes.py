"""Sixteen floats that a kernel handles as one number.

Arithmetic on `Lanes` is LLVM vector arithmetic, so it is SIMD by construction, at whatever width the processor has,
and a formula reads as it would for scalars. Plain numbers are spread across the lanes where the two meet.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

WIDTH = 16
Lanes: TypeAlias = Any
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _spread(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == LANES:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, numba_type, types.float64), _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _on_spread(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return generate


def _unary(emit: Callable[..., Any], result: Any = LANES) -> Any:
    return intrinsic(lambda context, x: (result(x), _on_spread(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, x, y: (LANES(x, y), _on_spread(emit)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.select(builder.fcmp_ordered(comparison, x, y), x, y)


def _fold(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        for level in range(1, WIDTH.bit_length()):
            swapped = ir.VectorType(_INDEX, WIDTH)([index ^ (WIDTH >> level) for index in range(WIDTH)])
            x = combine(builder, x, builder.shuffle_vector(x, x, swapped))
        return builder.extract_element(x, _INDEX(0))

    return _unary(emit, types.float64)


def _define_operator(symbols: tuple[Any, Any], instruction: str) -> None:
    """As a bare instruction. An `overload` would be a function, which is compiled for each pair of types."""
    generate = _on_spread(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)))
    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda x, y: LANES if LANES in (x, y) else None)
        for operands in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
            lower_builtin(symbol, *operands)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")

spread = _unary(lambda builder, x: x)
sqrt = _unary(_llvm("sqrt"))
absolute = _unary(_llvm("fabs"))
nearest = _unary(_llvm("rint"))
copysign = _binary(_llvm("copysign"))
lesser = _binary(_pick("<"))
greater = _binary(_pick(">"))
smallest = _fold(_pick("<"))
largest = _fold(_pick(">"))
total = _fold(lambda builder, x, y: builder.fadd(x, y))
power = _binary(_llvm("pow"))  # slow: it calls the C library for each lane


def _stand_in(function: Any, for_lanes: Any) -> None:
    """Let a formula that was written for numbers take lanes as well."""
    overload(function)(lambda x: (lambda x: for_lanes(x)) if x == LANES else None)


_stand_in(operator.neg, _unary(lambda builder, x: builder.fneg(x)))
_stand_in(math.sqrt, sqrt)
_stand_in(np.rint, nearest)


@intrinsic
def lane(context: Any, x: Any, index: Any) -> Any:
    """The number in one lane."""
    return types.float64(x, types.intp), lambda context, builder, signature, values: builder.extract_element(*values)


@intrinsic
def with_lane(context: Any, x: Any, value: Any, index: Any) -> Any:
    """`x` with one lane replaced."""
    signature = LANES(x, types.float64, types.intp)
    return signature, lambda context, builder, signature, values: builder.insert_element(*values)


@intrinsic
def row(context: Any, table: Any, index: Any) -> Any:
    """One row of a C-contiguous float64 table with WIDTH columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        rows = builder.bitcast(data, _VECTOR.as_pointer())
        return builder.load(builder.gep(rows, [values[1]]), align=8)

    return LANES(table, types.intp), generate


@intrinsic
def put_row(context: Any, table: Any, index: Any, x: Any) -> Any:
    """The inverse of `row`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        rows = builder.bitcast(data, _VECTOR.as_pointer())
        builder.store(_spread(context, builder, values[2], x), builder.gep(rows, [values[1]]), align=8)

    return types.none(table, types.intp, x), generate
