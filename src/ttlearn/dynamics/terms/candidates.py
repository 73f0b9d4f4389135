"""The sets of terms that are worth simulating, as a linear problem for one equation ranks them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ttlearn.dynamics.terms.formulas import Formula, price, saturates
from ttlearn.kernels.subsets import beam_search

BEAM_WORK = 100_000  # the beam's width times the entries of its triangle
LEAST_BEAM = 8
MOST_BEAM = 200
MOST_DEPTH = 10
EXCHANGE_BEAM = 4
CODES = np.random.default_rng(0).integers(1, 2**56, 4096)

# From the residual sums of squares and the prices of some sets, to their costs.
Costs = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Candidates:
    """Least squares of ``target`` on a few of the formulas' columns, and on all ``free`` ones."""

    def __init__(
        self, formulas: Sequence[Formula], columns: np.ndarray, free: np.ndarray, target: np.ndarray
    ) -> None:
        self.formulas = formulas
        self.prices = np.array([price(formula) for formula in formulas])
        self.saturates = np.array([saturates(formula) for formula in formulas], bool)
        system = np.column_stack([free, columns, target])
        self.norms = np.linalg.norm(system, axis=0)
        self.norms[self.norms == 0] = 1
        self.free = free.shape[1]
        self.triangle = np.asarray(np.linalg.qr(system / self.norms, mode="r"))

    def solve(self, chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the free columns, and of the chosen ones."""
        own = [*range(self.free), *(self.free + k for k in chosen)]
        values = np.linalg.lstsq(self.triangle[:, own], self.triangle[:, -1], rcond=1e-12)[0]
        values *= self.norms[-1] / self.norms[own]
        return values[: self.free], values[self.free :]

    def _sets(
        self, family: np.ndarray, current: np.ndarray, most: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield sets that are built from nothing, and sets that exchange a few current terms."""
        block = self.triangle[self.free :, [*(self.free + family), -1]]
        columns = np.ascontiguousarray(np.transpose(np.linalg.qr(block, mode="r")))
        width = int(np.clip(BEAM_WORK // max(columns.size, 1), LEAST_BEAM, MOST_BEAM))
        own = np.flatnonzero(np.isin(family, current))
        depth = min(most, MOST_DEPTH, max(len(own) + 2, 4) if len(own) else MOST_DEPTH)
        yield beam_search(columns, own[:0], depth, width, CODES)
        for kept in (own, *(np.delete(own, k) for k in range(len(own)))):
            depth = int(np.clip(most - len(kept), 0, 2))
            yield beam_search(columns, kept, depth, EXCHANGE_BEAM, CODES)

    def ranked(
        self, family: np.ndarray, current: np.ndarray, most: int, costs: Costs
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sets of up to ``most`` of a family's formulas as masks, cheapest first, and costs.

        ``family`` and ``current`` are indices of formulas. A set may come more than once.
        """
        found = list(self._sets(family, current, most))
        squares = np.concatenate([own for _, own in found]) * self.norms[-1] ** 2
        masks = np.zeros((len(squares), len(self.formulas)), bool)
        masks[:, family] = np.vstack([own for own, _ in found])
        totals = costs(squares, masks @ self.prices)
        order = np.argsort(totals, kind="stable")
        return masks[order], totals[order]
