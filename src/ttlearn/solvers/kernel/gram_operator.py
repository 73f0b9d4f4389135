"""The Gram matrix as something to multiply by, within a memory budget."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.kernels.arrays import round_up
from ttlearn.kernels.operand import PANEL, GramOperand
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.workers import DaskWorkerPool


def scratch_bytes(samples: GramOperand) -> int:
    return PANEL * round_up(len(samples), PANEL) * samples.dtype.itemsize


class GramOperator:
    """The Gram matrix, as panels of its lower triangle.

    It stores as many panels as ``budget`` bytes hold, or as the samples' device does, and
    recomputes the others for each product. If the work is split into ``shares``, this operator
    takes every ``shares``-th panel from number ``share`` on, and the products of all the operators
    add up to that of G.
    """

    def __init__(
        self,
        samples: GramOperand,
        budget: int,
        rounded: bool = False,
        share: int = 0,
        shares: int = 1,
    ) -> None:
        self.samples = samples
        self.triangle = samples.triangle(rounded)
        self.tops = range(share * PANEL, len(samples), shares * PANEL)
        self._scratch = self.triangle.allocate(max(self.tops, default=0))
        sizes = np.cumsum([PANEL * (top + PANEL) * self.triangle.entry_bytes for top in self.tops])
        kept = int(np.searchsorted(sizes, self.triangle.room(budget), side="right"))
        self.stored_fraction = float(sizes[kept - 1] / sizes[-1]) if kept else 0.0
        self._stored: list[Any] = []
        self._kept = kept

    def _compute(self, index: int, top: int) -> Any:
        """Return a panel that is not stored yet, and store it if there is room."""
        if index < self._kept:
            try:
                space = self.triangle.allocate(top)
                self._stored.append(self.triangle.fill(self.samples, top, top, space))
                return self._stored[-1]
            except MemoryError:
                # Another program has taken the room. Give some back for the work itself.
                space = None
                self._kept = index * 3 // 4
                del self._stored[self._kept :]
        return self.triangle.fill(self.samples, top, top, self._scratch)

    def panels(self) -> Iterator[tuple[int, Any]]:
        """Yield each panel's first row and its entries, which the next may overwrite."""
        for index, top in enumerate(self.tops):
            is_stored = index < len(self._stored)
            yield top, self._stored[index] if is_stored else self._compute(index, top)

    def column_maxima(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each panel's first row, and the largest entry of each column before that row."""
        with progress_bar("Gram tiles", sum(top + PANEL for top in self.tops)) as bar:
            for top, panel in self.panels():
                yield top, self.triangle.column_maxima(panel, top)
                bar.update(top + PANEL)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return self.triangle.multiply(self.panels(), vectors)


class _Part(GramOperator):
    """The share of the Gram matrix that one Dask worker keeps."""

    def __init__(
        self, kernel: Kernel, X: np.ndarray, dtype: Any, budget: int, *options: Any
    ) -> None:
        from distributed import get_worker

        # Dask pauses a worker at four fifths of its limit.
        limit = get_worker().memory_manager.memory_limit
        samples = kernel.operand(X, dtype)
        room = memory_budget(limit * 0.6 if limit else None) - 2 * samples.nbytes
        super().__init__(samples, max(0, min(budget, room)), *options)

    def maxima(self) -> list[tuple[int, np.ndarray]]:
        return list(self.column_maxima())

    def product(self, vectors: np.ndarray) -> np.ndarray:
        return self @ vectors


class SpreadGramOperator:
    """A GramOperator on a Dask cluster. Each worker keeps all samples, and some of the tiles."""

    def __init__(
        self,
        kernel: Kernel,
        X: np.ndarray,
        samples: GramOperand,
        budget: int,
        rounded: bool,
        client: Any,
    ) -> None:
        def worker_arguments(k: int, count: int) -> tuple:
            return kernel, X, samples.dtype, budget // count, rounded, k, count

        self.samples = samples
        self.pool = DaskWorkerPool(_Part, worker_arguments, client)

    def column_maxima(self) -> Iterator[tuple[int, np.ndarray]]:
        found = sorted(itertools.chain(*self.pool.ask("maxima")), key=lambda pair: pair[0])
        self.pool.bytes_moved = 0  # from here on it counts the iterations
        return iter(found)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum(self.pool.ask("product", vectors), axis=0)
