"""Baselines from scikit-learn that our methods are measured against."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.kernel_ridge import KernelRidge
from sklearn.svm import SVC

from ttlearn.runtime.memory import memory_budget, require_memory


class KernelRidgeClassifier(ClassifierMixin, BaseEstimator):
    """Kernel ridge regression on one-hot labels, with the Gaussian kernel."""

    def __init__(self, ridge: float = 1e-2, gamma: float = 0.18) -> None:
        self.ridge = ridge
        self.gamma = gamma

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        require_memory(24 * len(X) ** 2, memory_budget(None), "KernelRidge", "Use method=gaussian.")
        self.classes_ = np.unique(y)
        self.regressor_ = KernelRidge(self.ridge, kernel="rbf", gamma=self.gamma)
        self.regressor_.fit(X, (y[:, None] == self.classes_).astype(float))
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.regressor_.predict(X).argmax(axis=1)]


def is_baseline(estimator: object) -> bool:
    """Tell whether it serves only for comparison, so that a run writes no model file."""
    return type(estimator) in (SVC, KernelRidgeClassifier)
