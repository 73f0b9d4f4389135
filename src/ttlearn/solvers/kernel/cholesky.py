"""Cholesky factorisation of a Gram matrix that is held as one triangle.

The triangle is a list of column panels. Every LAPACK and BLAS call sees one panel, since single
calls on matrices of this size crash in some builds (OpenBLAS issue 2562).
"""

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ttlearn.kernels.operand import Factor, GramOperand
from ttlearn.runtime.progress import progress_bar

PANEL = 1024


def triangle_bytes(size: int) -> int:
    return sum(8 * (size - left) * min(PANEL, size - left) for left in range(0, size, PANEL))


class TiledCholesky(Factor):
    """The factor L with L L^T = G + diag(shift).

    Constructing it raises LinAlgError if that matrix is not positive definite.
    """

    def __init__(self, samples: GramOperand, shift: float | np.ndarray = 0.0) -> None:
        self.size = len(samples)
        shifts = np.full(self.size, shift)
        self.panels: list[np.ndarray] = []
        self.trace = 0.0
        lefts = range(0, self.size, PANEL)
        work = [(self.size - left) * (left + PANEL) for left in lefts]
        with progress_bar("Cholesky", sum(work)) as bar:
            for left, cost in zip(lefts, work, strict=True):
                span = range(left, min(left + PANEL, self.size))
                panel = samples.block(samples, range(left, self.size), span)
                self.trace += np.trace(panel)
                panel[np.diag_indices(len(span))] += shifts[span.start : span.stop]
                self._eliminate(panel)
                self.panels.append(panel)
                bar.update(cost)

    def _eliminate(self, panel: np.ndarray) -> None:
        """Turn a panel of G into the same panel of L, given all the earlier panels."""
        # BLAS is column-major: it gets the transposes, and works in place.
        width = panel.shape[1]
        head = panel[:width].T
        tail = panel[width:].T
        for earlier in self.panels:
            below = earlier[-len(panel) :]
            pivot = below[:width].T
            blas.dsyrk(-1.0, pivot, 1.0, head, trans=1, overwrite_c=1)
            if tail.size:
                blas.dgemm(-1.0, pivot, below[width:].T, 1.0, tail, trans_a=1, overwrite_c=1)
        _, failed = lapack.dpotrf(head, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The Gram matrix is not positive definite.")
        if tail.size:
            blas.dtrsm(1.0, head, tail, trans_a=1, overwrite_b=1)

    def solve(self, targets: np.ndarray) -> np.ndarray:
        result = np.array(targets, dtype=np.float64)
        size = len(result)
        steps = []
        for left, panel in zip(range(0, size, PANEL), self.panels, strict=False):
            width = min(PANEL, size - left)
            part = result[left : left + width]
            rest = result[left + width :]
            steps.append((part, rest, panel[:width, :width], panel[width : size - left, :width]))
        for part, rest, head, tail in steps:
            part[:] = solve_triangular(head, part, lower=True, check_finite=False)
            rest -= tail @ part
        for part, rest, head, tail in reversed(steps):
            part -= (rest.T @ tail).T
            part[:] = solve_triangular(head, part, lower=True, trans="T", check_finite=False)
        return result
