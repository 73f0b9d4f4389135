"""What all estimators share. A classifier is a regressor on one-hot labels, plus an argmax."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.basis import Basis, Kernel
from ttlearn.basis.gram import dense_samples, resolve_basis
from ttlearn.estimators.equations import format_equations
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import evaluate_trains

TRAIN_BLOCK = 4096  # samples evaluated at a time


class TensorModel(BaseEstimator):
    """Learns f(x) = Xi^T Psi(x). Subclasses solve for Xi; by default it is held in ``trains_``."""

    basis: Kernel | None
    trains_: list[TensorTrain] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "trains_")

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to samples X of shape (m, d) and their labels or targets y."""
        self._solve(*self._prepare(X, y))
        return self

    def _prepare(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Check everything, fix the basis, and return the samples and one row of targets each."""
        self._check_settings()
        # A fit that fails must not leave old coefficients beside a new basis.
        self.__dict__.pop("trains_", None)
        samples, targets = self._encode(X, y)
        self.basis_ = resolve_basis(self.basis, samples)
        return samples, targets

    def _check_settings(self) -> None:
        raise NotImplementedError

    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _solve(self, X: np.ndarray, Y: np.ndarray) -> None:
        raise NotImplementedError

    def _tensor_basis(self) -> Basis:
        if not isinstance(self.basis_, Basis):
            raise ValueError(
                f"{self.basis_!r} has no tensor-product features. Use a basis such as "
                "Trigonometric; only kernel MANDy's fit and predict work without one."
            )
        return self.basis_

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        trains, basis = self.coefficient_trains(), self._tensor_basis()
        blocks = (X[top : top + TRAIN_BLOCK] for top in range(0, len(X), TRAIN_BLOCK))
        return np.vstack([evaluate_trains(trains, basis.local_vectors(rows)) for rows in blocks])

    def _outputs(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        checked = validate_data(self, X, reset=False, accept_sparse="csr", dtype=np.float64)
        return self._evaluate(dense_samples(checked))

    def coefficient_trains(self) -> list[TensorTrain]:
        """The coefficient tensor Xi: one tensor train per class or output."""
        check_is_fitted(self)
        return list(self.trains_ or [])


class Classifier(ClassifierMixin, TensorModel):
    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        X, labels = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        try:
            check_classification_targets(labels)
            self.classes_, codes = np.unique(labels, return_inverse=True)
        except TypeError as error:
            raise ValueError(
                "The labels mix types, or some are missing. Make them all text or all numbers."
            ) from error
        targets = np.zeros((len(codes), len(self.classes_)))
        targets[np.arange(len(codes)), codes] = 1
        return dense_samples(X), targets

    def class_scores(self, X: ArrayLike) -> np.ndarray:
        """The paper's f(x), of shape (samples, classes), in the order of ``classes_``."""
        return self._outputs(X)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """f(x). With two classes it is f_1 - f_0, of shape (samples,), as scikit-learn requires."""
        scores = self._outputs(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The class with the largest entry of f(x)."""
        best = self._outputs(X).argmax(axis=1)
        return self.classes_[best]


class Regressor(MultiOutputMixin, RegressorMixin, TensorModel):
    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        X, targets = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        self.flat_output_ = targets.ndim == 1
        return dense_samples(X), dense_samples(targets.reshape(targets.shape[0], -1), "y")

    def predict(self, X: ArrayLike) -> np.ndarray:
        """f(x), of shape (samples,) or (samples, outputs), like the targets."""
        outputs = self._outputs(X)
        return outputs[:, 0] if self.flat_output_ else outputs

    def equations(
        self, variables: Sequence[str] | None = None, cutoff: float = 1e-6, digits: int = 4
    ) -> list[str]:
        """One formula per output, with the terms whose coefficients reach ``cutoff``."""
        trains = self.coefficient_trains()
        if variables is None:
            numbered = [f"x{k}" for k in range(self.n_features_in_)]
            variables = list(getattr(self, "feature_names_in_", numbered))
        if len(variables) != self.n_features_in_:
            raise ValueError(f"Give {self.n_features_in_} variable names; got {len(variables)}.")
        return format_equations(trains, self._tensor_basis().names(variables), cutoff, digits)

    def print_equations(
        self, variables: Sequence[str] | None = None, cutoff: float = 1e-6, digits: int = 4
    ) -> None:
        print("\n".join(self.equations(variables, cutoff, digits)))
