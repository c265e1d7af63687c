"""Sixteen single-precision numbers as one value in compiled code.

Numba vectorises only long, simple loops. Many small systems that are solved side by side need their arithmetic in
registers, so this type exposes LLVM's vectors, which it maps to whatever width the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class LanesType(types.Type):
    pass


_LANES = LanesType("Lanes")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS([0] * WIDTH))


def _operation(build: Callable[..., Any], *kinds: Any, result: Any = _LANES) -> tuple[Any, Any]:
    """The signature and code of an intrinsic whose plain numbers are repeated in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(_vector(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return result(*kinds), generate


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _operation(lambda builder, *pair: getattr(builder, instruction)(*pair, flags=("contract",)), a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures, annotations included
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, signature.args[0], array, index), _FLOATS.as_pointer()
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values from a tuple `index` on, along the last axis of a C-ordered float32 array. Bounds are not checked."""
    if array.dtype == types.float32 and array.layout == "C":
        return _LANES(array, index), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            _vector(context, builder, values[2], value), _address(context, builder, signature, values), align=4
        )

    if array.dtype == types.float32 and array.layout == "C":
        return types.void(array, index, value), generate


@intrinsic
def full(_: Any, value: Any) -> Any:
    return _operation(lambda _, vector: vector, value)


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _operation(lambda on, a, b, *either: on.select(on.fcmp_ordered("<", a, b), *either), a, b, then, otherwise)


def _llvm_function(name: str) -> Callable[..., Any]:
    def build(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, vectors, fastmath=("nnan",) if len(vectors) > 1 else ())

    return build


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _operation(_llvm_function("sqrt"), value)


@intrinsic
def lesser(_: Any, a: Any, b: Any) -> Any:
    """Of numbers that are not NaN, as is `greater`."""
    return _operation(_llvm_function("minnum"), a, b)


@intrinsic
def greater(_: Any, a: Any, b: Any) -> Any:
    return _operation(_llvm_function("maxnum"), a, b)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        for step in (8, 4, 2, 1):
            swapped = builder.shuffle_vector(vector, vector, _INTEGERS([lane ^ step for lane in range(WIDTH)]))
            vector = builder.fadd(vector, swapped)
        return builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())

    return _operation(build, value, result=types.float64)


@intrinsic
def _times_two_to(_: Any, value: Any, whole: Any) -> Any:
    def build(builder: Any, vector: Any, power: Any) -> Any:
        exponent = builder.shl(builder.fptosi(power, _INTEGERS), _INTEGERS([23] * WIDTH))
        return builder.bitcast(builder.add(builder.bitcast(vector, _INTEGERS), exponent), _FLOATS)

    return _operation(build, value, whole)


@intrinsic
def _exponent(_: Any, value: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        biased = builder.lshr(builder.bitcast(vector, _INTEGERS), _INTEGERS([23] * WIDTH))
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)

    return _operation(build, value)


@njit(forceinline=True)
def clip(value: Any, low: Any, high: Any) -> Any:
    """NaN goes to `high`."""
    value = where_less(value, high, value, high)
    return where_less(value, low, low, value)


@njit(forceinline=True)
def exp(value: Any) -> Any:
    """To 3e-7, with the argument held within ±80."""
    value = clip(value, -80.0, 80.0)
    whole = (value * (1 / np.log(2.0)) + 12582912.0) - 12582912.0  # adding 1.5 × 2²³ rounds
    x = (value - whole * 0.693359375) - whole * (np.log(2.0) - 0.693359375)
    return _times_two_to(1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))), whole)


@overload(operator.pow, jit_options={"forceinline": True})
def _power(base, exponent):  # type: ignore[no-untyped-def]
    return (lambda base, exponent: exp(log(base) * exponent)) if base == _LANES else None


@njit(forceinline=True)
def log(value: Any) -> Any:
    """Of positive, normal numbers."""
    whole = _exponent(value * np.sqrt(2.0))
    mantissa = _times_two_to(value, 0 - whole)
    x = (mantissa - 1) / (mantissa + 1)
    square = x * x
    return whole * np.log(2.0) + x * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9)))))
