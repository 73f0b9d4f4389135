"""Explicit vector registers for Numba kernels.

LLVM's loop vectoriser will not keep a strip of outputs in registers across a loop, and on some
CPUs it stops at 256 bits. A ``Registers`` value is a fixed number of full-width vectors, so a
kernel states its register tile outright. Positions count elements from the start of a
C-contiguous array and are not checked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model

FEATURES = (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
).split(",")
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES else 16
REGISTER_COUNT = 32 if {"+avx512f", "+neon"} & set(FEATURES) else 16
LINE_BYTES = 64  # LLVM splits such a vector into as many registers as the CPU needs

_INT = ir.IntType(32)


def lane_count(dtype: Any) -> int:
    """Return the number of elements in one register."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


class Registers(types.Type):
    """The Numba type of ``count`` vectors of ``dtype``, each of ``size`` bytes."""

    def __init__(self, dtype: Any, count: int, size: int = VECTOR_BYTES) -> None:
        self.dtype = dtype
        self.count = count
        self.lanes = size * 8 // dtype.bitwidth
        element = ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.vector = ir.VectorType(element, self.lanes)
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        super().__init__(f"Registers({dtype}, {count}, {size})")

    def build(self, builder: Any, make: Callable[[int], Any]) -> Any:
        return cgutils.pack_array(builder, [make(k) for k in range(self.count)])


@register_model(Registers)
class _RegistersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Registers) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.count))


def _address(context: Any, builder: Any, signature: Any, values: Any, k: int) -> Any:
    """Return the address of ``array[start + k * step]``, from the first three arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    start, step = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    return builder.gep(builder.gep(data, [start]), [builder.mul(step, step.type(k))])


def splat(builder: Any, vector: Any, scalar: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, vector.count)(None))


def call(builder: Any, name: str, result: Any, values: list[Any], **flags: Any) -> Any:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, shape, name), values, **flags
    )


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """Return the number of elements of ``array`` in one register, as a compile-time constant."""
    count = Registers(array.dtype, 1).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _loads(kind: Registers) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def read(k: int) -> Any:
            address = _address(context, builder, signature, values, k)
            return builder.load(builder.bitcast(address, kind.vector.as_pointer()), align=1)

        return kind.build(builder, read)

    return generate


def _broadcasts(kind: Registers) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def read(k: int) -> Any:
            scalar = builder.load(_address(context, builder, signature, values, k))
            return splat(builder, kind.vector, scalar)

        return kind.build(builder, read)

    return generate


def _fills(kind: Registers) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = context.cast(builder, values[1], signature.args[1], kind.dtype)
        return kind.build(builder, lambda _: splat(builder, kind.vector, scalar))

    return generate


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, start: Any, step: Any, count: Any) -> Any:
    """Return ``count`` registers, of which register k holds the vector at ``start + k * step``."""
    kind = Registers(array.dtype, count.literal_value)
    return kind(array, start, step, count), _loads(kind)


@intrinsic
def load_as(_: Any, array: Any, start: Any, step: Any, kind: Any) -> Any:
    """Load like ``load``, into registers like ``kind``. Integers are converted."""
    if not isinstance(array.dtype, types.Integer):
        return kind(array, start, step, kind), _loads(kind)
    stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), kind.lanes).as_pointer()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def read(k: int) -> Any:
            address = builder.bitcast(_address(context, builder, signature, values, k), stored)
            return builder.sitofp(builder.load(address, align=1), kind.vector)

        return kind.build(builder, read)

    return kind(array, start, step, kind), generate


@intrinsic(prefer_literal=True)
def broadcast(_: Any, array: Any, start: Any, step: Any, count: Any) -> Any:
    """Return ``count`` registers. All lanes of register k hold the element ``start + k * step``."""
    kind = Registers(array.dtype, count.literal_value)
    return kind(array, start, step, count), _broadcasts(kind)


@intrinsic(prefer_literal=True)
def full(_: Any, like: Any, value: Any, count: Any) -> Any:
    """Return registers of the element type of the array ``like``, filled with ``value``."""
    kind = Registers(like.dtype, count.literal_value)
    return kind(like, value, count), _fills(kind)


@intrinsic(prefer_literal=True)
def load_lines(_: Any, array: Any, start: Any, step: Any, count: Any) -> Any:
    """Load like ``load``, but vectors that are a cache line wide on every CPU."""
    kind = Registers(array.dtype, count.literal_value, LINE_BYTES)
    return kind(array, start, step, count), _loads(kind)


@intrinsic(prefer_literal=True)
def broadcast_lines(_: Any, array: Any, start: Any, step: Any, count: Any) -> Any:
    """Broadcast like ``broadcast``, to vectors that are a cache line wide."""
    kind = Registers(array.dtype, count.literal_value, LINE_BYTES)
    return kind(array, start, step, count), _broadcasts(kind)


@intrinsic(prefer_literal=True)
def full_lines(_: Any, like: Any, value: Any, count: Any) -> Any:
    """Fill like ``full``, vectors that are a cache line wide."""
    kind = Registers(like.dtype, count.literal_value, LINE_BYTES)
    return kind(like, value, count), _fills(kind)


def _stores(kind: Registers, past_cache: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k in range(kind.count):
            address = _address(context, builder, signature, values, k)
            target = builder.bitcast(address, kind.vector.as_pointer())
            align = VECTOR_BYTES if past_cache else 1
            write = builder.store(builder.extract_value(values[3], k), target, align=align)
            if past_cache:
                write.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))

    return generate


@intrinsic
def store(_: Any, array: Any, start: Any, step: Any, kind: Any) -> Any:
    """Write register k at ``start + k * step``."""
    return types.void(array, start, step, kind), _stores(kind, past_cache=False)


@intrinsic
def stream(_: Any, array: Any, start: Any, step: Any, kind: Any) -> Any:
    """Write like ``store`` to aligned addresses, without reading their cache lines first."""
    return types.void(array, start, step, kind), _stores(kind, past_cache=True)


@intrinsic
def prefetch(_: Any, array: Any, start: Any, step: Any) -> Any:
    """Ask for the cache line of the element ``start``, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, values, 0), cgutils.voidptr_t
        )
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, start, step), generate


