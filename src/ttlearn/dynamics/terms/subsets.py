"""Sparse least squares: the set of columns with the best balance of misfit and size."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

DEPENDENT = 1e-11  # what is left of a unit column that the chosen ones span
ONE_BY_ONE = 40  # columns; above it, backward elimination drops a tenth at a time
HOPELESS = 8  # forward steps without a better set
RESAMPLES = 200

Subset = tuple[int, ...]


class SubsetSearch:
    """Minimises ``misfit(residual sum of squares)`` plus the chosen columns' ``prices``.

    Columns are scaled to unit norm, so their units do not matter.
    """

    def __init__(
        self, A: np.ndarray, b: np.ndarray, prices: np.ndarray, misfit: Callable[[float], float]
    ) -> None:
        self.norms = np.array([linalg.norm(column) or 1.0 for column in A.T])
        # The triangular factor has the same residuals, in few rows.
        triangle = np.asarray(np.linalg.qr(np.column_stack([A / self.norms, b]), mode="r"))
        self.A = triangle[:, :-1]
        self.b = triangle[:, -1]
        self.rows = len(b)
        self.prices = prices
        self.misfit = misfit

    def _residual(self, chosen: Subset) -> tuple[np.ndarray, np.ndarray]:
        Q = np.linalg.qr(self.A[:, chosen])[0]
        return self.b - Q @ (Q.T @ self.b), Q

    def coefficients(self, chosen: Sequence[int]) -> np.ndarray:
        own = list(chosen)
        return np.linalg.lstsq(self.A[:, own], self.b, rcond=None)[0] / self.norms[own]

    def fit(self, chosen: Subset) -> float:
        residual = self._residual(chosen)[0]
        return self.misfit(float(residual @ residual))

    def cost(self, chosen: Subset) -> float:
        return self.fit(chosen) + float(self.prices[list(chosen)].sum())

    def _additions(self, chosen: Subset, count: int, barred: int | None = None) -> list[Subset]:
        """Return ``chosen`` extended by each of the ``count`` columns that help most."""
        residual, Q = self._residual(chosen)
        rest = self.A - Q @ (Q.T @ self.A)
        sizes = np.linalg.norm(rest, axis=0)
        gains = np.where(sizes > DEPENDENT, np.abs(residual @ rest) / (sizes + 1e-300), -1)
        gains[[*chosen, *([] if barred is None else [barred])]] = -1
        best = np.argsort(-gains * (1 - 1e-9 * self.prices), kind="stable")[:count]
        return [tuple(sorted((*chosen, int(k)))) for k in best if gains[k] >= 0]

    def _forward(self, chosen: Subset) -> Iterator[Subset]:
        """Yield ever larger sets, each with the one column added that helps most."""
        least = np.inf
        idle = 0
        while True:
            yield chosen
            cost = self.cost(chosen)
            idle += 1
            if cost < least:
                least = cost
                idle = 0
            following = self._additions(chosen, 1)
            if idle == HOPELESS or not following or 2 * len(chosen) + 2 > self.rows:
                return
            chosen = following[0]

    def _backward(self, chosen: Subset) -> Iterator[Subset]:
        """Yield ever smaller sets, each without the columns that are missed least."""
        while chosen:
            # The extra rows keep dependent columns solvable, and make the dearest of them go.
            damping = np.diag(1e-14 * (self.prices[list(chosen)] / self.prices.min()) ** 8)
            Q, R = np.linalg.qr(np.vstack([self.A[:, chosen], damping]))
            inverse = linalg.solve_triangular(R, np.eye(len(R)))
            losses = np.abs(inverse @ (self.b @ Q[: len(self.b)])) / np.linalg.norm(inverse, axis=1)
            dropped = 1 if len(chosen) <= ONE_BY_ONE else len(chosen) // 10
            chosen = tuple(chosen[k] for k in sorted(np.argsort(losses)[dropped:]))
            yield chosen

    def _improved(self, chosen: Subset) -> Subset:
        """Add, drop or swap a column while that pays."""
        while True:
            near = self._additions(chosen, 2)
            for column in chosen:
                rest = tuple(k for k in chosen if k != column)
                near += [rest, *self._additions(rest, 2, column)]
            near = [own for own in near if 2 * len(own) <= max(self.rows, 2)]
            best = min(near, key=self.cost, default=chosen)
            if self.cost(best) >= self.cost(chosen) - 1e-9:
                return chosen
            chosen = best

    def best(self, start: Sequence[int] = ()) -> Subset:
        """Return the cheapest set that forward selection, backward elimination and swaps find."""
        *_, grown = self._forward(tuple(sorted(start)))
        paths = [[grown, *self._backward(grown)]]
        if (count := len(self.prices)) < 0.7 * self.rows:
            paths.append([tuple(range(count)), *self._backward(tuple(range(count)))])
        ends = dict.fromkeys(min(path, key=self.cost) for path in paths)
        return min(map(self._improved, ends), key=self.cost)

    def closest_rival(self, chosen: Subset) -> tuple[float, int, int]:
        """Find the swap that costs least. Return the rise in misfit, the old column and the new."""
        swaps = [(np.inf, -1, -1)]
        own = self.fit(chosen)
        for column in chosen:
            for other in self._additions(tuple(k for k in chosen if k != column), 1, column):
                swaps.append((self.fit(other) - own, column, min(set(other) - set(chosen))))
        return min(swaps)


def standard_errors(
    A: np.ndarray, residual: np.ndarray, groups: np.ndarray, rng: np.random.RandomState
) -> list[float]:
    """Return the standard errors of least squares, by a Bayesian bootstrap of the groups."""
    if not A.size:
        return []
    Q, R = np.linalg.qr(A)
    moves = []
    for _ in range(RESAMPLES):
        weighted = Q.T * rng.exponential(size=groups.max() + 1)[groups]
        moves.append(np.linalg.solve(weighted @ Q, weighted @ residual))
    spread = linalg.solve_triangular(R, np.transpose(moves))
    return [float(linalg.norm(own)) / RESAMPLES**0.5 for own in spread]
