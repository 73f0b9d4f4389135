"""A tensor that is a weighted sum of the features of some training samples."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ttlearn.basis import Basis, GaussianKernel, LaplaceKernel
from ttlearn.basis.products import hadamard_gram, joined_modes
from ttlearn.devices import MissingDevice, on_device
from ttlearn.fitted import shapley
from ttlearn.fitted.base import Arrays, FittedTensor, require, tensor_basis
from ttlearn.kernels.shapley import STRIP, product_values
from ttlearn.runtime.array_api import Array, NoFormula, like, matmul, reshaped
from ttlearn.solvers.kernel.prepared import Prepared, kernel_scores, panels_of
from ttlearn.tensor import TensorTrain, TransformedDataTensor

log = logging.getLogger(__name__)

GROUP_SIZE = 16  # the longest Kronecker product of modes in the formula
FORMULA_VALUES = 2_000_000  # of the support, that the formula answers with at a time
MOST_PREPARED_VALUES = 20_000_000  # of a support whose prepared form is kept between answers


@dataclass(frozen=True, eq=False)
class KernelSum(FittedTensor):
    """f(x) = k(x, support) @ weights."""

    support: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> int:
        return self.support.size + self.weights.size

    @property
    def kept_samples(self) -> np.ndarray:
        return self.support

    def facts(self) -> dict[str, Any]:
        return {"support_size": len(self.support)}

    def check(self, features: int, outputs: int | None) -> None:
        count, columns = self.weights.shape
        is_sound = self.support.shape == (count, features) and outputs in (None, columns)
        require(is_sound, "the samples and their weights")

    def outputs(self, X: np.ndarray) -> np.ndarray:
        return kernel_scores(self.basis, X, self.support, self.weights)

    def _answer_by_formula(self, X: np.ndarray) -> np.ndarray:
        """A large support goes in blocks, as its ``arrays`` would be several times its size."""
        step = max(1, FORMULA_VALUES // self.support.shape[1])
        if len(self.support) <= step:
            return self.formula(X)
        spans = (slice(top, top + step) for top in range(0, len(self.support), step))
        parts = (KernelSum(self.basis, self.support[span], self.weights[span]) for span in spans)
        return np.sum([part.formula(X) for part in parts], axis=0)

    def _answer_by_kernels(self, X: np.ndarray, device: Any) -> np.ndarray:
        try:
            kernel = on_device(self.basis, device)
        except MissingDevice:
            log.info("device=%r is not here, so Numba predicts.", device)
            kernel = self.basis
        is_small = self.support.size <= MOST_PREPARED_VALUES
        panels = self._panels if kernel is self.basis and is_small else None
        return kernel_scores(kernel, X, self.support, self.weights, panels)

    @functools.cached_property
    def _panels(self) -> list[Prepared]:
        return list(panels_of(self.basis, self.support))

    @functools.cached_property
    def arrays(self) -> Arrays:
        if isinstance(self.basis, Basis):
            groups = joined_modes(self.basis.local_vectors(self.support), GROUP_SIZE)
            return {"weights": self.weights, "support": [group.T for group in groups]}
        if type(self.basis) not in (GaussianKernel, LaplaceKernel):
            raise NoFormula(f"the kernel {self.basis!r}. Use a Basis, or a built-in kernel")
        return {"weights": self.weights, "support": [self.basis.scaled(self.support)[0]]}

    def formula(self, X: Array, arrays: Arrays | None = None) -> Array:
        arrays = arrays or self.arrays
        X = reshaped(X, -1, self.support.shape[1])
        support = [like(part, X) for part in arrays["support"]]
        if isinstance(self.basis, Basis):
            groups = joined_modes(self.basis.formula(X), GROUP_SIZE)
            values = hadamard_gram([group.T for group in groups], support)
        else:
            values = self.basis.formula(X, *support)
        return matmul(values, like(arrays["weights"], X))

    def coefficient_trains(self) -> list[TensorTrain]:
        data = TransformedDataTensor(tensor_basis(self.basis).local_vectors(self.support))
        return data.combine(self.weights)

    def explaining_steps(self, width: int) -> int:
        if self.basis.is_users_own and not isinstance(self.basis, Basis):
            return 100 * len(self.support) * width * 2 ** min(width, 30)  # every subset
        return len(self.support) * min(width, self.support.shape[1]) ** 2

    def shapley_values(
        self, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        features = shapley.mode_features(self.basis, X, background)
        if features is None:
            return shapley.by_subsets(self, X, background, owners, count)
        values_of = partial(self._values, background, features, owners[features], count)
        return shapley.in_blocks(values_of, X, count)

    def _values(
        self,
        background: np.ndarray,
        features: list[int],
        players: np.ndarray,
        count: int,
        X: np.ndarray,
    ) -> np.ndarray:
        """Return the values of X. ``features`` and ``players`` have those of each mode."""
        seen, beside = (shapley.as_seen(self.basis, rows) for rows in (X, background))
        differs = np.zeros((len(X), len(background), count), bool)
        for feature, player in zip(features, players, strict=True):
            differs[:, :, player] |= seen[:, feature, None] != beside[:, feature]
        rows = np.vstack([X, background])
        outputs = self.weights.shape[1]
        step = max(1, shapley.BLOCK_VALUES // (len(rows) * count * STRIP)) * STRIP
        values = np.zeros((len(X), count, outputs))
        for left in range(0, len(self.support), step):
            support = self.support[left : left + step]
            spare = ((0, -len(support) % STRIP), (0, 0))
            support = np.pad(support, spare, "edge")
            duals = np.pad(self.weights[left : left + step], spare)
            factors = np.ones((len(support) // STRIP, len(rows), count, STRIP))
            for player, factor in zip(players, self._mode_kernels(rows, support), strict=True):
                factors[:, :, player] *= factor.reshape(len(rows), -1, STRIP).transpose(1, 0, 2)
            U, V = (np.ascontiguousarray(part) for part in np.split(factors, [len(X)], axis=1))
            found = product_values(U, V, differs, shapley.quadrature_rules(count))
            values += np.tensordot(found, duals.reshape(-1, STRIP, outputs), ((0, 3), (0, 1)))
        return values / len(background)

    def _mode_kernels(self, X: np.ndarray, support: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each mode's factor of k(X, support)."""
        kernel = self.basis
        if isinstance(kernel, Basis):
            pairs = zip(kernel.local_vectors(X), kernel.local_vectors(support), strict=True)
            yield from (of_samples.T @ of_support for of_samples, of_support in pairs)
            return
        rows, caps = kernel.scaled(X)
        columns, _ = kernel.scaled(support)
        for of_samples, of_support, cap in zip(rows.T, columns.T, caps, strict=True):
            distances = np.abs(of_samples[:, None] - of_support)
            yield np.exp(-np.minimum(distances**2 if kernel.squared else distances, cap))
