"""What all estimators share. A classifier is a regressor on one-hot labels, plus an argmax."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MultiOutputMixin,
    RegressorMixin,
    is_classifier,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.basis import Kernel, Trigonometric
from ttlearn.basis.gram import dense_samples, resolve_basis
from ttlearn.basis.standardised import split_shape
from ttlearn.estimators.equations import Sizes, format_equations
from ttlearn.estimators.labels import accuracy, labels_of
from ttlearn.estimators.problem import Evidence, Problem
from ttlearn.estimators.sample_shapes import guess_shape
from ttlearn.estimators.sanity import on_training_samples, warn_if_outside, warn_if_poor
from ttlearn.fitted.base import tensor_basis
from ttlearn.runtime.array_api import Array, like, namespace
from ttlearn.runtime.checks import is_plainly_valid
from ttlearn.runtime.picture_input import as_pixels
from ttlearn.tables.brightness import check_units
from ttlearn.tensor import TensorTrain


class Estimator(BaseEstimator, ABC):
    """A model f(x) = Xi^T Psi(x) + intercept: its settings, and one solve.

    A subclass is a dataclass of its settings, whose ``fit`` calls ``fitting.fit``. That calls the
    private methods below in their order. Only ``_check_settings`` and ``_solve`` have no default.
    """

    basis: Any
    tensor_: Any  # a FittedTensor
    intercept_: Any
    input_range_: np.ndarray | None  # None where a stored model never saw all its samples
    brightness_: np.ndarray | None  # of the training samples, if they are pictures
    # What these settings mean for an estimator that does not have them.
    warm_start = False
    class_weight: Any = None
    device: Any = None

    @abstractmethod
    def _check_settings(self) -> None:
        """Raise a ValueError for any setting that is not allowed."""

    def _training_input(self, X: Any, is_new: bool) -> Any:
        """Return X as rows, or as a stream if it is better read a slice at a time."""
        return X

    @property
    def _takes_streams(self) -> bool:
        return False

    def _set_up(self, problem: Problem) -> Problem:
        """Return the problem with its basis. Fix here whatever a continued fit keeps."""
        if problem.continues:
            return problem
        rows = problem.rows
        return replace(problem, basis=resolve_basis(self._given_basis(), rows.X, rows.weights))

    @abstractmethod
    def _solve(self, problem: Problem) -> Evidence | None:
        """Set ``tensor_``. Return outputs on held-out samples, if they came at no cost."""

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        """Warn if the fit is plainly bad."""
        warn_if_poor(self, held_out or on_training_samples(self, problem.rows))

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        """Return the basis that None stands for, once these settings have changed."""
        return Trigonometric()

    def _given_basis(self) -> Any:
        return self._default_basis({}) if self.basis is None else self.basis

    def _has_pictures(self, X: np.ndarray) -> bool:
        return guess_shape(X) is not None

    def _as_rows(self, X: Any) -> Any:
        """Return new samples as rows, if the estimator takes them in other forms too."""
        return X

    def _picture_format(self) -> tuple[Sequence[int], float, float] | None:
        if self.brightness_ is None or self.input_range_ is None:
            return None
        side = math.isqrt(self.n_features_in_)
        shape = getattr(self, "shape_", None) or (side, side)
        if math.prod(shape) != self.n_features_in_:
            return None  # flat rows of colours, in an order that it does not know
        return shape, float(self.input_range_.min()), float(self.input_range_.max())

    def _validated(self, X: Any, reset: bool = False) -> np.ndarray:
        rows = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64)
        return dense_samples(rows)

    def _checked_samples(self, X: ArrayLike) -> np.ndarray:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)  # which raises, but is slow for a single picture
        X = self._as_rows(as_pixels(X, self))
        if type(X) in (np.ndarray, np.memmap) and X.dtype.kind in "iuf":
            # It is not copied, as tensors convert in slices.
            samples = X if is_plainly_valid(self, X) else validate_data(self, X, reset=False)
        else:
            samples = self._validated(X)
        check_units(samples, self.brightness_)
        warn_if_outside(self, samples)
        return samples

    def _outputs(self, X: ArrayLike) -> np.ndarray:
        samples = self._checked_samples(X)
        return self.tensor_.answer(samples, self.device) + self.intercept_

    @property
    def _tensors(self) -> list[Any]:
        return [self.tensor_]

    def _formula(self, X: Array, tensors: Sequence[Any]) -> Array:
        """Return ``_outputs`` in the library of X, given the formula of each of ``_tensors``."""
        return tensors[0](X) + like(self.intercept_, X)

    def _check_state(self) -> None:
        """Refuse a loaded model whose parts do not belong together."""
        if self.__sklearn_is_fitted__():
            is_flat = getattr(self, "flat_output_", False)
            outputs = len(self.classes_) if is_classifier(self) else 1 if is_flat else None
            self.tensor_.check(self.n_features_in_, outputs)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "tensor_" in vars(self)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``basis__...`` also reaches the default basis, which None stands for."""
        if params.get("basis", self.basis) is None and any(k.startswith("basis__") for k in params):
            params["basis"] = self._default_basis(params)
        return super().set_params(**params)

    @property
    def basis_(self) -> Any:
        return self.tensor_.basis

    def coefficient_trains(self) -> list[TensorTrain]:
        """Return the coefficient tensor Xi, as one tensor train per class or output.

        It gives f(x) less ``intercept_``. A kernel model's ranks reach its number of samples.
        """
        check_is_fitted(self)
        return self.tensor_.coefficient_trains()

    def _entropies(self, X: ArrayLike | None) -> Any:
        check_is_fitted(self)
        return self.tensor_.entropies(None if X is None else self._checked_samples(X))

    def entanglement_entropy(self, X: ArrayLike | None = None) -> np.ndarray:
        """Return each output's entropy at each bond of its train or of the tree, in nats.

        Without X it depends on how the basis is scaled. With X, each mode's functions are first
        made orthonormal on those samples, so that it depends on f(x) and the data alone.
        """
        return self._entropies(X).bonds

    def pixel_entropy(self, X: ArrayLike | None = None) -> np.ndarray:
        """Return each output's entropy between each mode and all others. X is as for the bonds.

        Where the modes are pixels, each output's come in the pictures' shape.
        """
        modes = self._entropies(X).modes
        pictures = self._picture_format()
        shapes = (split_shape(pictures[0])[0], pictures[0]) if pictures else ()
        shape = next((each for each in shapes if math.prod(each) == modes.shape[1]), (-1,))
        return modes.reshape(len(modes), *shape)


class Classifier(ClassifierMixin, Estimator):
    classes_: np.ndarray

    def class_scores(self, X: ArrayLike) -> np.ndarray:
        """Return the paper's f(x) of equation (13), with a column for each of ``classes_``."""
        return self._outputs(X)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return f(x). With two classes it is f_1 - f_0, as scikit-learn requires."""
        scores = self._outputs(X)
        return scores[:, 1] - scores[:, 0] if self.classes_.shape == (2,) else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return, for each sample, the class with the largest entry of f(x)."""
        return labels_of(self, self._outputs(X))

    def _choices(self, scores: Array) -> Array:
        """Return each sample's place among the classes, in the library of the scores."""
        return namespace(scores).argmax(scores, axis=1)

    score = accuracy


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    flat_output_: bool
    entry_sizes_: np.ndarray | None
    target_sizes_: np.ndarray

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
        names = tensor_basis(self.basis_).names(variables)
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
