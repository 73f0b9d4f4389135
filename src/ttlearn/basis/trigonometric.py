"""The paper's basis."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from ttlearn.basis.bandwidth import AUTO_BANDWIDTH, Alpha, Bandwidth, variances
from ttlearn.basis.base import Basis, column_blocks, modes_of
from ttlearn.basis.functions import Monomial
from ttlearn.kernels.gram import tangent_operand
from ttlearn.kernels.operand import GramOperand
from ttlearn.runtime.array_api import Array, cos, like, namespace
from ttlearn.runtime.checks import PoorFitWarning, check_count, warn


class Trigonometric(Bandwidth, Basis):
    """The paper's basis (14), with the mode [cos(alpha x), sin(alpha x)] for each coordinate x.

    Parameters
    ----------
    alpha : float, one float per feature, or "auto"
        An inverse bandwidth. "auto" is 2 / sqrt(degree times the total variance) of the training
        data, capped so that alpha times the widest feature range stays under pi/2.
    degree : int
        A mode holds sqrt(C(degree, s)) cos^(degree - s) sin^s for s = 0, ..., degree. Its kernel
        is cos(alpha (x - y))^degree.
    """

    def __init__(self, alpha: Alpha = "auto", degree: int = 1) -> None:
        self.alpha = alpha
        self.degree = degree

    def resolve(self, X: np.ndarray, weights: np.ndarray | None = None) -> Self:
        check_count("degree", self.degree)
        resolved = super().resolve(X, weights)
        ranges = np.ptp(X, axis=0)
        angles = resolved.alphas * ranges
        if angles.max() > 2 * math.pi:
            widest = ranges[angles.argmax()]
            warn(
                f"alpha={angles.max() / widest:.3g} does not suit features that range over "
                f"{widest:.3g}: the cosines wrap around, and similar samples look unrelated. "
                "Scale the features to [0, 1] (divide pixels by 255), or use alpha='auto'. "
                "AutoClassifier and AutoRegressor scale the data for you.",
                PoorFitWarning,
            )
        return resolved

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        widest = float(np.ptp(X, axis=0).max())
        cap = 0.95 * math.pi / 2 / widest if widest else math.inf
        spread = math.sqrt(variances(X, weights).sum()) or 1.0
        return min(AUTO_BANDWIDTH / spread / math.sqrt(self.degree), cap)

    def reach(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return math.pi / 2 / self.alphas

    def terms(self) -> list[tuple[float, int, int]]:
        """Return each entry's factor, and its powers of the cosine and the sine."""
        degree = self.degree
        return [(math.sqrt(math.comb(degree, s)), degree - s, s) for s in range(degree + 1)]

    def local_vectors(self, X: Array) -> Iterator[Array]:
        X = np.asarray(X, float) if isinstance(X, np.ndarray) else X
        alphas = np.full(X.shape[1], self.alphas)[:, None]
        for span, columns in column_blocks(X):
            angles = like(alphas[span], X) * columns
            entries = cosines, sines = cos(angles), namespace(X).sin(angles)
            powers = [factor * cosines**c * sines**s for factor, c, s in self.terms() if c + s > 1]
            yield from modes_of(span, powers or entries)

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        def name(angle: str, factor: float, cosines: int, sines: int) -> str:
            powers = (("cos", cosines), ("sin", sines))
            parts = [Monomial(power).formula(f"{f}({angle})") for f, power in powers if power]
            return " ".join(parts if factor == 1 else [f"{factor:.4g}", *parts])

        pairs = zip(np.full(len(variables), self.alphas), variables, strict=True)
        return [[name(f"{alpha:.4g} {x}", *term) for term in self.terms()] for alpha, x in pairs]

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> GramOperand:
        fast = None if general else tangent_operand(X, self.alphas, dtype, self.degree)
        return super().operand(X, dtype) if fast is None else fast
