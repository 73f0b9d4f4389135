"""Alternating ridge regression (Algorithm 2 of the paper), under its loss or any other."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from ttlearn.estimators import newton
from ttlearn.estimators.arr_fitting import ARR
from ttlearn.estimators.base import Classifier, Regressor
from ttlearn.estimators.problem import Evidence, Problem, Rows
from ttlearn.estimators.sanity import warn_if_loss_is_poor, warn_if_poor
from ttlearn.estimators.swept import swept_evidence
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.losses import NAMES, Huber, Squared, check_for_regression
from ttlearn.runtime.array_api import Array, above_zero, as_shares, namespace
from ttlearn.runtime.checks import check_flag, is_auto
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.loss_probes import best_constant, check_loss, flat_margin
from ttlearn.solvers.selection.rows import MOST_NARROW_FEATURES
from ttlearn.solvers.selection.trial import (
    BASIS_TRIAL_SAMPLES,
    spread,
)
from ttlearn.solvers.sweeps.newton import NewtonSettings

# These limit sweeps="auto" under a loss other than the squared one.
MOST_CLASSIFIER_SWEEPS = 5
MOST_REGRESSOR_SWEEPS = 20
LEAST_PROBABILITY = 1e-3  # it gave the least log loss on a validation split of Fashion-MNIST

_PARAMETERS = """
    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")`` under
        ``loss="squared"``, and ``Centred()`` under any other.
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
        classifier with ``Centred``. From an ``rcond`` of 1e-2 on, "auto" also lets least squares
        sum over many samples in 16-bit integers. Solves are always in float64.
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


@dataclass(eq=False, repr=False)
class ARRClassifier(ARR, Classifier):
    __doc__ = f"""Alternating ridge regression for classification, the paper's Algorithm 2.

    Each class has a coefficient tensor of low rank in the tensor-train format. A sweep improves one
    core at a time while the others stay fixed. The time is linear in the number of samples, and the
    model keeps none of them.
{_PARAMETERS}
    fit_intercept : bool, default=False
        Whether the squared loss fits the targets less their mean, kept as ``intercept_``.\
{CLASS_WEIGHT_DOC}
    loss : {{"auto", "squared", "hinge", "logistic", "huber"}} or Loss, default="auto"
        "squared" is the paper's. "auto" is that if a basis, a start or another setting of the
        paper's sweeps is given, and otherwise "hinge".
        The others have targets of +1 and -1, and take a Newton step on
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

    fit_intercept: bool = False
    class_weight: Any = field(default=None, kw_only=True)

    def _check_loss(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        if not self._is_least_squares:
            if self.fit_intercept:
                raise ValueError(
                    f"loss={self.loss!r} takes no intercept, as its basis has a constant. Set "
                    "fit_intercept=False."
                )
            check_loss(self._loss.resolve(1.0), np.array([-1.0, 1.0]))

    @property
    def _takes_streams(self) -> bool:
        return not self._is_least_squares

    def _describe_targets(self, rows: Rows) -> None:
        shares = np.average(rows.Y, 0, rows.weights)
        self.least_probability_ = min(LEAST_PROBABILITY, float(shares[shares > 0].min()) / 50)
        self.intercept_ = shares if self.fit_intercept else 0.0

    def _newton_settings(
        self, problem: Problem, targets: np.ndarray, weights: np.ndarray
    ) -> list[NewtonSettings]:
        loss = self._loss.resolve(1.0)
        if is_auto(self.ridge):
            self.ridge_ = self._trial_ridge(problem) * newton.stiffness_on_labels(loss)
        else:
            self.ridge_ = float(self.ridge)
        stops_early = is_auto(self.sweeps)
        sweeps = MOST_CLASSIFIER_SWEEPS if stops_early else self.sweeps
        shared = NewtonSettings(loss, self.ridge_, weights, sweeps, margin=flat_margin(loss))
        if not stops_early:
            return [shared] * targets.shape[1]
        wide = self.n_features_in_ > MOST_NARROW_FEATURES
        gains = (
            newton.least_gain(loss, signs, weights, are_labels=True, is_wide=wide)
            for signs in targets.T
        )
        return [replace(shared, least_gain=gain) for gain in gains]

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        evidence = held_out or swept_evidence(self, problem)
        shares = self._loss.as_shares(evidence.outputs)
        warn_if_poor(self, evidence._replace(outputs=shares))

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each class's probability against the rest, scaled so that they add up to 1.

        None lies far under ``least_probability_``. A train is a polynomial of high degree, and its
        most extreme outputs are wrong far more often than they claim.
        """
        return self._probabilities(self.class_scores(X))

    def _probabilities(self, scores: Array) -> Array:
        raw = above_zero(self._loss.as_shares(scores))
        least = float(self.least_probability_)
        floors = least * (raw / least) ** 0.01  # which keep their order
        return as_shares(namespace(raw).maximum(raw, floors))


