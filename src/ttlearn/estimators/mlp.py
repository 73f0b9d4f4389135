"""The neural network that the paper compares with."""

import warnings
from dataclasses import dataclass
from typing import Self

import joblib
import numba
import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.estimators.labels import accuracy, exact_labels
from ttlearn.runtime.checks import check_count
from ttlearn.runtime.progress import progress_bar


def _train(X: np.ndarray, y: np.ndarray, hidden: int, epochs: int, seed: int) -> list[np.ndarray]:
    network = MLPClassifier(
        (hidden,), alpha=0.0, batch_size=min(32, len(X)), max_iter=epochs, random_state=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the epochs are fixed on purpose
        warnings.filterwarnings("error", "Training interrupted")
        try:
            network.fit(X, y)
        except UserWarning:  # MLPClassifier swallows Ctrl-C, and returns a half-trained network
            raise KeyboardInterrupt from None
    return [*network.coefs_, *network.intercepts_]


@dataclass(eq=False, repr=False)
class MLPBaseline(ClassifierMixin, BaseEstimator):
    """Networks with one hidden layer of ReLU units, trained by Adam on batches of 32.

    The first network predicts. The others only show the spread, through ``accuracies``.

    Parameters
    ----------
    hidden : int, default=128
        The number of hidden units.
    epochs : int, default=5
        The number of passes over the training data.
    seeds : int, default=10
        The number of networks.
    random_state : int, default=0
        The seed of the first network. The others take the following numbers.

    Attributes
    ----------
    classes_ : array
        The sorted labels.
    networks_ : list
        Each network's weights and biases.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> MLPBaseline(seeds=1).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.8
    True
    """

    hidden: int = 128
    epochs: int = 5
    seeds: int = 10
    random_state: int = 0

    def _check_settings(self) -> None:
        for name in ("hidden", "epochs", "seeds"):
            check_count(name, getattr(self, name))

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train a network for each seed, and return the estimator."""
        self._check_settings()
        samples, labels = validate_data(self, X, exact_labels(y), dtype=np.float32)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        pool = joblib.Parallel(min(self.seeds, numba.get_num_threads()), return_as="generator")
        tasks = (
            joblib.delayed(_train)(samples, codes, self.hidden, self.epochs, self.random_state + k)
            for k in range(self.seeds)
        )
        networks = []
        with progress_bar("MLP", self.seeds) as bar:
            for network in pool(tasks):
                networks.append(network)
                bar.update()
        self.networks_ = networks
        return self

    def class_scores(self, X: ArrayLike, network: int = 0) -> np.ndarray:
        """Return one network's softmax outputs, of shape (samples, classes)."""
        check_is_fitted(self, "networks_")
        first, second, hidden_bias, bias = self.networks_[network]
        samples = validate_data(self, X, reset=False, dtype=np.float32)
        logits = np.maximum(samples @ first + hidden_bias, 0) @ second + bias
        if logits.shape[1] < len(self.classes_):  # two classes share one logistic unit
            logits = np.column_stack([np.zeros(len(logits)), logits])
        return special.softmax(logits, axis=1)

    def predict(self, X: ArrayLike, network: int = 0) -> np.ndarray:
        """Return the classes that one network predicts."""
        best = self.class_scores(X, network).argmax(axis=1)
        return self.classes_[best]

    score = accuracy

    def accuracies(self, X: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the accuracy of each seed's network."""
        return np.array([np.mean(self.predict(X, k) == y) for k in range(self.seeds)])
