"""A fitted sum of tensor products of step functions."""

from dataclasses import dataclass

import numpy as np

from ttlearn.kernels import steps
from ttlearn.solvers.steps.features import Lookup

BLOCK = 64  # samples explained at a time


@dataclass(frozen=True)
class StepProducts:
    """A sum of oblivious decision trees, each of which is a product of step functions.

    Attributes
    ----------
    columns, lookups : the features are these columns of X, followed by these lookups
    features, thresholds : (trees, depth): each step's feature and threshold
    values : (trees, 2^depth, scores): each tree's coefficient tensor
    mixing, offset : the outputs are ``scores @ mixing + offset``
    gains : for each column of X, its share of what the steps gained in training
    """

    columns: np.ndarray
    lookups: list[Lookup]
    features: np.ndarray
    thresholds: np.ndarray
    values: np.ndarray
    mixing: np.ndarray
    offset: np.ndarray
    gains: np.ndarray

    def _check_state(self) -> None:
        """Refuse a loaded model whose steps would read outside their arrays."""
        trees, depth = self.features.shape
        count = len(self.columns) + len(self.lookups)
        has_shapes = self.thresholds.shape == (trees, depth)
        has_shapes &= self.values.shape == (trees, 2**depth, len(self.mixing))
        if not (has_shapes and ((self.features >= 0) & (self.features < count)).all()):
            raise ValueError("the boosted trees' arrays do not fit each other")

    @property
    def tensor_(self) -> "StepProducts":
        """In a mixture it stands where an estimator would, and is its own fitted tensor."""
        return self

    @property
    def size(self) -> int:
        return self.values.size

    def explaining_steps(self, width: int) -> int:
        return 10 * self.size

    def _features_of(self, X: np.ndarray) -> np.ndarray:
        return np.vstack([X.T[self.columns], *(lookup.apply(X) for lookup in self.lookups)])

    def outputs(self, X: np.ndarray) -> np.ndarray:
        scores = steps.sum_trees(self._features_of(X), self.features, self.thresholds, self.values)
        return scores @ self.mixing + self.offset

    def _leaves(self, X: np.ndarray) -> np.ndarray:
        above = self._features_of(X).T[:, self.features] > self.thresholds
        return above @ (1 << np.arange(self.features.shape[1]))

    def shapley_values(
        self, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        """Return (samples, ``count`` players, outputs). ``owners`` has each column's player."""
        sources = np.array([*self.columns, *(lookup.column for lookup in self.lookups)], np.int64)
        players = owners[sources[self.features]].astype(np.int64)
        beside = self._leaves(background)
        blocks = (self._leaves(X[top : top + BLOCK]) for top in range(0, len(X), BLOCK))
        values = [steps.tree_shapley_values(b, beside, players, self.values, count) for b in blocks]
        return np.concatenate(values) @ self.mixing / len(background)
