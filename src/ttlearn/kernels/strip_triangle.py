"""Panels of a Gram matrix in the layout of the Numba kernels: (strips, rows, samples per strip)."""

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np

from ttlearn.kernels import gram_products, gram_tiles, sparse_gram
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros, round_up
from ttlearn.kernels.operand import PANEL, Triangle


class StripTriangle(Triangle):
    """It keeps only the samples' strips, which are a quarter of a prepared operand."""

    def __init__(self, strips: np.ndarray) -> None:
        self.strips = strips
        self.strip_size = strips.shape[2]

    def allocate(self, top: int) -> np.ndarray:
        count = (top + PANEL) // self.strip_size
        return aligned_empty((count, PANEL, self.strip_size), self.strips.dtype)

    def fill(self, samples: Any, first: int, top: int, space: np.ndarray) -> np.ndarray:
        panel = space[: min((top + PANEL) // self.strip_size, len(self.strips))]
        gram_tiles.fill_panel(samples.rows, first, self.strips, panel)
        return panel

    def column_maxima(self, panel: np.ndarray, top: int) -> np.ndarray:
        largest = np.empty(panel.shape[::2], panel.dtype)
        gram_products.column_maxima(panel, largest)
        return largest.ravel()[:top]

    def large_entries(self, panel: np.ndarray, top: int, cutoff: float) -> tuple[np.ndarray, ...]:
        return sparse_gram.compress_panel(panel, top, cutoff)

    def multiply(self, panels: Iterable[tuple[int, Any]], vectors: np.ndarray) -> np.ndarray:
        size, count = vectors.shape
        # A little longer than whole panels, so that the rows share no cache sets.
        shape = (round_up(count, gram_products.OUTPUTS), round_up(size, PANEL) + 80)
        padded = aligned_zeros(shape, self.strips.dtype)
        out = np.zeros(shape)
        padded[:count, :size] = vectors.T
        for top, panel in panels:
            gram_products.add_panel_product(panel, top, padded, out, numba.get_num_threads())
        return np.ascontiguousarray(out[:count, :size].T)
