"""A basis, a loss, a method and a data set of one's own. docs/extending.md walks through them."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from ttlearn.basis import Basis
from ttlearn.losses import Loss


class Bumps(Basis):
    """Each feature's mode holds Gaussian bumps, spread evenly over [0, 1]."""

    def __init__(self, count: int = 6, width: float = 0.15) -> None:
        self.count = count
        self.width = width

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        centres = np.linspace(0, 1, self.count)[:, None]
        for x in X.T:
            yield np.exp(-(((x - centres) / self.width) ** 2) / 2)


class LogCosh(Loss):
    """A loss that is quadratic near the target, and linear far from it."""

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(f - y, y - f) - np.log(2)

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.tanh(f - y)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - np.tanh(f - y) ** 2


class Parzen(ClassifierMixin, BaseEstimator):
    """Each training sample votes for its class, with a weight that falls with its distance."""

    def __init__(self, width: float = 0.05) -> None:
        self.width = width

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.samples_ = X
        self.votes_ = np.eye(len(self.classes_))[codes]
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        squares = ((X[:, None] - self.samples_) ** 2).sum(axis=2)
        squares -= squares.min(axis=1, keepdims=True)
        votes = np.exp(-squares / (2 * self.width**2)) @ self.votes_
        return votes / votes.sum(axis=1, keepdims=True)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def spirals(points: int = 600, noise: float = 0.06, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return points on three spiral arms, and each one's arm."""
    rng = np.random.default_rng(seed)
    arms = np.arange(points) % 3
    radii = rng.uniform(0.1, 1, points)
    angles = 4 * radii + 2 * np.pi * arms / 3
    X = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return X + noise * rng.standard_normal(X.shape), arms
