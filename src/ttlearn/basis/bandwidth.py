"""What kernels with an inverse bandwidth alpha share."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import clone

from ttlearn.basis.base import Kernel
from ttlearn.runtime.checks import check_number

# alpha * sqrt(total variance). This is close to the paper's choice on 14x14 images.
AUTO_BANDWIDTH = 2.0

Alpha = float | str | Sequence[float] | np.ndarray


def variances(X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return each column's variance. It takes 64 at a time, as NumPy copies what it is given."""
    parts = []
    for columns in (X[:, c : c + 64] for c in range(0, X.shape[1], 64)):
        deviations = columns - np.average(columns, 0, weights)
        parts.append(np.average(np.square(deviations, out=deviations), 0, weights))
    return np.concatenate(parts)


class Bandwidth(Kernel):
    """A kernel whose inverse bandwidth ``alpha`` is "auto", a number, or one for each feature."""

    alpha: Alpha
    unit_diagonal = True

    def resolve(self, X: np.ndarray, weights: np.ndarray | None = None) -> Self:
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return clone(self).set_params(alpha=self._automatic_alpha(X, weights))
        if isinstance(self.alpha, str) or np.ndim(self.alpha) == 0:
            check_number("alpha (unless 'auto')", self.alpha, zero=False)
            return clone(self).set_params(alpha=float(self.alphas))
        if np.shape(self.alpha) != X.shape[1:]:
            raise ValueError(
                f"alpha has shape {np.shape(self.alpha)}, but the data has {X.shape[1]} features. "
                "Give one number, or one for each feature."
            )
        for alpha in np.asarray(self.alpha).tolist():
            check_number("Each alpha", alpha)
        return clone(self).set_params(alpha=self.alphas.copy())

    @property
    def alphas(self) -> np.ndarray:
        """The resolved alpha, as an array that broadcasts against a sample."""
        return np.asarray(self.alpha, dtype=np.float64)

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        raise NotImplementedError
