"""Samples with their Gram operand, for solvers that meet them slice by slice."""

from typing import Any

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.kernels.operand import GramOperand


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
        own, other = self._matched(columns)
        return own.block(other, range(len(own)), range(len(other)), out)

    def scores(self, panels: list["Prepared"], weights: np.ndarray) -> np.ndarray:
        """Return k(these samples, the samples of all panels) @ weights."""
        total = np.zeros((len(self), weights.shape[1]))
        top = 0
        for panel in panels:
            own, support = self._matched(panel)
            total += own.times(support, weights[top : top + len(panel)])
            top += len(panel)
        return total
