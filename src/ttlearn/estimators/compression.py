"""A smaller model from a fitted one."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.basis.gram import dense_samples
from ttlearn.estimators.arr_fitting import ARR
from ttlearn.estimators.dmrg import DMRGClassifier
from ttlearn.estimators.swept import usual_rows
from ttlearn.fitted.trains import Trains
from ttlearn.runtime.checks import PoorFitWarning, check_count, is_auto
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import row_kinds, split
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.truncation import imitate, truncate
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.labelled import join_labels, label_site, split_labels

MOST_SAMPLES = 20_000  # that measure the error of a truncation
SHARES = 0.8, 0.2  # of the rows that make the candidates, and that judge them
LEAST_SAMPLES = 25  # with fewer, none is held out, and labels only judge
TRAINS_AT_ONCE = 2
# With labels, the rank falls to this share at a time. On a validation split of MNIST, that lost
# about 0.15 points less from rank 10 to 5 than one truncation.
RANK_STEP = 0.8
WILD_RATIO = 1000  # of a sample's features to the usual ones, above which it may not count


def compress(
    model: Any,
    rank: int,
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Any:
    """Return a copy of a fitted model whose trains have at most this rank.

    Parameters
    ----------
    model : ARRClassifier, ARRRegressor, DMRGClassifier, or a Pipeline that ends in one
        It is left as it is.
    rank : int
        The largest TT rank of the result.
    X : array of shape (m, d), optional
        Samples like those that the model will get. The trains are rounded, truncated on these
        samples, and fitted to the model's outputs, and held-out rows choose among the three.
        Without samples the trains are rounded, which can cost far more.
    y : array, optional
        Their labels or targets. The rank then falls in steps with a sweep after each. That result
        is kept only if it beats those without labels on a fifth of the rows, which it has not seen.
    sample_weight : array of shape (m,), optional
        The samples' weights in those sweeps.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ttlearn import ARRClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> model = ARRClassifier(rank=6, loss="hinge").fit(X[::2], y[::2])
    >>> compress(model, 3, X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.95
    True
    """
    if isinstance(model, Pipeline):
        *steps, (name, last) = model.steps
        features = model[:-1].transform(X) if steps and X is not None else X
        small = compress(last, rank, features, y, sample_weight)
        return Pipeline([*copy.deepcopy(steps), (name, small)])
    if not isinstance(model, ARR | DMRGClassifier):
        raise ValueError(
            f"compress takes the tensor trains of ARR or DMRG; got {type(model).__name__}. "
            "For a smaller kernel model, use MANDy's solver='greedy' with max_support."
        )
    check_is_fitted(model)
    check_count("rank", rank)
    if (X is None and y is not None) or (y is None and sample_weight is not None):
        raise ValueError("y needs its samples X, and sample_weight needs both. Give them too.")
    if sample_weight is not None and isinstance(model, DMRGClassifier):
        raise ValueError("DMRG takes no weights. Leave out sample_weight.")

    small = copy.deepcopy(model)
    if isinstance(model, ARR) and model._is_least_squares and is_auto(model.loss):
        small.set_params(loss="squared")  # what said so may be about to change
    small.set_params(init=model.init if isinstance(model.init, str) else "auto")
    if X is None or model.tensor_.largest_rank <= rank:
        return _lowered(small, rank, None)
    samples = validate_data(model, X, reset=False, accept_sparse="csr", dtype=np.float64)
    weights = None if sample_weight is None else np.asarray(sample_weight, float)
    check_consistent_length(samples, y, weights)
    # Without labels, the best candidate is the one that is nearest to the model.
    truth = model.predict(X) if y is None else np.asarray(y)
    rows = some_rows(len(truth), MOST_SAMPLES)
    is_held = np.zeros(len(truth), bool)
    if len(rows) >= LEAST_SAMPLES:
        rng = np.random.RandomState(0)
        is_held[rows] = split(row_kinds(dense_samples(samples[rows])), SHARES, rng) == 1
    judges = np.flatnonzero(is_held) if is_held.any() else rows

    def candidates(kept: np.ndarray) -> list[Callable[[], Any]]:
        vectors = _local_vectors(model, samples[kept])
        ways: list[Callable[[], Any]] = [
            partial(_lowered, small, rank, vectors, imitates=True),
            partial(_lowered, small, rank, vectors),
            partial(_lowered, small, rank, None),
        ]
        given = {} if weights is None else {"sample_weight": weights[kept]}
        part = _safe_indexing(X, kept), truth[kept]
        refit = partial(_refitted, small, rank, vectors, *part, **given)
        return ways if y is None or not is_held.any() else [refit, *ways]

    def error(candidate: Any) -> tuple[float, float]:
        held = _safe_indexing(X, judges)
        shares = None if weights is None or not weights[judges].any() else weights[judges]
        if not is_classifier(model):
            misses = (candidate.predict(held) - truth[judges].squeeze()).reshape(len(judges), -1)
            return np.average(np.square(misses).sum(axis=1), weights=shares), 0.0
        scores = candidate.class_scores(held)
        is_wrong = model.classes_[scores.argmax(axis=1)] != truth[judges].ravel()
        distance = np.square(scores - model.class_scores(held)).mean()  # it settles a tie
        return np.average(is_wrong, weights=shares), distance

    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
        made = [make() for make in candidates(np.flatnonzero(~is_held))]
        best = min(range(len(made)), key=lambda k: error(made[k]))
        if not is_held.any():
            return made[best]
        return min(candidates(np.arange(len(truth)))[best](), made[best], key=lambda m: error(m)[0])


def _refitted(model: Any, rank: int, vectors: list[np.ndarray], *data: Any, **weights: Any) -> Any:
    small = model
    for step in _steps_down(model.tensor_.largest_rank, rank):
        small = _lowered(small, step, vectors)
        small.set_params(warm_start=True, sweeps=model.sweeps if step == rank else 1)
        small.fit(*data, **weights)
    return small.set_params(warm_start=model.warm_start)


def _steps_down(start: int, end: int) -> list[int]:
    """Return falling ranks. A sweep at each mends the loss while it is small."""
    ranks = [max(end, min(start - 1, math.ceil(RANK_STEP * start)))]
    return ranks if ranks[0] == end else ranks + _steps_down(ranks[0], end)


def _lowered(
    model: Any, rank: int, vectors: list[np.ndarray] | None, imitates: bool = False
) -> Any:
    model = copy.deepcopy(model)
    trains = model.coefficient_trains()
    lowered = _compress_labelled if isinstance(model, DMRGClassifier) else _compress_each
    model.tensor_ = Trains(model.basis_, lowered(trains, vectors, rank, imitates))
    model.set_params(rank=rank)
    # The losses so far were those of other trains.
    model.losses_ = [[] for _ in model.losses_]
    model.validation_losses_ = [[] for _ in model.losses_]
    return model


def _local_vectors(model: ARR | DMRGClassifier, samples: Any) -> list[np.ndarray]:
    """Return the local vectors of as many samples as the stacks have room for."""
    bytes_each = 16 * TRAINS_AT_ONCE * max(sum(t.ranks) for t in model.coefficient_trains())
    room = memory_budget(model.get_params()["memory_limit"]) // bytes_each
    rows = dense_samples(samples[some_rows(samples.shape[0], max(1, min(MOST_SAMPLES, room)))])
    basis = model.basis_
    return list(basis.local_vectors(rows[usual_rows(basis, rows, WILD_RATIO)]))


def _compress_train(
    train: TensorTrain, vectors: list[np.ndarray] | None, rank: int, imitates: bool
) -> TensorTrain:
    if max(train.ranks) <= rank:
        return copy.deepcopy(train)
    if vectors is None:
        return train.round(0, rank)
    small = truncate(train, vectors, rank)
    return imitate(small, train, vectors) if imitates else small


def _compress_each(
    trains: list[TensorTrain], vectors: list[np.ndarray] | None, rank: int, imitates: bool
) -> list[TensorTrain]:
    tasks = (delayed(_compress_train)(train, vectors, rank, imitates) for train in trains)
    with one_blas_thread():
        return list(Parallel(TRAINS_AT_ONCE, require="sharedmem")(tasks))


def _compress_labelled(
    trains: list[TensorTrain], vectors: list[np.ndarray] | None, rank: int, imitates: bool
) -> list[TensorTrain]:
    """Compress the one train of all classes, as a function of a sample and a label."""
    modes = len(trains[0].cores)
    if vectors is not None and modes > 1:
        pairs = some_rows(vectors[0].shape[1] * len(trains), max(vectors[0].shape[1], 5000))
        samples, labels = np.divmod(pairs, len(trains))
        vectors = [mode[:, samples] for mode in vectors]
        site = label_site(modes)
        one_hot = np.eye(len(trains))[:, labels]
        vectors[site] = (one_hot[:, None] * vectors[site]).reshape(-1, len(pairs))
    [small] = _compress_each([join_labels(trains)], vectors, rank, imitates)
    return split_labels(small, len(trains), modes)
