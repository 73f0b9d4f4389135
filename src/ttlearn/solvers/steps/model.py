"""A fitted sum of tensor products of step functions."""

from dataclasses import dataclass

import numpy as np

from ttlearn.kernels import steps
from ttlearn.solvers.steps.features import Lookup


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

    def _features_of(self, X: np.ndarray) -> np.ndarray:
        return np.vstack([X.T[self.columns], *(lookup.apply(X) for lookup in self.lookups)])

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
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
        leaves = self._leaves(X), self._leaves(background)
        values = steps.tree_shapley_values(*leaves, players, self.values, count)
        return values @ self.mixing / len(background)
