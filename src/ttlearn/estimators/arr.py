"""Alternating ridge regression (Algorithm 2 of the paper), under its loss or any other."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from ttlearn.basis import Basis
from ttlearn.estimators import newton
from ttlearn.estimators.arr_fitting import ARRModel
from ttlearn.estimators.base import Classifier, Regressor
from ttlearn.estimators.iterative import Monitor, check_monitor, is_auto
from ttlearn.estimators.sanity import warn_if_loss_is_poor, warn_if_poor
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.losses import NAMES, Loss, as_loss
from ttlearn.runtime.checks import check_flag
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.loss_probes import best_constant, check_loss, flat_margin
from ttlearn.solvers.selection.trial import (
    BASIS_TRIAL_SAMPLES,
    distinct_rows,
    run_trial,
    spread,
)
from ttlearn.solvers.sweeps.newton import NewtonSettings
from ttlearn.tensor import TensorTrain

# These limit sweeps="auto" under a loss other than the squared one.
MOST_CLASSIFIER_SWEEPS = 5
MOST_REGRESSOR_SWEEPS = 20
LEAST_PROBABILITY = 1e-3  # it gave the least log loss on a validation split of Fashion-MNIST

_PARAMETERS = """
    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")`` under the squared
        loss, and ``Centred()`` under any other.
    rank : int or "auto", default=10
        The largest TT rank of each output's coefficient tensor. "auto" grows and cuts each bond
        until the error on ``validation_fraction`` (by default a tenth) stops falling. It has its
        own start, sweeps and thresholds.
    sweeps : int or "auto", default="auto"
        The number of passes to the last core and back. "auto" is the paper's 5 under the squared
        loss. Under any other it stops once the objective stalls, after at most 5 for a classifier
        and 20 for a regressor.
    rcond : float, default=0.01
        Under the squared loss, each core's problem drops singular values under this share of the
        largest.
    init : {"auto", "ones", "identity", "random", "data"}, cores or trains, default="auto"
        The starting tensor. "ones" is the authors' as they wrote it, and "identity" is theirs as
        it comes out on long trains. "random" is noise around the mean sample, and "data" takes the
        data's leading directions. "auto" is "ones" under the squared loss, and otherwise the
        function 0. Cores of shape (r, n, r') may be given, or a fitted model's ``trains_``, and
        then set the ranks.
    n_jobs : int, optional
        The number of outputs that are fitted at once, by default one for each CPU core. A joblib
        backend, such as Dask, is used if one is active.
    random_state : int or RandomState, optional
        The seed of ``init="random"`` and of the validation split.
    micro_solver : {"truncate", "tikhonov"}, default="truncate"
        "truncate" drops small singular values, as the paper does. "tikhonov" damps them instead,
        with epsilon = (``rcond`` times the largest singular value)^2.
    precision : {"auto", "float32", "float64"}, default="auto"
        The precision of the stacks. "auto" takes float32 from 2,000 samples on, if the basis is
        trigonometric and ``rcond`` is at least 3e-3. Under another loss it takes float32 for a
        classifier with ``Centred``. Sums and solves are always in float64.
    validation_fraction : float, default=0
        The share of the samples that is held out. If it is not 0, each output keeps its best sweep.
    patience : int, default=2
        With a validation split, the sweeps stop after this many without an improvement.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available. Fewer outputs are fitted at once if need be.
    checkpoint_dir : str or Path, optional
        A folder for the progress, so that an interrupted fit of the same problem resumes."""

_WARM_START = """
    warm_start : bool, default=False
        Whether a second ``fit`` goes on from the fitted trains, on the same rows or on new ones. It
        keeps the basis, the classes and an automatic ridge. The rank may be raised in between."""

_ATTRIBUTES = """

    Attributes
    ----------
    basis_ : Basis
        The basis, with ``alpha="auto"`` filled in.
    trains_ : list of TensorTrain
        The coefficient tensor of each output.
    losses_ : list of list of float
        Each output's mean loss on the training samples after each sweep.
    validation_losses_ : list of list of float
        The same on the held-out samples, if there are any.
    ridge_ : float or array
        Under a loss other than the squared one, the ridge that was used."""


def _has_probabilities(model: "ARRClassifier") -> bool:
    loss = NAMES.get(model.loss) if isinstance(model.loss, str) else model.loss
    if not hasattr(loss, "probability"):
        raise AttributeError(f"loss={model.loss!r} gives no probabilities. Use loss='logistic'.")
    return True


class ARRClassifier(ARRModel, Classifier):
    __doc__ = f"""Alternating ridge regression for classification, the paper's Algorithm 2.

    Each class has a coefficient tensor of low rank in the tensor-train format. A sweep improves one
    core at a time while the others stay fixed. The time is linear in the number of samples, and the
    model keeps none of them.
{_PARAMETERS}
    fit_intercept : bool, default=False
        Whether the squared loss fits the targets less their mean, kept as ``intercept_``.\
{CLASS_WEIGHT_DOC}
    loss : {{"squared", "hinge", "logistic", "huber"}} or Loss, default="squared"
        "squared" is the paper's. The others have targets of +1 and -1, and take a Newton step on
        each core. "hinge", also called "squared_hinge", is faster and more accurate on images.
        "logistic" gives ``predict_proba``. With these, X may be a stream from
        ``ttlearn.images.augmented``.
    ridge : float or "auto", default="auto"
        Under any loss but the squared one, the factor on each train's squared norm. "auto" takes it
        from how noisy the labels are.{_WARM_START}{_ATTRIBUTES}
    least_probability_ : float
        The floor of ``predict_proba``: 0.001, or a fiftieth of the rarest class's share.
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> ARRClassifier(rank=5, sweeps=2).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.85
    True
    """

    least_probability_ = LEAST_PROBABILITY  # stored models may lack it

    def __init__(
        self,
        basis: Basis | None = None,
        rank: int | str = 10,
        sweeps: int | str = "auto",
        rcond: float = 1e-2,
        init: str | Sequence[np.ndarray] | Sequence[TensorTrain] = "auto",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        micro_solver: str = "truncate",
        precision: str = "auto",
        validation_fraction: float = 0.0,
        patience: int = 2,
        memory_limit: int | str | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        fit_intercept: bool = False,
        class_weight: Any = None,
        loss: str | Loss = "squared",
        ridge: float | str = "auto",
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            basis=basis,
            rank=rank,
            sweeps=sweeps,
            rcond=rcond,
            init=init,
            n_jobs=n_jobs,
            random_state=random_state,
            micro_solver=micro_solver,
            precision=precision,
            validation_fraction=validation_fraction,
            patience=patience,
            memory_limit=memory_limit,
            checkpoint_dir=checkpoint_dir,
            fit_intercept=fit_intercept,
            loss=loss,
            ridge=ridge,
            warm_start=warm_start,
        )
        self.class_weight = class_weight

    def _check_settings(self) -> None:
        super()._check_settings()
        check_flag("fit_intercept", self.fit_intercept)
        if not self._is_least_squares:
            if self.fit_intercept:
                raise ValueError(
                    f"loss={self.loss!r} takes no intercept, as its basis has a constant. Set "
                    "fit_intercept=False."
                )
            check_loss(as_loss(self.loss).resolve(1.0), np.array([-1.0, 1.0]))

    def _fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        monitor: Monitor | None = None,
    ) -> Self:
        if not isinstance(X, Stream):
            return super()._fit(X, y, sample_weight, monitor)
        check_monitor(monitor)
        self._check_settings()
        if self._is_least_squares:
            raise ValueError(
                "The squared loss takes no stream. Use loss='hinge', or ttlearn.images.augment."
            )
        Y, weights, described = self._prepare_stream(X, y, sample_weight)
        self._solve_by_newton(X, Y, weights, described[:2], monitor)
        self._judge(*self._check_fit(*described))
        return self

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        if not self._continues():
            shares = np.average(Y, 0, weights)
            rarest = float(shares[shares > 0].min())
            self.least_probability_ = min(LEAST_PROBABILITY, rarest / 50)
        super()._describe(X, Y, weights)

    def _newton_targets(self, Y: np.ndarray) -> np.ndarray:
        return newton.signs_of_labels(Y)

    def _newton_settings(
        self, targets: np.ndarray, weights: np.ndarray, trial: tuple[np.ndarray, np.ndarray]
    ) -> list[NewtonSettings]:
        loss = as_loss(self.loss).resolve(1.0)
        if is_auto(self.ridge):
            if not hasattr(self, "trial_ridge_"):
                self.trial_ridge_ = newton.ridge_for_labels(self._tensor_basis(), *trial)
            self.ridge_ = self.trial_ridge_ * newton.stiffness_on_labels(loss)
        else:
            self.ridge_ = float(self.ridge)
        stops_early = self._means_auto("sweeps")
        sweeps = MOST_CLASSIFIER_SWEEPS if stops_early else self.sweeps
        shared = NewtonSettings(loss, self.ridge_, weights, sweeps, margin=flat_margin(loss))
        if not stops_early:
            return [shared] * targets.shape[1]
        gains = (newton.least_gain(loss, signs, weights, are_labels=True) for signs in targets.T)
        return [replace(shared, least_gain=gain) for gain in gains]

    def _keep(self, fits: Sequence[Any]) -> None:
        if len(fits) < len(self.classes_):
            fits = [replace(fits[0], train=-fits[0].train), fits[0]]
        super()._keep(fits)

    def _judge(self, targets: np.ndarray, outputs: np.ndarray, where: str) -> None:
        warn_if_poor(self, targets, as_loss(self.loss).as_shares(outputs), where)

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each class's probability against the rest, scaled so that they add up to 1.

        None lies far under ``least_probability_``. A train is a polynomial of high degree, and its
        most extreme outputs are wrong far more often than they claim.
        """
        shares = as_loss(self.loss).as_shares(self.class_scores(X))
        raw = np.maximum(shares, np.finfo(float).tiny)
        least = self.least_probability_
        probabilities = np.maximum(raw, least * (raw / least) ** 0.01)  # which keeps their order
        return probabilities / probabilities.sum(axis=1, keepdims=True)


class ARRRegressor(ARRModel, Regressor):
    __doc__ = f"""Alternating ridge regression, with one output or many.

    Each output has a coefficient tensor of low rank in the tensor-train format. A sweep improves
    one core at a time, while the others stay fixed. The time is linear in the number of samples,
    and the model keeps none of them.
{_PARAMETERS}
    fit_intercept : bool or "auto", default="auto"
        Whether to add the best constant, ``intercept_``, to the trains' outputs. "auto" does under
        every loss but the squared one.
    loss : {{"squared", "huber"}} or Loss, default="squared"
        "squared" is the paper's. "huber" is little moved by wild targets. Under any but the squared
        loss, each core takes a Newton step.
    ridge : float or "auto", default="auto"
        Under any loss but the squared one, the factor on each train's squared norm. "auto" takes it
        from a small kernel model's leave-one-out errors.{_WARM_START}{_ATTRIBUTES}
    noise_ : array
        Under such a loss, the standard deviation of each output's noise, as that model sees it.

    Examples
    --------
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> ARRRegressor(Polynomial(2), "auto").fit(X, 2 * X[:, 0] * X[:, 1]).equations()
    ['f0 = 2 x0 x1']
    """

    def _check_settings(self) -> None:
        super()._check_settings()
        if as_loss(self.loss).needs_labels:
            raise ValueError(
                f"loss={self.loss!r} is for classification. Use 'squared', 'huber' or your own."
            )

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        if not self._is_least_squares:
            for y in Y.T:
                check_loss(as_loss(self.loss).resolve(spread(y)), y)
        super()._describe(X, Y, weights)

    def _judge(self, targets: np.ndarray, outputs: np.ndarray, where: str) -> None:
        if self._is_least_squares:
            warn_if_poor(self, targets, outputs, where)
            return
        losses = [as_loss(self.loss).resolve(float(noise)) for noise in self.noise_]
        warn_if_loss_is_poor(self, losses, targets, outputs, where)

    def _intercept(self, Y: np.ndarray, weights: np.ndarray | None) -> np.ndarray | float:
        loss = as_loss(self.loss)
        if loss.is_least_squares:
            return 0.0 if is_auto(self.fit_intercept) else super()._intercept(Y, weights)
        if not self.fit_intercept:
            return 0.0
        weights = np.ones(len(Y)) if weights is None else weights
        return np.array([best_constant(loss.resolve(spread(y)), y, weights) for y in Y.T])

    def _newton_settings(
        self, targets: np.ndarray, weights: np.ndarray, trial: tuple[np.ndarray, np.ndarray]
    ) -> list[NewtonSettings]:
        if not hasattr(self, "trial_ridge_"):
            X, Y = trial
            rows = distinct_rows(X, BASIS_TRIAL_SAMPLES)
            outcome = run_trial(self._tensor_basis(), X[rows], Y[rows], are_labels=False)
            self.trial_ridge_ = outcome.ridge
            self.noise_ = outcome.noise
        stops_early = is_auto(self.sweeps)
        sweeps = MOST_REGRESSOR_SWEEPS if stops_early else self.sweeps
        intercepts = np.full(targets.shape[1], self.intercept_)
        settings = []
        for y, noise, intercept in zip(targets.T, self.noise_, intercepts, strict=True):
            loss = as_loss(self.loss).resolve(float(noise))
            if is_auto(self.ridge):
                some = y[some_rows(len(y), BASIS_TRIAL_SAMPLES)]
                ridge = self.trial_ridge_ * newton.stiffness_on_targets(loss, some)
            else:
                ridge = float(self.ridge)
            gain = (
                newton.least_gain(loss, y, weights, are_labels=False) if stops_early else -math.inf
            )
            settings.append(
                NewtonSettings(loss, ridge, weights, sweeps, intercept=intercept, least_gain=gain)
            )
        ridges = np.array([each.ridge for each in settings])
        self.ridge_ = float(ridges[0]) if len(ridges) == 1 else ridges
        return settings
