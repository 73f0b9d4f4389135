"""Samples prepared for the Numba Gram kernels, and the blocks of kernel values between them."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import get_num_threads, prange

from ttlearn.kernels import gram_tiles, simd
from ttlearn.kernels.arrays import aligned_empty, round_up
from ttlearn.kernels.gram_tiles import (
    ROW_BLOCK,
    DistanceRows,
    GaussianRows,
    GeneralRows,
    Rows,
    TangentRows,
)
from ttlearn.kernels.jit import parallel
from ttlearn.kernels.operand import GramOperand
from ttlearn.kernels.strip_triangle import RoundedTriangle, StripTriangle

# The tangent form multiplies the cosines back in after this many modes, so partial products stay
# near true kernel values on inputs of any length.
RESCALE_EVERY = 64
# By item size: so that a product of ratios stays in range, over a chunk or, in float32, over four.
MOST_RATIO = {4: 2e7, 8: 1e5}
LEAST_FLOAT32_COSINES = 1e-4
NEGLIGIBLE_FLOAT32 = 1e-7  # an angle under this moves a factor by less than its rounding
SCORE_GROUP = 32  # strips
PAGE_ENTRIES = 512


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
        whole, rest = divmod(len(self), self.strip_size)
        values = self.rows.values
        strips[:whole].mT[:] = values[: len(self) - rest].reshape(whole, self.strip_size, shape[1])
        if rest:
            strips[whole] = 0
            strips[whole, :, :rest] = values[-rest:].T
        return strips

    @property
    def nbytes(self) -> int:
        tables = (part for part in self.rows if isinstance(part, np.ndarray) and part.ndim == 2)
        return self.rows.values.nbytes + sum(part.nbytes for part in tables)

    @property
    def form(self) -> type:
        return type(self.rows)

    @property
    def is_general(self) -> bool:
        return self.form not in (TangentRows, GaussianRows)

    def _check_width(self, other: "Operand") -> None:
        """Refuse samples of another width, which the kernels would read out of bounds."""
        if other.rows.values.shape[1] != self.rows.values.shape[1]:
            raise ValueError("The two sets of samples have different numbers of features.")

    def times(self, support: "Operand", weights: np.ndarray) -> np.ndarray:
        """Return k(self, support) @ weights. Each tile is used while it is in the cache."""
        if support.form != self.form or len(weights) != len(support):
            raise ValueError("A product needs operands of one form, and a weight per sample.")
        self._check_width(support)
        count = len(self.strips)
        threads = get_num_threads()
        groups = min(count, round_up(-(-count // SCORE_GROUP), threads))
        ends = np.arange(groups + 1) * count // max(groups, 1)
        weights = np.require(weights, self.dtype, ["C", "W"])
        out = np.zeros((count, weights.shape[1], self.strip_size))
        gram_tiles.add_scores(
            support.rows, np.arange(len(support)), weights, self.strips, ends, out
        )
        return out.mT.reshape(count * self.strip_size, weights.shape[1])[: len(self)]

    def block(
        self, columns: "Operand", rows: range, span: range, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return k(self[rows], columns[span]).

        ``span`` must start on a multiple of ``strip_size``.
        """
        if columns.form != self.form or span.start % self.strip_size:
            raise ValueError("A Gram block needs operands of one form, and whole strips.")
        self._check_width(columns)
        out = aligned_empty((len(rows), len(span)), self.dtype) if out is None else out
        strips = columns.strips[span.start // self.strip_size :]
        self._fill(rows, strips, out, symmetric=False)
        return out

    def _fill(self, rows: range, strips: np.ndarray, out: np.ndarray, symmetric: bool) -> None:
        tops = np.arange(0, len(rows), ROW_BLOCK)[:, None]
        lefts = np.arange(0, out.shape[1], self.strip_size)
        is_needed = (lefts < tops + ROW_BLOCK) | (not symmetric)
        tiles = np.ascontiguousarray(np.argwhere(is_needed) * [ROW_BLOCK, 1])
        gram_tiles.fill_block(
            self.rows, np.arange(rows.start, rows.stop), strips, tiles, out, symmetric
        )

    def symmetric(self) -> np.ndarray:
        """Return the whole float64 Gram matrix, of which only one triangle is computed."""
        if self.dtype != np.float64:
            raise ValueError("The symmetric Gram matrix needs a float64 operand.")
        out = aligned_empty((len(self), len(self)), np.float64)
        # Mirrored tiles land all over the matrix, where threads would wait for the same new pages.
        out[:, ::PAGE_ENTRIES] = 0
        self._fill(range(len(self)), self.strips, out, symmetric=True)
        return out

    def groups(self, groups: np.ndarray, upper_only: bool = False) -> np.ndarray:
        out = np.empty((*groups.shape, groups.shape[1]), self.dtype)
        gram_tiles.fill_groups(self.rows, np.ascontiguousarray(groups, np.int64), out, upper_only)
        return out

    def diagonal(self) -> np.ndarray:
        return self.groups(np.arange(len(self))[:, None]).ravel()

    def triangle(self, rounded: bool = False) -> StripTriangle:
        return (RoundedTriangle if rounded else StripTriangle)(self.strips)


def general_operand(values: np.ndarray, offsets: np.ndarray, dtype: Any) -> Operand:
    """Prepare any local vectors. Mode k of sample i is ``values[i, offsets[k]:offsets[k + 1]]``."""
    values = np.require(values, dtype, ["C", "W"])
    return Operand(GeneralRows(values, offsets.astype(np.int64)))


@parallel
def _fill_tangents(
    X: np.ndarray,
    alpha: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    constants: np.ndarray,
    ratios: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Write each sample's tangents, with the product of the cosines after each group of modes.

    ``extremes`` receives each sample's least such product, and its largest ratio. The other arrays
    are those of ``TangentRows``: Numba drops a parallel loop's writes to the fields of a tuple.
    """
    negligible = NEGLIGIBLE_FLOAT32 if values.itemsize == 4 else 0.0
    for i in prange(len(X)):
        count = mode = 0
        cosines = least = 1.0
        most = 0.0
        for column in range(values.shape[1]):
            if constants[column]:
                angle = alpha[mode] * X[i, mode]
                mode += 1
                if not abs(angle) > negligible:
                    values[i, column] = 0
                    continue
                cosine = np.cos(angle)
                values[i, column] = np.sin(angle) / cosine
                cosines *= cosine
            else:
                values[i, column] = cosines
                least = min(least, abs(cosines))
                cosines = 1.0
            columns[i, count] = column
            ratios[i, count] = constants[column] / values[i, column]
            most = max(most, abs(ratios[i, count]))
            count += 1
        counts[i] = count
        extremes[i, 0] = least
        extremes[i, 1] = most


@parallel
def _list_nonzeros(X: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> None:
    for i in prange(len(X)):
        count = 0
        for c in range(X.shape[1]):
            columns[i, count] = c
            count += X[i, c] != 0
        counts[i] = count


def tangent_operand(
    X: np.ndarray, alpha: float | np.ndarray, dtype: Any, power: int = 1
) -> Operand | None:
    """Prepare samples for the kernel that is the product of cos(alpha (x - y))^power.

    It uses cos(a - b) = cos a cos b (1 + tan a tan b), in which a zero pixel costs nothing.

    Returns None where alpha * x is so near pi/2 that the factors leave the range of ``dtype``.
    """
    modes = X.shape[1]
    width = modes + -(-modes // RESCALE_EVERY)
    values, ratios = (np.empty((len(X), width), dtype) for _ in range(2))
    constants = np.ones(width, dtype)  # 0 in the columns of cosines
    constants[RESCALE_EVERY :: RESCALE_EVERY + 1] = constants[-1] = 0
    lists = np.empty(values.shape, np.uint32), np.empty(len(X), np.int64)
    rows = TangentRows(values, *lists, constants, ratios, int(power))
    extremes = np.empty((len(X), 2))
    _fill_tangents(
        np.require(X, float, ["C", "W"]), np.full(modes, alpha, float), *rows[:-1], extremes
    )
    cosines = extremes[:, 0].min()
    if cosines < (1e-14 if dtype == np.float32 else 1e-15):
        return None
    has_range = dtype == np.float64 or cosines > LEAST_FLOAT32_COSINES
    has_range &= extremes[:, 1].max() < MOST_RATIO[values.itemsize]
    return Operand(rows if has_range else rows._replace(ratios=values[:0]))


def gaussian_operand(X: np.ndarray, gamma: float, dtype: Any) -> Operand:
    """Prepare samples for the kernel exp(-gamma |x - y|^2)."""
    values = np.empty((len(X), X.shape[1] + 1), dtype)
    values[:, :-1] = X
    values[:, -1] = 0
    lists = np.empty(values.shape, np.uint32), np.empty(len(X), np.int64)
    _list_nonzeros(values, *lists)
    values[:, -1] = -gamma * np.einsum("ij,ij->i", X, X)
    return Operand(GaussianRows(values, *lists, 2.0 * gamma))


def distance_operand(X: np.ndarray, caps: np.ndarray, squared: bool, dtype: Any) -> Operand:
    """Prepare samples for the kernel exp(-sum of capped absolute or squared differences)."""
    return Operand(
        DistanceRows(np.require(X, dtype, ["C", "W"]), caps.astype(dtype), bool(squared))
    )
