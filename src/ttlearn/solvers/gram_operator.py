"""The Gram matrix as something to multiply by, within a memory budget."""

from collections.abc import Iterator

import numba
import numpy as np

from ttlearn.kernels import gram_products, gram_tiles, simd
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros, round_up
from ttlearn.kernels.gram import Operand
from ttlearn.runtime.progress import progress_bar

PANEL = 256  # rows; a multiple of every strip size


def scratch_bytes(samples: Operand) -> int:
    return PANEL * round_up(len(samples), PANEL) * samples.dtype.itemsize


class GramOperator:
    """Keeps as many panels of the lower triangle as ``budget`` bytes hold; recomputes the rest."""

    def __init__(self, samples: Operand, budget: int) -> None:
        self.samples = samples
        self.tops = range(0, len(samples), PANEL)
        sizes = np.cumsum([PANEL * (top + PANEL) * samples.dtype.itemsize for top in self.tops])
        kept = int(np.searchsorted(sizes, budget, side="right"))
        self.stored_fraction = float(sizes[kept - 1] / sizes[-1]) if kept else 0.0
        self._stored: list[np.ndarray] = []
        self._kept = kept
        self._scratch = self._allocate(self.tops[-1] if kept < len(self.tops) else 0)

    def _allocate(self, top: int) -> np.ndarray:
        size = self.samples.strip_size
        return aligned_empty(((top + PANEL) // size, PANEL, size), self.samples.dtype)

    def _panels(self) -> Iterator[tuple[int, np.ndarray]]:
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
        """For each panel: its first row, and how close each earlier sample comes to any row."""
        with progress_bar("Gram tiles", sum(top + PANEL for top in self.tops)) as bar:
            for top, panel in self._panels():
                largest = np.empty(panel.shape[::2], panel.dtype)
                gram_products.column_maxima(panel, largest)
                yield top, largest.ravel()[:top]
                bar.update(top + PANEL)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        size, count = vectors.shape
        dtype = self.samples.dtype
        shape = (round_up(size, PANEL), round_up(count, simd.lane_count(dtype)))
        padded, out = aligned_zeros(shape, dtype), np.zeros(shape)
        padded[:size, :count] = vectors
        for top, panel in self._panels():
            gram_products.add_panel_product(panel, top, padded, out, numba.get_num_threads())
        return out[:size, :count]
