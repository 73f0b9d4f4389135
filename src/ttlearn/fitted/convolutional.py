"""A convolutional network of cores, which is no single coefficient tensor."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.basis import Standardised
from ttlearn.fitted.base import Arrays, FittedTensor, require
from ttlearn.kernels.descent.noise import NO_NOISE
from ttlearn.runtime.array_api import Array, in_precision_of, namespace, prefers_formula, reshaped
from ttlearn.solvers.descent.conv_packing import ConvPacking
from ttlearn.solvers.descent.samples import entry_table
from ttlearn.tensor.convolutional import CoreNetwork

BLOCK = 8  # samples, whose numbers then stay in cache
SLICE_VALUES = 500_000


@dataclass(frozen=True, eq=False)
class Convolutional(FittedTensor):
    """With ``mirrors``, f(x) is the mean of the outputs for x and for its mirror image."""

    basis: Standardised
    network: CoreNetwork
    mirrors: bool

    @property
    def size(self) -> int:
        return self.network.size

    def facts(self) -> dict[str, Any]:
        return {"ranks": self.network.ranks}

    def check(self, features: int, outputs: int | None) -> None:
        entries = sum(len(mode) - 1 for mode in self.basis.local_vectors(np.ones((1, features))))
        has_outputs = outputs in (None, len(self.network.scales))
        require(
            entries == math.prod(self.network.grid) and has_outputs, "the levels and their basis"
        )

    @functools.cached_property
    def _prepared(self) -> tuple[ConvPacking, np.ndarray, np.ndarray]:
        """Return the network in float32, so that it answers alike on any machine."""
        packing = ConvPacking(self.network, most_block=BLOCK)
        parameters = packing.pack(self.network)
        return packing, parameters, packing.prepared(parameters, packing.works(1))

    def _read(self, X: np.ndarray, reads_top: bool) -> np.ndarray:
        packing, *arrays = self._prepared
        works = packing.works(len(X))
        grid = self.network.grid
        step = max(len(works) * BLOCK, SLICE_VALUES // X.shape[1])
        parts = []
        for top in range(0, len(X), step):
            table = entry_table(self.basis, X[top : top + step])
            rows = np.arange(len(table))
            found = packing.read(arrays[0], arrays[1], table, rows, works, NO_NOISE, reads_top)
            if self.mirrors and not reads_top:
                entries = table[:, : math.prod(grid)]
                entries[:] = entries.reshape(-1, *grid)[:, :, ::-1].reshape(entries.shape)
                found = (found + packing.read(arrays[0], arrays[1], table, rows, works)) / 2
            parts.append(found)
        return np.vstack(parts).astype(float)

    def outputs(self, X: np.ndarray) -> np.ndarray:
        return self._read(X, reads_top=False) * self.network.scales

    def _answer_by_kernels(self, X: np.ndarray, device: Any) -> np.ndarray:
        return self.outputs(X)  # which converts X in slices

    def top_vectors(self, X: np.ndarray) -> np.ndarray:
        if prefers_formula(len(X)):
            return self.top_formula(np.asarray(X, float))
        return self._read(X, reads_top=True)

    @functools.cached_property
    def arrays(self) -> Arrays:
        return {"factors": self.network.factors}

    def top_formula(self, X: Array) -> Array:
        entries = in_precision_of(self.basis.entries(X), self.network.factors[0])
        return in_precision_of(self.network.top_vectors(entries), X)

    def formula(self, X: Array, arrays: Arrays | None = None) -> Array:
        factors = (arrays or self.arrays)["factors"]
        entries = in_precision_of(self.basis.entries(X), factors[0])
        outputs = self.network.evaluate(entries, factors)
        if self.mirrors:
            mirrored = namespace(X).flip(reshaped(entries, -1, *self.network.grid), axis=2)
            outputs = (outputs + self.network.evaluate(mirrored, factors)) / 2
        return in_precision_of(outputs, X)

    def entropies(self, X: np.ndarray | None) -> Any:
        raise self._lacks("entropies")

    def _lacks(self, what: str) -> ValueError:
        return ValueError(
            f"A convolutional network has no {what}: its windows overlap and its levels are "
            "normalised, so it is no single coefficient tensor. A run's sensitivity map works."
        )