@intrinsic
def add_sums(_: Any, array: Any, start: Any, step: Any, kind: Any) -> Any:
    """Add the sum of register k's lanes to the element at ``start + k * step``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        element = kind.vector.element
        for k in range(kind.count):
            operands = [element(-0.0), builder.extract_value(values[3], k)]
            name = f"llvm.vector.reduce.fadd.{kind.suffix}"
            total = call(builder, name, element, operands, fastmath=("reassoc",))
            total = context.cast(builder, total, kind.dtype, array.dtype)
            address = _address(context, builder, signature, values, k)
            builder.store(builder.fadd(builder.load(address), total), address)

    return types.void(array, start, step, kind), generate


def _lanewise(kind: Registers, operation: Callable[[Any, list[Any]], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return kind.build(
            builder, lambda k: operation(builder, [builder.extract_value(v, k) for v in values])
        )

    return generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """Return a + b."""
    return a(a, a), _lanewise(a, lambda builder, values: builder.fadd(*values))


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """Return a * b."""
    return a(a, a), _lanewise(a, lambda builder, values: builder.fmul(*values))


@intrinsic
def multiply_in_order(_: Any, a: Any, b: Any) -> Any:
    """Return a * b, which the compiler may not regroup with other products."""
    return a(a, a), _lanewise(a, lambda builder, values: builder.fmul(*values, flags=("nsz",)))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, in one instruction where the CPU has it."""
    name = f"llvm.fmuladd.{a.suffix}"
    return a(a, a, a), _lanewise(a, lambda builder, values: call(builder, name, a.vector, values))


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    """Return a - b."""
    return a(a, a), _lanewise(a, lambda builder, values: builder.fsub(*values))


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    """Return the absolute value of a."""
    name = f"llvm.fabs.{a.suffix}"
    return a(a), _lanewise(a, lambda builder, values: call(builder, name, a.vector, values))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Return the lesser of a and b, or b where a is NaN."""

    def lesser(builder: Any, values: list[Any]) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return a(a, a), _lanewise(a, lesser)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Return the greater of a and b, or b where a is NaN."""

    def greater(builder: Any, values: list[Any]) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return a(a, a), _lanewise(a, greater)


