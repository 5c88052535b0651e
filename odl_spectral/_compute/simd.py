"""A SIMD vector type for numba, which does not vectorise ray tracing or `exp` by itself.

LLVM maps vectors of any width onto whatever registers the processor has. A kernel learns the width from the
*length* of a tuple argument, `lanes`, because that is part of the tuple's type and so known when compiling.
Vectors add, subtract and multiply with each other and with scalars. Indices are flat and unchecked.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = tuple[int, ...]
#: Numba's and LLVM's own objects, which have no types to import.
Native: TypeAlias = Any

# No "nnan" or "ninf": a diverging solver must still be seen to diverge.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def kernel(function: Callable[..., object], **options: bool) -> Native:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # there is nowhere to write a cache, so it compiles in every process
        return numba.njit(**_OPTIONS, **options)(function)


inlined = functools.partial(kernel, forceinline=True)


def lanes_of(width: int) -> Lanes:
    return (0,) * width


class Vector(types.Type):
    def __init__(self, dtype: Native, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Native, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _shuffle(builder: Native, a: Native, b: Native, picks: list[int]) -> Native:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _as_vector(context: Native, builder: Native, value: Native, kind: Native, vector: Vector) -> Native:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * vector.width)


def _address(context: Native, builder: Native, signature: Native, args: Native, vector: Vector) -> Native:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(_: Native, array: Native, index: Native, lanes: Native) -> Native:
    vector = Vector(array.dtype, len(lanes))

    def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    return (vector(array, types.intp, lanes), build) if array.layout == "C" else None


@intrinsic
def prefetch(_: Native, array: Native, index: Native) -> Native:
    """Ask for a cache line that will soon be read. It may lie outside the array."""

    def build(context: Native, builder: Native, signature: Native, args: Native) -> None:
        address = builder.bitcast(_address(context, builder, signature, args, array.dtype), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # to read data, into the second cache

    return types.void(array, types.intp), build


@intrinsic
def store(_: Native, array: Native, index: Native, vector: Native) -> Native:
    def build(context: Native, builder: Native, signature: Native, args: Native) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, types.intp, vector), build) if fits else None


@intrinsic
def splat(_: Native, array: Native, value: Native, lanes: Native) -> Native:
    """`value` in every lane, with the precision of `array`."""
    vector = Vector(array.dtype, len(lanes))

    def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        return _as_vector(context, builder, args[1], value, vector)

    return vector(array, value, lanes), build


@intrinsic
def join(_: Native, low: Native, high: Native) -> Native:
    """The vector of twice the width that holds `low` and then `high`."""

    def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        return _shuffle(builder, *args, list(range(2 * low.width)))  # type: ignore[call-arg]

    return Vector(low.dtype, 2 * low.width)(low, high), build


@intrinsic
def fold(_: Native, vector: Native) -> Native:
    """The sum of a vector's two halves."""
    half = vector.width // 2

    def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        low, high = (_shuffle(builder, args[0], args[0], list(range(n, n + half))) for n in (0, half))
        return builder.fadd(low, high)

    return Vector(vector.dtype, half)(vector), build


def _larger(builder: Native, a: Native, b: Native) -> Native:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Native, a: Native, b: Native) -> Native:
    return a(a, b), lambda context, builder, signature, args: _larger(builder, args[0], args[1])


@intrinsic
def exp(_: Native, vector: Native) -> Native:
    """exp(x) to rounding for x <= 0. Results below 1e-26 are raised to that, which avoids denormals."""
    bits = vector.dtype.bitwidth
    mantissa, bias, degree = (23, 127, 7) if bits == 32 else (52, 1023, 13)
    ln2_high, ln2_low = 0.693359375, -2.1219444005469058e-4

    def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        floats, integers = args[0].type, ir.VectorType(ir.IntType(bits), vector.width)

        def constant(value: float, kind: Native = floats) -> Native:
            return ir.Constant(kind, [value] * vector.width)

        def multiply_add(a: Native, b: Native, c: Native) -> Native:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        # x = n ln 2 + r. Adding `magic` rounds, and leaves the exponent field of 2^n in the low bits.
        x = _larger(builder, constant(-60.0), args[0])
        magic = constant(1.5 * 2.0**mantissa + bias)
        shifted = multiply_add(x, constant(1 / math.log(2)), magic)
        # Numba gives the kernel's fast-math flags to instructions that have none, which would cancel `magic`.
        n = builder.fsub(shifted, magic, flags=["contract"])
        r = multiply_add(n, constant(-ln2_low), multiply_add(n, constant(-ln2_high), x))
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = multiply_add(series, r, constant(1 / math.factorial(power)))
        scale = builder.shl(builder.bitcast(shifted, integers), constant(mantissa, integers))
        return builder.fmul(series, builder.bitcast(scale, floats))

    return vector(vector), build


def _arithmetic(function: Native, instruction: str) -> None:
    @intrinsic
    def apply(_: Native, a: Native, b: Native) -> Native:
        vector = a if isinstance(a, Vector) else b

        def build(context: Native, builder: Native, signature: Native, args: Native) -> Native:
            pair = (_as_vector(context, builder, v, t, vector) for v, t in zip(args, (a, b), strict=True))
            return getattr(builder, instruction)(*pair, flags=["contract"])

        return vector(a, b), build

    @overload(function)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: apply(a, b)
        return None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
