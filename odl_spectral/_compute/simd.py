"""A SIMD vector type for numba, which does not vectorise ray tracing or `exp` by itself.

LLVM maps vectors of any width onto whatever registers the processor has. A kernel learns the width from the
*length* of a tuple argument, `lanes`, because that is part of the tuple's type and so known when compiling.
Vectors add, subtract and multiply with each other and with scalars. Indices are flat and unchecked. For example::

    @kernel
    def double(values, lanes):
        for index in range(0, values.size, len(lanes)):
            simd.store(values, index, 2 * simd.load(values, index, lanes))

    double(values, simd.lanes_of(8))

The operations are numba *intrinsics*, which only kernels can call, and without their first parameter. While a kernel
is compiled, an intrinsic is called with the *types* of its arguments. It returns its signature and a function that
emits its LLVM instructions, or None if it does not accept those types.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

#: A tuple whose length is the width of a vector. Its values mean nothing.
Lanes = tuple[int, ...]
#: Numba's and LLVM's own objects, which have no types to import.
Native: TypeAlias = Any

# No "nnan" or "ninf": a diverging solver must still be seen to diverge.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
# Numba gives the kernel's fast-math flags to instructions that have none. This one allows only fused multiply-adds.
_KEEP_ORDER = ["contract"]
_ALIGNMENT = 4  # bytes; a vector may start at any element of an array

# These are the arguments of LLVM's prefetch.
_FOR_READING = 0
_INTO_SECOND_CACHE = 2
_AS_DATA = 1

_LEAST_EXPONENT = -60.0  # `exp` raises smaller arguments to this, which avoids denormals
_LN2_HIGH = 0.693359375  # the leading bits of ln 2, whose product with a small integer is exact
_LN2_LOW = -2.1219444005469058e-4  # the rest of ln 2


class _FloatFormat(NamedTuple):
    """The layout of a floating-point number, and the degree at which exp's Taylor series reaches its precision."""

    mantissa_bits: int
    exponent_bias: int
    taylor_degree: int


_FORMAT_BY_BITS = {
    32: _FloatFormat(mantissa_bits=23, exponent_bias=127, taylor_degree=7),
    64: _FloatFormat(mantissa_bits=52, exponent_bias=1023, taylor_degree=13),
}


def kernel(function: Callable[..., object], **options: bool) -> Native:
    """Compile a function with numba when it is first called. It releases the GIL, and its code is cached on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # there is nowhere to write a cache, so it compiles in every process
        return numba.njit(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., object]) -> Native:
    """Compile a function as a `kernel` whose code is always inlined into the kernels that call it."""
    return kernel(function, forceinline=True)


def lanes_of(width: int) -> Lanes:
    """Return the argument that tells a kernel to use vectors of this width."""
    return (0,) * width


class Vector(types.Type):
    """Numba's type for `width` numbers of the type `dtype` that are computed with together."""

    def __init__(self, dtype: Native, width: int) -> None:
        """Name the type, since numba tells types apart by their names."""
        self.dtype = dtype
        self.width = width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The representation of a `Vector` in compiled code."""

    def __init__(self, manager: Native, vector: Vector) -> None:
        """Represent it as LLVM's vector of the same elements."""
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _emit_shuffle(builder: Native, a: Native, b: Native, picks: Iterable[int]) -> Native:
    """Emit the vector of some lanes of `a` and `b`. The lanes of `b` are numbered after those of `a`."""
    indices = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices))


def _emit_as_vector(context: Native, builder: Native, value: Native, value_type: Native, vector: Vector) -> Native:
    """Emit `value` as a vector. A scalar is converted to the vector's precision, and copied into every lane."""
    if isinstance(value_type, Vector):
        return value
    undefined = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, value_type, vector.dtype)
    in_first_lane = builder.insert_element(undefined, scalar, ir.IntType(32)(0))
    return _emit_shuffle(builder, in_first_lane, undefined, [0] * vector.width)


def _emit_address(context: Native, builder: Native, signature: Native, args: Native, target: Native) -> Native:
    """Emit a pointer to a value of the type `target`, in the array ``args[0]`` at the flat index ``args[1]``."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    element = builder.gep(array.data, [args[1]])
    return builder.bitcast(element, context.get_value_type(target).as_pointer())


def _emit_maximum(builder: Native, a: Native, b: Native) -> Native:
    """Emit the larger of two vectors in each lane, or `b` where either is not a number."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _emit_multiply_add(builder: Native, a: Native, b: Native, c: Native) -> Native:
    """Emit a · b + c, which may be fused but not reordered."""
    return builder.fadd(builder.fmul(a, b, flags=_KEEP_ORDER), c, flags=_KEEP_ORDER)


