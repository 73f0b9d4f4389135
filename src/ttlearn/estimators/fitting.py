"""The one way into a fit: validate, encode the labels, weigh, solve, and judge."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import (
    assert_all_finite,
    check_array,
    check_consistent_length,
    column_or_1d,
    get_tags,
)
from sklearn.utils.validation import validate_data

from ttlearn.basis import Basis, Kernel
from ttlearn.basis.gram import dense_samples
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.labels import (
    encode_labels,
    exact_labels,
    has_several_labels,
    is_label_matrix,
    places_among,
)
from ttlearn.estimators.problem import Monitor, Problem, Rows
from ttlearn.estimators.sanity import warn_if_unequal
from ttlearn.estimators.weights import class_factors, sample_weights
from ttlearn.runtime.checks import is_auto
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.tables.brightness import brightness_of
from ttlearn.tensor.data_tensor import root_mean_squares

DESCRIBED_ROWS = 5000  # of a stream, which are held to choose the basis and other settings on

Model = TypeVar("Model", bound=Estimator)


def fit(
    model: Model,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    monitor: Monitor | None = None,
) -> Model:
    """Fit the model, warn if the fit is plainly bad, and return the model."""
    if monitor is not None and not callable(monitor):
        raise ValueError(f"monitor must be a function of (step, model); got {monitor!r}.")
    problem = replace(prepare(model, X, y, sample_weight), monitor=monitor)
    if not problem.continues:
        warn_if_unequal(model, problem)
    model._judge(problem, model._solve(problem))
    return model


def prepare(
    model: Estimator,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    is_partial: bool = False,
    classes: np.ndarray | None = None,
) -> Problem:
    """Check the settings and the data, and fix the basis: all that comes before the solve.

    ``classes`` are those of a new classifier, if y may lack some.
    """
    model._check_settings()
    continues = bool(model.warm_start or is_partial) and model.__sklearn_is_fitted__()
    if not continues:  # a fit that fails must not leave an old tensor beside new classes
        for name in [name for name in vars(model) if name.endswith("_")]:
            delattr(model, name)
        model.intercept_ = 0.0
    if y is None:
        raise ValueError(
            f"{type(model).__name__} requires y to be passed, but the target y is None."
        )
    X = model._training_input(X, not continues)
    if not isinstance(X, Stream):
        X = Stream(model._validated(X, reset=not continues))
        is_checked = True
    elif model._takes_streams:
        is_checked = False
    else:
        raise ValueError(
            f"This {type(model).__name__} takes no stream. A tree does, MANDy with "
            "solver='greedy', and ARR's classifier with loss='hinge'. Or use "
            "ttlearn.images.augment."
        )
    if is_classifier(model) and get_tags(model).classifier_tags.multi_label and is_label_matrix(y):
        Y = _several_labels(model, y, continues)
    elif is_classifier(model):
        Y = _one_hot(model, y, continues, classes)
    else:
        Y = _targets(model, y, continues)
    check_consistent_length(X.X, Y)
    whole = Rows(X, Y, _weights(model, Y, sample_weight))
    problem = _at_hand(whole) if is_checked else _partly_at_hand(model, whole, not continues)
    problem = replace(problem, continues=continues, is_partial=is_partial)
    if continues:
        problem = replace(problem, basis=_same_basis(model))
    problem = model._set_up(problem)
    _describe(model, problem)
    return problem


def _one_hot(model: Any, y: Any, continues: bool, classes: np.ndarray | None) -> np.ndarray:
    if continues and has_several_labels(model):
        raise ValueError("The model has several labels for each sample. Give y as a matrix.")
    labels = column_or_1d(exact_labels(y), warn=True)
    assert_all_finite(labels, input_name="y")
    found, codes = encode_labels(labels)
    if not continues:
        model.classes_ = found if classes is None else classes
    if model.classes_ is not found:
        codes = places_among(found, model.classes_)[codes]
    Y = np.zeros((len(codes), len(model.classes_)))
    Y[np.arange(len(codes)), codes] = 1
    return Y


def _several_labels(model: Any, y: Any, continues: bool) -> np.ndarray:
    marks = check_array(y, accept_sparse="csr", dtype=None, input_name="y")
    marks = marks.toarray() if sparse.issparse(marks) else marks
    if not np.isin(marks, (0, 1)).all():
        raise ValueError(
            "A matrix y must hold only zeros and ones, with a column for each label. For "
            "quantities, use a regressor."
        )
    if model.class_weight is not None:
        raise ValueError("class_weight is for one label for each sample. Use sample_weight.")
    classes = np.tile([0, 1], (marks.shape[1], 1))
    if not continues:
        model.classes_ = classes.astype(marks.dtype if marks.dtype.kind in "biuf" else int)
    elif model.classes_.shape != classes.shape:
        raise ValueError(f"The model was not fitted to {len(classes)} labels for each sample.")
    return marks.astype(float)


def _targets(model: Any, y: Any, continues: bool) -> np.ndarray:
    y = check_array(y, accept_sparse="csr", dtype=np.float64, ensure_2d=False, input_name="y")
    if not continues:
        model.flat_output_ = y.ndim == 1
    return dense_samples(y.reshape(y.shape[0], -1), "y")


def _weights(model: Any, Y: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray | None:
    weights = None if sample_weight is None else sample_weights(sample_weight, len(Y))
    if model.class_weight is None:
        return weights
    weights = np.ones(len(Y)) if weights is None else weights
    factors = class_factors(model.class_weight, model.classes_, weights @ Y)
    return sample_weights(weights * (Y @ factors), len(Y))


def _at_hand(whole: Rows) -> Problem:
    rows = replace(whole, X=whole.X.X)
    return Problem(rows if rows.weights is None or rows.weights.all() else rows[rows.weights > 0])


def _partly_at_hand(model: Estimator, whole: Rows, is_new: bool) -> Problem:
    """Fetch and check some rows of a stream. If they are all that it has, it is none any more."""
    counted = np.flatnonzero(whole.weights_or_ones)
    chosen = counted[some_rows(len(counted), DESCRIBED_ROWS)]
    X = dense_samples(validate_data(model, whole.X.samples(chosen, 0 * chosen), reset=is_new))
    rows = Rows(X, whole.Y[chosen], None if whole.weights is None else whole.weights[chosen])
    is_all = type(whole.X) is Stream and len(chosen) == len(counted)
    return Problem(rows, None if is_all else whole)


def _is_resolved_from(fitted: Any, given: Any) -> bool:
    """Tell whether a fitted basis is the given one, with its open settings filled in."""
    if given is None or is_auto(given):
        return True
    if isinstance(given, Kernel):
        settings = given.get_params(deep=False).items()
        return type(given) is type(fitted) and all(
            _is_resolved_from(getattr(fitted, name), value) for name, value in settings
        )
    if isinstance(given, np.ndarray) or isinstance(fitted, np.ndarray):
        return np.array_equal(given, fitted)
    return bool(given == fitted)


def _same_basis(model: Estimator) -> Kernel:
    """Return the fitted basis for a fit that continues, unless the settings now name another."""
    if model.basis is not None and not _is_resolved_from(model.basis_, model._given_basis()):
        raise ValueError(
            f"The model was fitted with {model.basis_!r}, and would mean nothing under "
            f"{model.basis!r}. Keep the basis, or set warm_start=False."
        )
    return model.basis_


def _describe(model: Any, problem: Problem) -> None:
    """Note the range of the input, and for ``equations`` the sizes of the terms."""
    X = problem.rows.X
    seen = np.array([X.min(axis=0), X.max(axis=0)])
    if problem.continues:
        if model.input_range_ is not None:
            seen = np.vstack([*seen, model.input_range_])
            model.input_range_ = np.array([seen.min(axis=0), seen.max(axis=0)])
        return
    model.input_range_ = seen
    model.brightness_ = brightness_of(X) if model._has_pictures(X) else None
    if not is_classifier(model):
        model.entry_sizes_ = None
        model.target_sizes_ = root_mean_squares(problem.rows.Y)
        if isinstance(problem.basis, Basis):
            modes = problem.basis.local_vectors(X[some_rows(len(X), DESCRIBED_ROWS)])
            model.entry_sizes_ = np.concatenate([root_mean_squares(mode.T) for mode in modes])
