"""Samples prepared for the Numba Gram kernels, and the blocks of kernel values between them."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import get_num_threads, prange

from ttlearn.kernels import gram_tiles, simd
from ttlearn.kernels.arrays import aligned_empty
from ttlearn.kernels.gram_tiles import ROW_BLOCK, Rows
from ttlearn.kernels.jit import parallel
from ttlearn.kernels.operand import GramOperand
from ttlearn.kernels.strip_triangle import StripTriangle

# The tangent form multiplies the cosines back in after this many modes, so partial products stay
# near true kernel values on inputs of any length.
RESCALE_EVERY = 64
# By item size: so that a product of ratios stays in range, over a chunk or, in float32, over four.
MOST_RATIO = {4: 2e7, 8: 1e5}
LEAST_FLOAT32_COSINES = 1e-4
NEGLIGIBLE_FLOAT32 = 1e-7  # an angle under this moves a factor by less than its rounding

_NO_OFFSETS = np.zeros(0, np.int64)


class Operand(GramOperand):
    """Samples in one of the forms of ``gram_tiles``."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.dtype = rows.values.dtype
        self.strip_size = gram_tiles.STRIP * simd.lane_count(self.dtype)

    def __len__(self) -> int:
        return len(self.rows.values)

    @cached_property
    def strips(self) -> np.ndarray:
        """The samples in the transposed form that the columns of a Gram block take."""
        shape = (-(-len(self) // self.strip_size), self.rows.values.shape[1], self.strip_size)
        strips = aligned_empty(shape, self.dtype)
        gram_tiles.pack_strips(self.rows.values, strips)
        return strips

    @property
    def nbytes(self) -> int:
        return 2 * self.rows.values.nbytes + self.rows.columns.nbytes + self.rows.ratios.nbytes

    @property
    def form(self) -> int:
        return self.rows.kind

    @property
    def is_general(self) -> bool:
        return self.rows.kind not in (gram_tiles.TANGENT, gram_tiles.GAUSSIAN)

    def _check_width(self, other: "Operand") -> None:
        """Refuse samples of another width, which the kernels would read out of bounds."""
        if other.rows.values.shape[1] != self.rows.values.shape[1]:
            raise ValueError("The two sets of samples have different numbers of features.")

    def times(self, support: "Operand", weights: np.ndarray) -> np.ndarray:
        """Return k(self, support) @ weights. Each tile is used while it is in the cache."""
        if support.rows.kind != self.rows.kind or len(weights) != len(support):
            raise ValueError("A product needs operands of one form, and a weight per sample.")
        self._check_width(support)
        out = np.zeros((len(self.strips) * self.strip_size, weights.shape[1]))
        gram_tiles.add_scores(
            support.rows,
            np.require(weights, self.dtype, ["C", "W"]),
            self.strips,
            out,
            get_num_threads(),
        )
        return out[: len(self)]

    def block(
        self, columns: "Operand", rows: range, span: range, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return k(self[rows], columns[span]).

        ``span`` must start on a multiple of ``strip_size``.
        """
        if columns.rows.kind != self.rows.kind or span.start % self.strip_size:
            raise ValueError("A Gram block needs operands of one form, and whole strips.")
        self._check_width(columns)
        out = aligned_empty((len(rows), len(span)), self.dtype) if out is None else out
        strips = columns.strips[span.start // self.strip_size :]
        gram_tiles.fill_block(self.rows, rows.start, strips, out)
        return out

    def symmetric(self) -> np.ndarray:
        """Return the whole float64 Gram matrix, of which only one triangle is computed."""
        if self.dtype != np.float64:
            raise ValueError("The symmetric Gram matrix needs a float64 operand.")
        tops = np.arange(0, len(self), ROW_BLOCK)
        lefts = np.arange(0, len(self), self.strip_size)
        tasks = np.ascontiguousarray(np.argwhere(lefts < tops[:, None] + ROW_BLOCK))
        out = aligned_empty((len(self), len(self)), np.float64)
        gram_tiles.fill_symmetric(self.rows, self.strips, tasks, out)
        return out

    def groups(self, groups: np.ndarray, upper_only: bool = False) -> np.ndarray:
        out = np.empty((*groups.shape, groups.shape[1]), self.dtype)
        gram_tiles.fill_groups(self.rows, np.ascontiguousarray(groups, np.int64), out, upper_only)
        return out

    def diagonal(self) -> np.ndarray:
        return self.groups(np.arange(len(self))[:, None]).ravel()

    def triangle(self) -> StripTriangle:
        return StripTriangle(self.strips)


def _dense_rows(kind: int, values: np.ndarray, constants: np.ndarray, offsets: np.ndarray) -> Rows:
    no_lists = np.zeros((0, 0), np.uint32), np.zeros(0, np.int64)
    return Rows(kind, values, *no_lists, constants.astype(values.dtype), offsets, values[:0])


def general_operand(values: np.ndarray, offsets: np.ndarray, dtype: Any) -> Operand:
    """Prepare any local vectors. Mode k of sample i is ``values[i, offsets[k]:offsets[k + 1]]``."""
    values = np.require(values, dtype, ["C", "W"])
    return Operand(_dense_rows(gram_tiles.GENERAL, values, np.zeros(0), offsets.astype(np.int64)))


@parallel
def _fill_tangents(
    X: np.ndarray, alpha: np.ndarray, values: np.ndarray, smallest: np.ndarray
) -> None:
    """Write each sample's tangents, with the product of the cosines after each group of modes.

    ``smallest`` receives each sample's least such product.
    """
    modes = X.shape[1]
    negligible = NEGLIGIBLE_FLOAT32 if values.itemsize == 4 else 0.0
    for i in prange(len(X)):
        column = 0
        cosines = 1.0
        least = 1.0
        for mode in range(modes):
            angle = alpha[mode] * X[i, mode]
            values[i, column] = 0.0
            if abs(angle) > negligible:
                cosine = np.cos(angle)
                values[i, column] = np.sin(angle) / cosine
                cosines *= cosine
            column += 1
            if (mode + 1) % RESCALE_EVERY == 0 or mode + 1 == modes:
                values[i, column] = cosines
                least = min(least, abs(cosines))
                column = column + 1
                cosines = 1.0
        smallest[i] = least


def tangent_operand(
    X: np.ndarray, alpha: float | np.ndarray, dtype: Any, power: int = 1
) -> Operand | None:
    """Prepare samples for the kernel that is the product of cos(alpha (x - y))^power.

    It uses cos(a - b) = cos a cos b (1 + tan a tan b), in which a zero pixel costs nothing.

    Returns None where alpha * x is so near pi/2 that the factors leave the range of ``dtype``.
    """
    modes = X.shape[1]
    width = modes + -(-modes // RESCALE_EVERY)
    values = np.empty((len(X), width), dtype)
    smallest = np.empty(len(X))
    _fill_tangents(
        np.require(X, np.float64, ["C", "W"]), np.full(modes, alpha, float), values, smallest
    )
    if smallest.min() < (1e-14 if dtype == np.float32 else 1e-15):
        return None
    is_cosines = np.zeros(width, bool)
    is_cosines[RESCALE_EVERY :: RESCALE_EVERY + 1] = True
    is_cosines[-1] = True
    columns, counts = gram_tiles.list_nonzeros(values, is_cosines)
    constants = (~is_cosines).astype(dtype)
    rows = Rows(gram_tiles.TANGENT, values, columns, counts, constants, _NO_OFFSETS, values[:0])
    if dtype == np.float64 or smallest.min() > LEAST_FLOAT32_COSINES:
        ratios = np.empty_like(values)
        if gram_tiles.fill_ratios(rows, ratios) < MOST_RATIO[values.itemsize]:
            rows = rows._replace(ratios=ratios)
    return Operand(rows._replace(power=int(power)))


def gaussian_operand(X: np.ndarray, gamma: float, dtype: Any) -> Operand:
    """Prepare samples for the kernel exp(-gamma |x - y|^2)."""
    values = np.empty((len(X), X.shape[1] + 1), dtype)
    values[:, :-1] = X
    values[:, -1] = 0
    columns, counts = gram_tiles.list_nonzeros(values, np.zeros(values.shape[1], bool))
    values[:, -1] = -gamma * np.einsum("ij,ij->i", X, X)
    constants = np.full(values.shape[1], 2 * gamma, dtype)
    return Operand(
        Rows(gram_tiles.GAUSSIAN, values, columns, counts, constants, _NO_OFFSETS, values[:0])
    )


def distance_operand(X: np.ndarray, caps: np.ndarray, squared: bool, dtype: Any) -> Operand:
    """Prepare samples for the kernel exp(-sum of capped absolute or squared differences)."""
    kind = gram_tiles.SQUARED if squared else gram_tiles.ABSOLUTE
    return Operand(_dense_rows(kind, np.require(X, dtype, ["C", "W"]), caps, _NO_OFFSETS))