class ARRRegressor(ARR, Regressor):
    __doc__ = f"""Alternating ridge regression, with one output or many.

    Each output has a coefficient tensor of low rank in the tensor-train format. A sweep improves
    one core at a time, while the others stay fixed. The time is linear in the number of samples,
    and the model keeps none of them.
{_PARAMETERS}
    fit_intercept : bool or "auto", default="auto"
        Whether to add the best constant, ``intercept_``, to the trains' outputs. "auto" does under
        every loss but the squared one.
    loss : {{"auto", "squared", "huber"}} or Loss, default="auto"
        "squared" is the paper's. "auto" is that if a basis, a start or another setting of the
        paper's sweeps is given, and otherwise the squared loss with a ridge and Newton steps.
        "huber" is little moved by wild targets. Under any but the squared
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

    def _check_loss(self) -> None:
        check_for_regression(self._loss if is_auto(self.loss) else self.loss)

    def _describe_targets(self, rows: Rows) -> None:
        loss = self._loss
        if self._is_least_squares:
            if self.fit_intercept and not is_auto(self.fit_intercept):
                self.intercept_ = np.average(rows.Y, 0, rows.weights)
            return
        losses = [loss.resolve(spread(y)) for y in rows.Y.T]
        for resolved, y in zip(losses, rows.Y.T, strict=True):
            check_loss(resolved, y)
        if self.fit_intercept:
            pairs = zip(losses, rows.Y.T, strict=True)
            self.intercept_ = np.array(
                [best_constant(*each, rows.weights_or_ones) for each in pairs]
            )

    def _noise(self, problem: Problem) -> np.ndarray:
        if type(self._loss) in (Squared, Huber) and not is_auto(getattr(self._loss, "delta", 1)):
            return np.ones(problem.rows.Y.shape[1])  # the loss does not ask, so no trial is needed
        self._trial_ridge(problem)
        return self.noise_

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        evidence = held_out or swept_evidence(self, problem)
        if self._is_least_squares:
            warn_if_poor(self, evidence)
        else:
            losses = [self._loss.resolve(float(noise)) for noise in self._noise(problem)]
            warn_if_loss_is_poor(self, losses, evidence)

    def _newton_settings(
        self, problem: Problem, targets: np.ndarray, weights: np.ndarray
    ) -> list[NewtonSettings]:
        stops_early = is_auto(self.sweeps)
        sweeps = MOST_REGRESSOR_SWEEPS if stops_early else self.sweeps
        intercepts = np.full(targets.shape[1], self.intercept_)
        settings = []
        for y, noise, intercept in zip(targets.T, self._noise(problem), intercepts, strict=True):
            loss = self._loss.resolve(float(noise))
            if is_auto(self.ridge):
                some = y[some_rows(len(y), BASIS_TRIAL_SAMPLES)]
                ridge = self._trial_ridge(problem) * newton.stiffness_on_targets(loss, some)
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
