"""The paper's basis, and the Gaussian kernel that it resembles."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from ttlearn.basis.base import Basis, Kernel
from ttlearn.kernels.gram import Operand, gaussian_operand, tangent_operand
from ttlearn.runtime.checks import check_number

# alpha * sqrt(total variance). This is close to the paper's choice on 14x14 images.
AUTO_BANDWIDTH = 2.0


def _spread(X: np.ndarray) -> float:
    """Square root of the total variance; 1 for constant data."""
    columns = range(0, X.shape[1], 64)  # var() copies what it is given
    return math.sqrt(sum(X[:, c : c + 64].var(axis=0).sum() for c in columns)) or 1.0


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


class Trigonometric(Basis):
    """[cos(alpha x), sin(alpha x)] for each coordinate x.

    Parameters
    ----------
    alpha : float or "auto"
        An inverse bandwidth. "auto" is 2 / sqrt(total variance) of the training data, capped so
        that alpha times the widest feature range stays under pi/2.
    """

    unit_diagonal = True

    def __init__(self, alpha: float | str = "auto") -> None:
        self.alpha = alpha

    def resolve(self, X: np.ndarray) -> Self:
        widest = float(np.ptp(X, axis=0).max())
        if _is_auto(self.alpha):
            cap = 0.95 * math.pi / 2 / widest if widest else math.inf
            return type(self)(min(AUTO_BANDWIDTH / _spread(X), cap))
        check_number("alpha (unless 'auto')", self.alpha, zero=False)
        if float(self.alpha) * widest > 2 * math.pi:
            warnings.warn(
                f"alpha={float(self.alpha):.3g} does not suit features that range over "
                f"{widest:.3g}: the cosines wrap around, and similar samples look unrelated. "
                "Scale the features to [0, 1] (divide pixels by 255), or use alpha='auto'.",
                stacklevel=2,
            )
        return type(self)(float(self.alpha))

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        for column in X.T:
            angles = float(self.alpha) * column
            yield np.array([np.cos(angles), np.sin(angles)])

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        return [[f"{f}({float(self.alpha):.4g} {x})" for f in ("cos", "sin")] for x in variables]

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> Operand:
        fast = None if general else tangent_operand(X, float(self.alpha), dtype)
        return super().operand(X, dtype) if fast is None else fast


class GaussianKernel(Kernel):
    """exp(-alpha^2 |x - y|^2 / 2), which Trigonometric(alpha) matches for nearby samples.

    It has no finite feature space, so only kernel MANDy takes it.

    Parameters
    ----------
    alpha : float or "auto"
        "auto" is 2 / sqrt(total variance) of the training data.
    """

    unit_diagonal = True

    def __init__(self, alpha: float | str = "auto") -> None:
        self.alpha = alpha

    def resolve(self, X: np.ndarray) -> Self:
        if _is_auto(self.alpha):
            return type(self)(AUTO_BANDWIDTH / _spread(X))
        check_number("alpha (unless 'auto')", self.alpha, zero=False)
        return type(self)(float(self.alpha))

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> Operand:
        return gaussian_operand(X, float(self.alpha) ** 2 / 2, dtype)
