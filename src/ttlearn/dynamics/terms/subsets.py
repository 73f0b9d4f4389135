"""Sparse least squares: the sets of columns with the best balance of misfit and size."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

from ttlearn.dynamics.settings import BEAM
from ttlearn.kernels.subsets import beam_search

CODES = np.random.default_rng(0).integers(1, 2**56, 4096)  # Their sum identifies a set.
RESAMPLES = 200

Sets = tuple[np.ndarray, np.ndarray]  # a mask (sets, columns), and a number for each set
Costs = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of residual squares and summed penalties


class SubsetSearch:
    """Least squares of ``target`` on a few of the ``columns``, and on all ``free`` ones.

    Each column has a penalty, and is scaled to unit norm so that its unit does not matter.
    """

    def __init__(
        self, columns: np.ndarray, target: np.ndarray, penalties: np.ndarray, free: int = 0
    ) -> None:
        self.penalties = penalties
        self.free = free  # The first so many columns are in every set, and have no number.
        self.rows = len(target)
        system = np.column_stack([columns, target])
        self.norms = np.array([linalg.norm(column) or 1.0 for column in system.T])
        # The triangular factor has the same residuals, in few rows.
        self.triangle = np.asarray(np.linalg.qr(system / self.norms, mode="r"))

    def solve(self, chosen: Sequence[int]) -> np.ndarray:
        """Return the coefficients of the free columns, and then of the chosen ones."""
        used = [*range(self.free), *(self.free + k for k in chosen)]
        values = np.linalg.lstsq(self.triangle[:, used], self.triangle[:, -1], rcond=None)[0]
        return values * (self.norms[-1] / self.norms[used])

    def _searcher(self, family: np.ndarray) -> Callable[[Sequence[int], int, int], Sets]:
        """Return a beam search among a family of the columns, which gives residual squares."""
        block = self.triangle[self.free :, [*(self.free + family), -1]]
        columns = np.ascontiguousarray(np.transpose(np.linalg.qr(block, mode="r")))

        def search(kept: Sequence[int], depth: int, width: int) -> Sets:
            found, squares = beam_search(columns, np.array(kept, np.int64), depth, width, CODES)
            masks = np.zeros((len(found), len(self.penalties)), bool)
            masks[:, family] = found
            return masks, squares * self.norms[-1] ** 2

        return search

    def _sorted(self, found: Sequence[Sets], costs: Costs) -> Sets:
        masks, squares = map(np.concatenate, zip(*found, strict=True))
        totals = costs(squares, masks @ self.penalties)
        order = np.argsort(totals, kind="stable")
        return masks[order], totals[order]

    def ranked(self, family: np.ndarray, current: np.ndarray, most: int, costs: Costs) -> Sets:
        """Return sets of up to ``most`` of a family's columns, cheapest first, with their costs.

        They are built from nothing, or exchange a few ``current`` columns. A set may come twice.
        """
        search = self._searcher(family)
        entries = (len(family) + 1) * max(1, min(len(family) + 1, len(self.triangle) - self.free))
        width = int(np.clip(BEAM.work // entries, BEAM.least_width, BEAM.most_width))
        kept = np.flatnonzero(np.isin(family, current)).tolist()
        depth = min(most, BEAM.most_depth, max(len(kept) + 2, 4) if kept else most)
        found = [search([], depth, width)]
        for rest in _without_each(kept):
            found.append(search(rest, int(np.clip(most - len(rest), 0, 2)), BEAM.exchange_width))
        return self._sorted(found, costs)

    def _eliminated(self, chosen: list[int]) -> Iterator[list[int]]:
        """Yield this set and ever smaller ones, each without the columns that are missed least."""
        yield chosen
        while chosen:
            # The extra rows keep dependent columns solvable, and make the most penalised one go.
            damping = np.diag(1e-14 * (self.penalties[chosen] / self.penalties.min()) ** 8)
            Q, R = np.linalg.qr(np.vstack([self.triangle[:, chosen], damping]))
            inverse = linalg.solve_triangular(R, np.eye(len(R)))
            coefficients = inverse @ (self.triangle[:, -1] @ Q[: len(self.triangle)])
            losses = np.abs(coefficients) / np.linalg.norm(inverse, axis=1)
            dropped = 1 if len(chosen) <= BEAM.most_dropped_singly else len(chosen) // 10
            chosen = [chosen[k] for k in sorted(np.argsort(losses)[dropped:])]
            yield chosen

    def best(self, costs: Costs, start: Sequence[int] = ()) -> tuple[list[int], Sets]:
        """Return the cheapest set that forward selection, backward elimination and swaps find.

        It comes with the sets that are one change away, and their costs above its own.
        """
        count = len(self.penalties)
        search = self._searcher(np.arange(count))
        most = max(1, self.rows // 2)
        masks, squares = search(sorted(start), max(0, min(most, count) - len(start)), 1)
        least = np.minimum.accumulate(costs(squares, masks @ self.penalties))
        stalls = np.flatnonzero(least[BEAM.patience :] == least[: -BEAM.patience]) + BEAM.patience
        starts = [np.flatnonzero(masks[min(stalls, default=-1)]).tolist()]
        starts += [list(range(count))] if count < 0.7 * self.rows else []
        results = []
        for first in starts:
            found = [search(subset, 0, 1) for subset in self._eliminated(first)]
            masks, totals = self._sorted(found, costs)
            cost = np.inf
            while totals[0] < cost - 1e-9:
                chosen = np.flatnonzero(masks[0]).tolist()
                cost = totals[0]
                found = [search(rest, int(len(rest) < most), 3) for rest in _without_each(chosen)]
                masks, totals = self._sorted(found, costs)
            results.append((cost, chosen, (masks, totals - cost)))
        return min(results, key=lambda result: result[0])[1:]


def _without_each(chosen: list[int]) -> list[list[int]]:
    """Return the set, and the set without each of its members in turn."""
    return [chosen, *(chosen[:k] + chosen[k + 1 :] for k in range(len(chosen)))]


def only_squares(squares: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    return squares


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
    return [float(linalg.norm(row)) / RESAMPLES**0.5 for row in spread]
