"""Samples with their Gram operand, for solvers that meet them slice by slice."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.kernels.operand import GramOperand
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows

BLOCK = 8192  # samples of either side
CHECKED_ROWS = 256
SLACK = 10  # times tol, up to which a true residual passes
MOST_SLACK = 0.1  # the slack lets no larger residual pass


class Prepared:
    """Some samples, together with the form in which the Gram kernels take them."""

    def __init__(self, kernel: Kernel, X: np.ndarray, dtype: Any) -> None:
        self.kernel = kernel
        self.X = X
        self.dtype = dtype
        self.operand = kernel.operand(X, dtype)

    def __len__(self) -> int:
        return len(self.X)

    def _matched(self, other: "Prepared") -> tuple[GramOperand, GramOperand]:
        """Return the operands of both sides, in one form.

        A kernel's fast form may not suit every slice, and then both sides take the general one.
        """
        if self.operand.form != other.operand.form:
            for side in (self, other):
                if not side.operand.is_general:
                    side.operand = self.kernel.operand(side.X, self.dtype, general=True)
        return self.operand, other.operand

    def cross(self, columns: "Prepared", out: np.ndarray | None = None) -> np.ndarray:
        """Return k(these samples, ``columns``)."""
        operand, other = self._matched(columns)
        return operand.block(other, range(len(operand)), range(len(other)), out)

    def scores(self, panels: list["Prepared"], weights: np.ndarray) -> np.ndarray:
        """Return k(these samples, the samples of all panels) @ weights."""
        total = np.zeros((len(self), weights.shape[1]))
        top = 0
        for panel in panels:
            operand, support = self._matched(panel)
            total += operand.times(support, weights[top : top + len(panel)])
            top += len(panel)
        return total


def panels_of(kernel: Kernel, support: np.ndarray) -> Iterator[Prepared]:
    for left in range(0, len(support), BLOCK):
        yield Prepared(kernel, support[left : left + BLOCK], np.float64)


def kernel_scores(
    kernel: Kernel,
    X: np.ndarray,
    support: np.ndarray,
    weights: np.ndarray,
    panels: list[Prepared] | None = None,
) -> np.ndarray:
    """Return k(X, support) @ weights. Unless ``panels`` are given, it needs little memory."""
    scores = np.zeros((len(X), weights.shape[1]))
    with progress_bar("Predicting", len(X) * len(support)) as bar:
        for first in range(0, len(X), BLOCK):
            samples = Prepared(kernel, np.asarray(X[first : first + BLOCK], float, "C"), np.float64)
            for k, panel in enumerate(panels or panels_of(kernel, support)):
                panel = copy.copy(panel)  # matching may change its form
                scores[first : first + BLOCK] += samples.scores([panel], weights[k * BLOCK :])
                bar.update(len(samples) * len(panel))
    return scores


def allowed_residual(tol: float) -> float:
    """Return the true residual up to which the solution of an approximate matrix is kept."""
    return max(2 * tol, min(SLACK * tol, MOST_SLACK))


def true_residual(
    kernel: Kernel, X: np.ndarray, Y: np.ndarray, shifts: np.ndarray, weights: np.ndarray
) -> float:
    """Estimate |Y - (G + diag(shifts)) Z| / |Y| from some rows of the whole float64 kernel."""
    rows = some_rows(len(X), CHECKED_ROWS)
    outputs = kernel_scores(kernel, X[rows], X, weights) + shifts[rows, None] * weights[rows]
    errors = np.linalg.norm(Y[rows] - outputs) * math.sqrt(len(X) / len(rows))
    return float(errors / (np.linalg.norm(Y) or 1.0))
