"""The one matrix product of both passes and of Muon.

Its left factor is never written out. The entry (m, k) lies at an offset for its row plus one for
its column, and tables hold those. So the windows of a picture, and their transpose, cost no copy.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.bfloat16 import FLOATS, add_products
from ttlearn.kernels.jit import helper

# A tile of sums stays in registers. With AVX-512 it is one, two or four lines wide, and has no more
# rows than there are registers for their addresses.
IS_WIDE = simd.VECTOR_BYTES == simd.LINE_BYTES
NARROW_ROWS = 10 if IS_WIDE else 6 if simd.REGISTER_COUNT * simd.VECTOR_BYTES >= 512 else 3
WIDE_ROWS, WIDEST_ROWS = (8, 6) if IS_WIDE else (1, 1)

#: Where the offsets of a factor's rows or columns start in the tables, a factor on them, and their
#: number. The tables begin with 0, 1, 2 and so on, for a matrix with plain strides.
Axis = tuple[int, int, int]


def _keep_rolled(builder: Any) -> None:
    """Forbid the unrolling of the loop that has just ended, which would spill the tile."""
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = module.add_metadata([str(len(module.metadata)), hint])
    loop.operands = loop, hint  # LLVM tells loops apart by a node that names itself
    blocks = builder.function.blocks
    blocks[blocks.index(builder.block) - 1].terminator.set_metadata("llvm.loop", loop)


@intrinsic(prefer_literal=True)
def _tile(_: Any, arrays: Any, places: Any, height: Any, lines: Any, is_half: Any) -> Any:
    """Compute one tile. A row beyond the last stands for the last, so no tile is ragged."""

    def emit(context: Any, builder: Any, values: Any, in_pairs: bool) -> None:
        A, B, C, tables = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        )
        a, b, c, width, adds, top, *axes = cgutils.unpack_tuple(builder, values[1])
        rows, row_step, row_count, columns, column_step, column_count = axes
        number = width.type

        def offset(table: Any, k: Any, step: Any) -> Any:
            return builder.mul(builder.load(builder.gep(tables, [builder.add(table, k)])), step)

        def line_at(data: Any, start: Any, row: Any, line: int) -> Any:
            place = builder.add(builder.add(start, builder.mul(row, width)), number(line * LINE))
            return builder.bitcast(builder.gep(data, [place]), FLOATS.as_pointer())

        last = builder.sub(row_count, number(1))
        ms = [builder.add(top, number(m)) for m in range(height.literal_value)]
        ms = [builder.select(builder.icmp_signed("<", m, last), m, last) for m in ms]
        starts = [builder.gep(A, [builder.add(a, offset(rows, m, row_step))]) for m in ms]
        cells = [(m, line) for m in range(len(ms)) for line in range(lines.literal_value)]
        sums = {cell: cgutils.alloca_once_value(builder, FLOATS(None)) for cell in cells}
        with builder.if_then(cgutils.is_true(builder, adds)):
            for m, line in cells:
                builder.store(builder.load(line_at(C, c, ms[m], line), align=4), sums[m, line])
        with cgutils.for_range(builder, column_count) as loop:
            shift = offset(columns, loop.index, column_step)
            row = [
                builder.load(line_at(B, b, loop.index, line), align=4)
                for line in range(lines.literal_value)
            ]
            for m, start in enumerate(starts):
                entry = builder.load(builder.gep(start, [shift]))
                entries = simd.splat(builder, FLOATS, entry)
                for line, vector in enumerate(row):
                    so_far = builder.load(sums[m, line])
                    total = add_products(builder, entries, vector, so_far, in_pairs)
                    builder.store(total, sums[m, line])
        _keep_rolled(builder)
        for m, line in cells:
            builder.store(builder.load(sums[m, line]), line_at(C, c, ms[m], line), align=4)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with builder.if_else(cgutils.is_true(builder, values[4])) as branches:
            for branch, in_pairs in zip(branches, (True, False), strict=True):
                with branch:
                    emit(context, builder, values, in_pairs)

    return types.void(arrays, places, height, lines, is_half), generate


@helper
def product(
    tables: np.ndarray,
    A: np.ndarray,
    a: int,
    rows: Axis,
    columns: Axis,
    B: np.ndarray,
    b: int,
    width: int,
    C: np.ndarray,
    c: int,
    adds: int,
    is_half: int,
) -> None:
    """Write or add A B to C. The rows of B and C are ``width`` long, from the places b and c on.

    With ``is_half``, the entries of A and B are pairs of bfloat16 along the axis that is summed.
    """
    arrays = A, B, C, tables
    left = 0
    while left < width:
        remaining = (width - left) // LINE if IS_WIDE else 1
        lines = 4 if remaining >= 4 else min(remaining, 2)
        height = WIDEST_ROWS if lines == 4 else WIDE_ROWS if lines == 2 else NARROW_ROWS
        for top in range(0, rows[2], height):
            places = (a, b + left, c + left, width, adds, top) + rows + columns  # noqa: RUF005
            if lines == 4:
                _tile(arrays, places, WIDEST_ROWS, 4, is_half)
            elif lines == 2:
                _tile(arrays, places, WIDE_ROWS, 2, is_half)
            else:
                _tile(arrays, places, NARROW_ROWS, 1, is_half)
        left += lines * LINE
