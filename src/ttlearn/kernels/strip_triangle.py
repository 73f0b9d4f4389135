"""Panels of a Gram matrix in the layout of the Numba kernels: (strips, rows, samples per strip)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numba
import numpy as np

from ttlearn.kernels import gram_products, gram_tiles, sparse_gram
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros, round_up
from ttlearn.kernels.operand import PANEL, Triangle


class Panel(NamedTuple):
    """Column j of strip s is in ``units[s, j]``. Its remainders are at ``places[s]``, unless -1."""

    entries: np.ndarray
    units: np.ndarray
    remainders: np.ndarray
    places: np.ndarray


class StripTriangle(Triangle):
    """It keeps only the samples' strips, which are a quarter of a prepared operand."""

    def __init__(self, strips: np.ndarray) -> None:
        self.strips = strips
        self.strip_size = strips.shape[2]
        self.entry_bytes = strips.itemsize

    def allocate(self, top: int) -> np.ndarray:
        count = (top + PANEL) // self.strip_size
        return aligned_empty((count, PANEL, self.strip_size), self.strips.dtype)

    def fill(self, samples: Any, first: int, top: int, space: Any) -> Any:
        panel = space[: min((top + PANEL) // self.strip_size, len(self.strips))]
        gram_tiles.fill_panel(samples.rows, first, self.strips, panel)
        return panel

    def column_maxima(self, panel: Any, top: int) -> np.ndarray:
        largest = np.empty(panel.shape[::2], panel.dtype)
        gram_products.column_maxima(panel, largest)
        return largest.ravel()[:top]

    def large_entries(self, panel: np.ndarray, top: int, cutoff: float) -> tuple[np.ndarray, ...]:
        return sparse_gram.compress_panel(panel, top, cutoff)

    def _whole(self, panel: Any) -> Panel:
        units = np.ones(panel.shape[::2], panel.dtype)
        return Panel(panel, units, np.empty((0, 0, 0), np.int8), np.full(len(panel), -1))

    def multiply(self, panels: Iterable[tuple[int, Any]], vectors: np.ndarray) -> np.ndarray:
        size, count = vectors.shape
        # A little longer than whole panels, so that the rows share no cache sets.
        shape = (round_up(count, gram_products.OUTPUTS), round_up(size, PANEL) + 80)
        padded = aligned_zeros(shape, self.strips.dtype)
        out = np.zeros(shape)
        padded[:count, :size] = vectors.T
        threads = numba.get_num_threads()
        for top, panel in panels:
            gram_products.add_panel_product(*self._whole(panel), top, padded, out, threads)
        return np.ascontiguousarray(out[:count, :size].T)


class RoundedTriangle(StripTriangle):
    """Panels of float32 entries up to 1, in 16 bits, which nearly halves memory and its traffic.

    The small eigenvalues come from samples that are close to each other, and 16 bits would make
    them negative. So tiles with large entries keep their remainders, and are as exact as float32.
    """

    def __init__(self, strips: np.ndarray) -> None:
        super().__init__(strips)
        self.entry_bytes = 3 + strips.itemsize / PANEL  # at most
        self._remainders = np.empty((len(strips), PANEL, self.strip_size), np.int8)

    def allocate(self, top: int) -> np.ndarray:
        return aligned_empty(((top + PANEL) // self.strip_size, PANEL, self.strip_size), np.int16)

    def fill(self, samples: Any, first: int, top: int, space: np.ndarray) -> Panel:
        entries = space[: min((top + PANEL) // self.strip_size, len(self.strips))]
        units = np.empty(entries.shape[::2], np.float32)
        gram_tiles.fill_rounded_panel(
            samples.rows, first, self.strips, entries, units, self._remainders
        )
        is_fine = units.max(axis=1) > gram_tiles.COARSEST_UNIT
        places = np.where(is_fine, np.cumsum(is_fine) - 1, -1)
        return Panel(entries, units, self._remainders[np.flatnonzero(is_fine)], places)

    def column_maxima(self, panel: Panel, top: int) -> np.ndarray:
        return panel.units.ravel()[:top] / gram_tiles.UNIT

    def _whole(self, panel: Panel) -> Panel:
        return panel
