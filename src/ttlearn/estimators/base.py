"""What all estimators share. A classifier is a regressor on one-hot labels, plus an argmax."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.basis import Basis, Kernel, Trigonometric
from ttlearn.basis.gram import dense_samples, resolve_basis
from ttlearn.estimators.equations import Sizes, format_equations
from ttlearn.estimators.labels import ExactLabelsMixin, encode_labels, exact_labels, places_among
from ttlearn.estimators.sanity import warn_if_outside, warn_if_poor, warn_if_unequal
from ttlearn.estimators.weights import class_factors, sample_weights
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.data_tensor import root_mean_squares
from ttlearn.tensor.train import evaluate_trains

TRAIN_BLOCK = 4096  # samples evaluated at a time
CHECKED_SAMPLES = 500
DESCRIBED_ROWS = 5000  # of a stream, to choose alpha and the ridge on

Check = tuple[np.ndarray, np.ndarray, str]  # targets, f(x), and which samples those are


class TensorModel(BaseEstimator):
    """A model f(x) = Xi^T Psi(x).

    Subclasses solve for Xi, and by default keep it in ``trains_``.
    """

    basis: Kernel | None
    trains_: list[TensorTrain] | None
    _tensor_attribute = "trains_"  # which a fit sets last
    # For estimators without these, and for stored models from before them.
    fit_intercept: bool | str = False
    intercept_: np.ndarray | float = 0.0
    input_range_: np.ndarray | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._tensor_attribute)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``basis__...`` also reaches the default basis, which None stands for."""
        if params.get("basis", self.basis) is None and any(k.startswith("basis__") for k in params):
            params["basis"] = self._default_basis(params)
        return super().set_params(**params)

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        """Return the basis that None stands for, once these settings have changed."""
        return Trigonometric()

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to samples X of shape (m, d) and their labels or targets y."""
        return self._fit(X, y, None)

    def _fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        samples, targets, weights = self._prepare(X, y, sample_weight)
        warn_if_unequal(self, samples)
        check = self._solve(samples, targets, weights)
        self._judge(*(check or self._check_fit(samples, targets, weights)))
        return self

    def _judge(self, targets: np.ndarray, outputs: np.ndarray, where: str) -> None:
        """Warn if these outputs show that the fit is plainly bad."""
        warn_if_poor(self, targets, outputs, where)

    def _continues(self) -> bool:
        """Tell whether a fit goes on from the last, and so keeps its basis, classes and trains."""
        return False

    def _forget_unless_continuing(self) -> None:
        # A fit that fails must not leave old coefficients beside a new basis.
        if not self._continues():
            self.__dict__.pop(self._tensor_attribute, None)

    def _prepare(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Check the settings and the data, and fix the basis.

        Returns the samples whose weight is not zero, a row of targets for each, and their weights
        if they have any.
        """
        self._check_settings()
        self._forget_unless_continuing()
        samples, targets = self._encode(X, y)
        weights = self._weights(targets, sample_weight)
        samples, targets, weights = self._counted_rows(samples, targets, weights)
        self._describe(samples, targets, weights)
        return samples, targets, weights

    def _counted_rows(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        if weights is None or weights.all():
            return X, Y, weights
        return X[weights > 0], Y[weights > 0], weights[weights > 0]

    def _prepare_stream(
        self, stream: Stream, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray | None, tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """Check the labels whole, and fix the basis on some of the rows.

        Returns the targets and weights of all rows, and those rows with theirs.
        """
        self._forget_unless_continuing()
        is_new = not self._continues()
        # The labels are checked beside a stand-in for the samples, which are not all at hand.
        stand_in = np.broadcast_to(0.0, (len(stream.X), 1 if is_new else self.n_features_in_))
        targets = self._encode(stand_in, y)[1]
        weights = self._weights(targets, sample_weight)
        counted = np.arange(len(targets)) if weights is None else np.flatnonzero(weights)
        rows = counted[some_rows(len(counted), DESCRIBED_ROWS)]
        some = stream.samples(rows, np.zeros_like(rows))
        samples = dense_samples(validate_data(self, some, reset=is_new))
        described = samples, targets[rows], None if weights is None else weights[rows]
        self._describe(*described)
        self.input_range_ = None  # most of the data has not been seen
        return targets, weights, described

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        """Fix the basis, the range of the input and the intercept on these samples."""
        self.basis_ = self._resolve_basis(X, Y, weights)
        self.input_range_ = np.array([X.min(axis=0), X.max(axis=0)])
        self.intercept_ = self._intercept(Y, weights)

    def _given_basis(self) -> Kernel:
        return self._default_basis({}) if self.basis is None else self.basis

    def _resolve_basis(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Kernel:
        return resolve_basis(self._given_basis(), X, weights)

    def _intercept(self, Y: np.ndarray, weights: np.ndarray | None) -> np.ndarray | float:
        return np.average(Y, 0, weights) if self.fit_intercept else 0.0

    def _weights(self, Y: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray | None:
        return None if sample_weight is None else sample_weights(sample_weight, len(Y))

    def _check_settings(self) -> None:
        raise NotImplementedError

    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the checked samples, and a row of targets for each."""
        raise NotImplementedError

    def _solve(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check | None:
        """Fit, and return outputs on held-out samples if they came at no cost."""
        raise NotImplementedError

    def _check_fit(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check:
        """Return the cheapest evidence of how good the fit is."""
        rows = some_rows(len(X), CHECKED_SAMPLES)
        return Y[rows], self._evaluate(X[rows]) + self.intercept_, "its own training samples"

    def _tensor_basis(self) -> Basis:
        if not isinstance(self.basis_, Basis):
            raise ValueError(
                f"{self.basis_!r} has no tensor-product features. Use a basis such as "
                "Trigonometric; only kernel MANDy's fit and predict work without one."
            )
        return self.basis_

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        trains = self.coefficient_trains()
        basis = self._tensor_basis()
        blocks = (X[top : top + TRAIN_BLOCK] for top in range(0, len(X), TRAIN_BLOCK))
        return np.vstack([evaluate_trains(trains, basis.local_vectors(rows)) for rows in blocks])

    def _checked_samples(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        checked = validate_data(self, X, reset=False, accept_sparse="csr", dtype=np.float64)
        samples = dense_samples(checked)
        warn_if_outside(self, samples)
        return samples

    def _outputs(self, X: ArrayLike) -> np.ndarray:
        samples = self._checked_samples(X)
        return self._evaluate(samples) + self.intercept_

    def coefficient_trains(self) -> list[TensorTrain]:
        """Return the coefficient tensor Xi, as one tensor train per class or output.

        It gives f(x) less ``intercept_``.
        """
        check_is_fitted(self)
        return list(self.trains_ or [])

    def entanglement_entropy(self) -> np.ndarray:
        """Return the entropy of each output's train at each bond, in nats."""
        return np.array([train.entanglement_entropy() for train in self.coefficient_trains()])


class WeightedModel(TensorModel):
    """A model whose samples may have weights."""

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to samples X of shape (m, d). A weight of 2 counts as the sample given twice."""
        return self._fit(X, y, sample_weight)

    def _fit_unchecked(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        """Fit without judging the fit, for a caller that holds out rows itself."""
        self._solve(*self._prepare(X, y, sample_weight))
        return self


class Classifier(ExactLabelsMixin, TensorModel):
    class_weight: Any = None

    def _weights(self, Y: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray | None:
        weights = super()._weights(Y, sample_weight)
        if self.class_weight is None:
            return weights
        weights = np.ones(len(Y)) if weights is None else weights
        factors = class_factors(self.class_weight, self.classes_, weights @ Y)
        return sample_weights(weights * (Y @ factors), len(Y))

    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        is_new = not self._continues()
        X, labels = validate_data(
            self, X, exact_labels(y), reset=is_new, accept_sparse="csr", dtype=np.float64
        )
        classes, codes = encode_labels(labels)
        if is_new:
            self.classes_ = self._first_classes(classes)
        if self.classes_ is not classes:
            codes = places_among(classes, self.classes_)[codes]
        targets = np.zeros((len(codes), len(self.classes_)))
        targets[np.arange(len(codes)), codes] = 1
        return dense_samples(X), targets

    def _first_classes(self, found: np.ndarray) -> np.ndarray:
        """Return the classes of a new fit, given those of its labels."""
        return found

    def class_scores(self, X: ArrayLike) -> np.ndarray:
        """Return the paper's f(x) of equation (13), with a column for each of ``classes_``."""
        return self._outputs(X)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return f(x). With two classes it is f_1 - f_0, as scikit-learn requires."""
        scores = self._outputs(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return, for each sample, the class with the largest entry of f(x)."""
        best = self._outputs(X).argmax(axis=1)
        return self.classes_[best]


class Regressor(MultiOutputMixin, RegressorMixin, TensorModel):
    entry_sizes_: np.ndarray | None = None

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        super()._describe(X, Y, weights)
        if isinstance(self.basis_, Basis):  # for equations() to weigh terms by
            modes = self.basis_.local_vectors(X[some_rows(len(X), 10 * CHECKED_SAMPLES)])
            self.entry_sizes_ = np.concatenate([root_mean_squares(mode.T) for mode in modes])
            self.target_sizes_ = root_mean_squares(Y)

    def _encode(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        is_new = not self._continues()
        X, targets = validate_data(
            self,
            X,
            y,
            reset=is_new,
            accept_sparse="csr",
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
        )
        if is_new:
            self.flat_output_ = targets.ndim == 1
        return dense_samples(X), dense_samples(targets.reshape(targets.shape[0], -1), "y")

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return f(x), of shape (samples,) or (samples, outputs) like the targets."""
        outputs = self._outputs(X)
        return outputs[:, 0] if self.flat_output_ else outputs

    def equations(
        self, variables: Sequence[str] | None = None, cutoff: float | None = None, digits: int = 4
    ) -> list[str]:
        """Return one formula per output, with the terms whose coefficients reach ``cutoff``.

        By default, a term must add a millionth or more to its output, whatever the units.
        """
        trains = self.coefficient_trains()
        if variables is None:
            numbered = [f"x{k}" for k in range(self.n_features_in_)]
            variables = list(getattr(self, "feature_names_in_", numbered))
        if len(variables) != self.n_features_in_:
            raise ValueError(f"Give {self.n_features_in_} variable names; got {len(variables)}.")
        names = self._tensor_basis().names(variables)
        intercepts = np.full(len(trains), self.intercept_)
        sizes = None
        if self.entry_sizes_ is not None:
            entries = np.split(self.entry_sizes_, np.cumsum(trains[0].shape)[:-1])
            sizes = [Sizes(entries, target) for target in self.target_sizes_]
        return format_equations(trains, names, cutoff, digits, intercepts, sizes)

    def print_equations(
        self, variables: Sequence[str] | None = None, cutoff: float | None = None, digits: int = 4
    ) -> None:
        """Print what ``equations`` returns."""
        print("\n".join(self.equations(variables, cutoff, digits)))
