"""Gram blocks of a kernel that is known only by calling it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ttlearn.kernels.gram import Operand, general_operand


class CalledOperand(Operand):
    """Samples whose kernel values come from a Python function, and from no Numba kernel."""

    def __init__(
        self, kernel: Callable[[np.ndarray, np.ndarray], np.ndarray], X: np.ndarray, dtype: Any
    ) -> None:
        super().__init__(general_operand(X, np.zeros(1), dtype).rows)
        self.kernel = kernel
        self.X = X

    def _values(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        values = np.array(self.kernel(X.copy(), Y.copy()), self.dtype, order="C")
        name = type(self.kernel).__name__
        if values.shape != (len(X), len(Y)):
            raise ValueError(
                f"{name}(X, Y) gave the shape {values.shape} for {len(X)} and {len(Y)} samples. It "
                "must return a row for each row of X, and a column for each row of Y."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{name}(X, Y) gave NaN or infinity. Check it, or scale the features.")
        return values

    def block(
        self, columns: Any, rows: range, span: range, out: np.ndarray | None = None
    ) -> np.ndarray:
        values = self._values(self.X[rows.start : rows.stop], columns.X[span.start : span.stop])
        if out is None:
            return values
        out[:] = values
        return out

    def times(self, support: Any, weights: np.ndarray) -> np.ndarray:
        return self.cross(support) @ weights

    def symmetric(self) -> np.ndarray:
        return self.cross(self)

    def groups(self, groups: np.ndarray, upper_only: bool = False) -> np.ndarray:
        return np.array([self._values(self.X[rows], self.X[rows]) for rows in groups])
