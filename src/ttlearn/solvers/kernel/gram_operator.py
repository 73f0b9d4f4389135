"""The Gram matrix as something to multiply by, within a memory budget."""

import itertools
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from ttlearn.basis import Kernel
from ttlearn.kernels import gram_products, gram_tiles
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros, round_up
from ttlearn.kernels.gram import Operand
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.workers import DaskWorkerPool

PANEL = 256  # rows; a multiple of every strip size


def scratch_bytes(samples: Operand) -> int:
    return PANEL * round_up(len(samples), PANEL) * samples.dtype.itemsize


class GramOperator:
    """The Gram matrix, as panels of its lower triangle.

    It stores as many panels as ``budget`` bytes hold, and recomputes the others for each product.
    If the work is split into ``shares``, this operator takes every ``shares``-th panel from number
    ``share`` on, and the products of all the operators add up to that of G.
    """

    def __init__(self, samples: Operand, budget: int, share: int = 0, shares: int = 1) -> None:
        self.samples = samples
        self.tops = range(share * PANEL, len(samples), shares * PANEL)
        sizes = np.cumsum([PANEL * (top + PANEL) * samples.dtype.itemsize for top in self.tops])
        kept = int(np.searchsorted(sizes, budget, side="right"))
        self.stored_fraction = float(sizes[kept - 1] / sizes[-1]) if kept else 0.0
        self._stored: list[np.ndarray] = []
        self._kept = kept
        self._scratch = self._allocate(self.tops[-1] if kept < len(self.tops) else 0)

    def _allocate(self, top: int) -> np.ndarray:
        size = self.samples.strip_size
        return aligned_empty(((top + PANEL) // size, PANEL, size), self.samples.dtype)

    def panels(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each panel's first row and its entries, which the next may overwrite."""
        strips = self.samples.strips
        for index, top in enumerate(self.tops):
            if index < len(self._stored):
                yield top, self._stored[index]
                continue
            space = self._allocate(top) if index < self._kept else self._scratch
            panel = space[: min((top + PANEL) // self.samples.strip_size, len(strips))]
            gram_tiles.fill_panel(self.samples.rows, top, strips, panel)
            if index < self._kept:
                self._stored.append(panel)
            yield top, panel

    def column_maxima(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each panel's first row, and the largest entry of each column before that row."""
        with progress_bar("Gram tiles", sum(top + PANEL for top in self.tops)) as bar:
            for top, panel in self.panels():
                largest = np.empty(panel.shape[::2], panel.dtype)
                gram_products.column_maxima(panel, largest)
                yield top, largest.ravel()[:top]
                bar.update(top + PANEL)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        size, count = vectors.shape
        dtype = self.samples.dtype
        # A little longer than whole panels, so that the rows share no cache sets.
        shape = (round_up(count, gram_products.OUTPUTS), round_up(size, PANEL) + 80)
        padded = aligned_zeros(shape, dtype)
        out = np.zeros(shape)
        padded[:count, :size] = vectors.T
        for top, panel in self.panels():
            gram_products.add_panel_product(panel, top, padded, out, numba.get_num_threads())
        return np.ascontiguousarray(out[:count, :size].T)


class _Part(GramOperator):
    """The share of the Gram matrix that one Dask worker keeps."""

    def __init__(self, kernel: Kernel, X: np.ndarray, dtype: Any, budget: int, *share: int) -> None:
        from distributed import get_worker

        # Dask pauses a worker at four fifths of its limit.
        limit = get_worker().memory_manager.memory_limit
        samples = kernel.operand(X, dtype)
        room = memory_budget(limit * 0.6 if limit else None) - 2 * samples.nbytes
        super().__init__(samples, max(0, min(budget, room)), *share)

    def maxima(self) -> list[tuple[int, np.ndarray]]:
        return list(self.column_maxima())

    def product(self, vectors: np.ndarray) -> np.ndarray:
        return self @ vectors


class SpreadGramOperator:
    """A GramOperator on a Dask cluster. Each worker keeps all samples, and some of the tiles."""

    def __init__(
        self, kernel: Kernel, X: np.ndarray, samples: Operand, budget: int, client: Any
    ) -> None:
        def worker_arguments(k: int, count: int) -> tuple:
            return kernel, X, samples.dtype, budget // count, k, count

        self.samples = samples
        self.pool = DaskWorkerPool(_Part, worker_arguments, client)

    def column_maxima(self) -> Iterator[tuple[int, np.ndarray]]:
        found = sorted(itertools.chain(*self.pool.ask("maxima")), key=lambda pair: pair[0])
        self.pool.bytes_moved = 0  # from here on it counts the iterations
        return iter(found)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum(self.pool.ask("product", vectors), axis=0)
