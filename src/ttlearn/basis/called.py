"""Gram blocks of a kernel that is known only by calling it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ttlearn.kernels.operand import GramOperand


class CalledOperand(GramOperand):
    """Samples whose kernel values come from a Python function, and from no Numba kernel."""

    def __init__(
        self, kernel: Callable[[np.ndarray, np.ndarray], np.ndarray], X: np.ndarray, dtype: Any
    ) -> None:
        self.kernel = kernel
        self.X = X
        self.dtype = np.dtype(dtype)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def nbytes(self) -> int:
        return self.X.nbytes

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

    def take(self, rows: np.ndarray) -> "CalledOperand":
        return CalledOperand(self.kernel, self.X[rows], self.dtype)
