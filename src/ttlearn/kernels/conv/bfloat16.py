"""Words of two bfloat16 numbers, which are held in arrays of float32.

One instruction multiplies the halves of two such words, and adds both products in float32.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.jit import helper

IS_NATIVE = "+avx512bf16" in simd.FEATURES
FLOATS = ir.VectorType(ir.FloatType(), LINE)
_WORDS = ir.VectorType(ir.IntType(32), LINE)
_UPPER_HALF = -65536


class _BFloat(ir.Type):  # llvmlite lacks it
    def __str__(self) -> str:
        return "bfloat"


_HALVES = ir.VectorType(_BFloat(), 2 * LINE) if binding.llvm_version_info[0] > 15 else _WORDS


def _words(value: int) -> Any:
    return _WORDS([value] * LINE)


def add_products(builder: Any, a: Any, b: Any, sums: Any, is_half: bool) -> Any:
    """Emit sums + a * b, for lines of float32 or of pairs. Any CPU can do the latter, slowly."""
    if not is_half:
        return simd.call(builder, "llvm.fmuladd.v16f32", FLOATS, [a, b, sums])
    if IS_NATIVE:
        operands = [sums, builder.bitcast(a, _HALVES), builder.bitcast(b, _HALVES)]
        return simd.call(builder, "llvm.x86.avx512bf16.dpbf16ps.512", FLOATS, operands)
    for take, by in ((builder.and_, _UPPER_HALF), (builder.shl, 16)):
        x, y = (
            builder.bitcast(take(builder.bitcast(v, _WORDS), _words(by)), FLOATS) for v in (a, b)
        )
        sums = add_products(builder, x, y, sums, False)
    return sums


@intrinsic(prefer_literal=True)
def _pairs(_: Any, first: Any, second: Any, of_neighbours: Any) -> Any:
    """Round two lines to one of words: lane by lane, or each even lane with the next."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lines = [builder.bitcast(builder.extract_value(v, 0), _WORDS) for v in values[:2]]
        if of_neighbours.literal_value:
            orders = (_WORDS(list(range(start, 2 * LINE, 2))) for start in (0, 1))
            lines = [builder.shuffle_vector(*lines, order) for order in orders]
        low, high = (builder.add(line, _words(0x8000)) for line in lines)
        words = builder.or_(builder.lshr(low, _words(16)), builder.and_(high, _words(_UPPER_HALF)))
        return first.build(builder, lambda _: builder.bitcast(words, FLOATS))

    return first(first, second, of_neighbours), generate


@helper
def pair_neighbours(source: np.ndarray, start: int, size: int, target: np.ndarray, at: int) -> None:
    """Pair each even entry with the next. It goes by two lines, and so may read one beyond."""
    for k in range(0, size, 2 * LINE):
        first = simd.load_lines(source, start + k, 0, 1)
        second = simd.load_lines(source, start + k + LINE, 0, 1)
        simd.store(target, at + (k >> 1), 0, _pairs(first, second, True))


@helper
def pair_halves(source: np.ndarray, start: int, size: int, target: np.ndarray, at: int) -> None:
    """Pair each entry of the first half with its like in the second."""
    half = size >> 1
    for k in range(0, half, LINE):
        first = simd.load_lines(source, start + k, 0, 1)
        second = simd.load_lines(source, start + half + k, 0, 1)
        simd.store(target, at + k, 0, _pairs(first, second, False))