@intrinsic
def load(_: Native, array: Native, index: Native, lanes: Native) -> Native:
    """Return the vector that starts at a flat index of a C-contiguous array."""
    if array.layout != "C":
        return None
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit the load."""
        return builder.load(_emit_address(context, builder, signature, args, vector), align=_ALIGNMENT)

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(_: Native, array: Native, index: Native, vector: Native) -> Native:
    """Write a vector into a C-contiguous array of the same precision, from a flat index on."""
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> None:
        """Emit the store."""
        builder.store(args[2], _emit_address(context, builder, signature, args, vector), align=_ALIGNMENT)

    return types.void(array, types.intp, vector), emit


@intrinsic
def prefetch(_: Native, array: Native, index: Native) -> Native:
    """Ask for the cache line at a flat index that will soon be read. It may lie outside the array."""

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> None:
        """Emit a call of LLVM's prefetch."""
        element = _emit_address(context, builder, signature, args, array.dtype)
        address = builder.bitcast(element, cgutils.voidptr_t)
        options = [cgutils.int32_t(option) for option in (_FOR_READING, _INTO_SECOND_CACHE, _AS_DATA)]
        function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in (address, *options)])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, *options])

    return types.void(array, types.intp), emit


@intrinsic
def splat(_: Native, array: Native, value: Native, lanes: Native) -> Native:
    """Return the vector that has `value` in every lane, with the precision of `array`."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit the conversion and the copies."""
        return _emit_as_vector(context, builder, args[1], value, vector)

    return vector(array, value, lanes), emit


@intrinsic
def join(_: Native, low: Native, high: Native) -> Native:
    """Return the vector of twice the width that holds `low` and then `high`."""
    vector = Vector(low.dtype, 2 * low.width)

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit a shuffle that picks all lanes of both."""
        return _emit_shuffle(builder, args[0], args[1], range(vector.width))

    return vector(low, high), emit


@intrinsic
def fold(_: Native, vector: Native) -> Native:
    """Return the sum of a vector's two halves, which has half its width."""
    half = vector.width // 2

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit the two halves and their sum."""
        low = _emit_shuffle(builder, args[0], args[0], range(half))
        high = _emit_shuffle(builder, args[0], args[0], range(half, 2 * half))
        return builder.fadd(low, high)

    return Vector(vector.dtype, half)(vector), emit


@intrinsic
def maximum(_: Native, a: Native, b: Native) -> Native:
    """Return the larger of two vectors in each lane."""

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit the comparison."""
        return _emit_maximum(builder, args[0], args[1])

    return a(a, b), emit


@intrinsic
def exp(_: Native, vector: Native) -> Native:
    """Return exp(x) in each lane, exact to rounding for x ≤ 0. Results below about 1e-26 are raised to that."""

    def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
        """Emit the exponential."""
        return _emit_exp(builder, args[0], vector)

    return vector(vector), emit


def _emit_exp(builder: Native, x: Native, vector: Vector) -> Native:
    """Emit exp(x) = 2ⁿ exp(r), where x = n ln 2 + r with a whole n, and exp(r) comes from its Taylor series."""
    bits = vector.dtype.bitwidth
    number_format = _FORMAT_BY_BITS[bits]
    floats = x.type
    integers = ir.VectorType(ir.IntType(bits), vector.width)

    def constant(value: float, vector_type: Native = floats) -> Native:
        """Return the constant vector with this value in every lane."""
        return ir.Constant(vector_type, [value] * vector.width)

    x = _emit_maximum(builder, constant(_LEAST_EXPONENT), x)

    # A sum this large has no fractional bits. So it rounds x / ln 2, and its low bits are the exponent field of 2ⁿ.
    rounder = constant(1.5 * 2.0**number_format.mantissa_bits + number_format.exponent_bias)
    n_plus_rounder = _emit_multiply_add(builder, x, constant(1 / math.log(2)), rounder)
    n = builder.fsub(n_plus_rounder, rounder, flags=_KEEP_ORDER)  # reordering would cancel the rounder
    r = _emit_multiply_add(builder, n, constant(-_LN2_HIGH), x)
    r = _emit_multiply_add(builder, n, constant(-_LN2_LOW), r)

    series = constant(1 / math.factorial(number_format.taylor_degree))
    for power in reversed(range(number_format.taylor_degree)):
        series = _emit_multiply_add(builder, series, r, constant(1 / math.factorial(power)))

    exponent_field = builder.bitcast(n_plus_rounder, integers)
    two_to_n = builder.shl(exponent_field, constant(number_format.mantissa_bits, integers))
    return builder.fmul(series, builder.bitcast(two_to_n, floats))


def _define_operator(python_operator: Native, instruction: str) -> None:
    """Let kernels apply a binary operator, by an LLVM `instruction`, to two vectors or to a vector and a scalar."""

    @intrinsic
    def apply(_: Native, a: Native, b: Native) -> Native:
        """Return the operator's result in each lane."""
        vector = a if isinstance(a, Vector) else b

        def emit(context: Native, builder: Native, signature: Native, args: Native) -> Native:
            """Emit the instruction."""
            left = _emit_as_vector(context, builder, args[0], a, vector)
            right = _emit_as_vector(context, builder, args[1], b, vector)
            return getattr(builder, instruction)(left, right, flags=_KEEP_ORDER)

        return vector(a, b), emit

    @overload(python_operator)
    def choose_implementation(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's
        """Return the operator's implementation if one of the types is a vector."""
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: apply(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