@intrinsic
def total(_: Any, kind: Any) -> Any:
    """Return the sum of the vectors, as one vector."""
    single = Registers(kind.dtype, 1, kind.lanes * kind.dtype.bitwidth // 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [builder.extract_value(values[0], k) for k in range(kind.count)]
        return single.build(builder, lambda _: functools.reduce(builder.fadd, vectors))

    return single(kind), generate


@intrinsic
def sum_lanes(_: Any, kind: Any) -> Any:
    """Return the sum of the lanes of one vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = kind.vector.element
        operands = [element(-0.0), builder.extract_value(values[0], 0)]
        name = f"llvm.vector.reduce.fadd.{kind.suffix}"
        return call(builder, name, element, operands, fastmath=("reassoc",))

    return kind.dtype(kind), generate


@intrinsic
def exp(_: Any, a: Any) -> Any:
    """Return exp(a) for a up to about 0, as 2^n times a series.

    What is near underflow becomes 0.
    """
    bits = a.dtype.bitwidth
    degree, floor, mantissa = (13, -700.0, 52) if bits == 64 else (7, -60.0, 23)
    integers = ir.VectorType(ir.IntType(bits), a.lanes)
    # log(2) in two parts, so that n times the first is exact.
    log2_head = 0.693359375
    log2_tail = -2.1219444005469058e-4

    def lanewise(builder: Any, values: list[Any]) -> Any:
        def number(value: float) -> Any:
            return a.vector([value] * a.lanes)

        def apply(name: str, *operands: Any) -> Any:
            return call(builder, f"llvm.{name}.{a.suffix}", a.vector, list(operands))

        vanishes = builder.fcmp_ordered("<", values[0], number(floor))
        x = builder.select(vanishes, number(floor), values[0])
        n = apply("rint", builder.fmul(x, number(1 / math.log(2))))
        rest = apply("fmuladd", n, number(-log2_tail), apply("fmuladd", n, number(-log2_head), x))
        series = number(1 / math.factorial(degree))
        for k in reversed(range(degree)):
            series = apply("fmuladd", series, rest, number(1 / math.factorial(k)))
        whole = builder.sext(builder.fptosi(n, ir.VectorType(_INT, a.lanes)), integers)
        exponent = builder.shl(whole, integers([mantissa] * a.lanes))
        result = builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), a.vector)
        return builder.select(vanishes, number(0.0), result)

    return a(a), _lanewise(a, lanewise)


@intrinsic
def transpose(_: Any, kind: Any) -> Any:
    """Transpose a square of registers: as many of them as each has lanes."""
    size = kind.lanes
    if kind.count != size:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [builder.extract_value(values[0], k) for k in range(size)]
        half = size // 2
        masks = [
            ir.VectorType(_INT, size)([first + k // 2 + size * (k % 2) for k in range(size)])
            for first in (0, half)
        ]
        # A perfect shuffle, applied log2(size) times, is a transposition.
        for _ in range(size.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], mask)
                for k in range(half)
                for mask in masks
            ]
        return cgutils.pack_array(builder, rows)

    return kind(kind), generate


def _integers(kind: Registers, bits: int) -> Any:
    return ir.VectorType(ir.IntType(bits), kind.lanes * 32 // bits)


@intrinsic
def pair_products(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Round a * b + c, two registers of float32, to 16-bit integers: a pair in each lane of one."""
    kind = Registers(a.dtype, 1)
    words = _integers(kind, 32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rounded(k: int) -> Any:
            operands = [builder.extract_value(each, k) for each in values]
            total = call(builder, f"llvm.fmuladd.{kind.suffix}", kind.vector, operands)
            # Beside 1.5 * 2^23, a small number is rounded into the lowest bits.
            total = builder.fadd(total, kind.vector([1.5 * 2**23] * kind.lanes), flags=("nsz",))
            return builder.bitcast(total, words)

        low = builder.and_(rounded(0), words([0xFFFF] * kind.lanes))
        high = builder.shl(rounded(1), words([16] * kind.lanes))
        return kind.build(builder, lambda _: builder.bitcast(builder.or_(low, high), kind.vector))

    return kind(a, a, a), generate


@intrinsic
def add_pair_dots(_: Any, a: Any, b: Any, total: Any) -> Any:
    """Add the dot products of two such pairs to 32-bit integers, which ``to_floats`` reads."""
    words = _integers(a, 32)
    wide = ir.VectorType(_INT, 2 * a.lanes)

    def lanewise(builder: Any, values: list[Any]) -> Any:
        x, y = (builder.sext(builder.bitcast(v, _integers(a, 16)), wide) for v in values[:2])
        both = builder.mul(x, y)
        even, odd = (
            builder.shuffle_vector(both, both, words(list(range(k, 2 * a.lanes, 2))))
            for k in (0, 1)
        )
        dots = builder.add(even, odd)
        return builder.bitcast(builder.add(dots, builder.bitcast(values[2], words)), a.vector)

    return a(a, a, a), _lanewise(a, lanewise)


@intrinsic
def to_floats(_: Any, a: Any) -> Any:
    """Return the 32-bit integers that the registers hold, as float32."""

    def lanewise(builder: Any, values: list[Any]) -> Any:
        return builder.sitofp(builder.bitcast(values[0], _integers(a, 32)), a.vector)

    return a(a), _lanewise(a, lanewise)
