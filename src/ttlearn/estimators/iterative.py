"""What estimators that improve a tensor step by step share: they can be watched and continued."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from ttlearn.basis import Kernel
from ttlearn.estimators.base import Check, TensorModel
from ttlearn.estimators.sanity import LEAST_SAMPLES, warn_if_unequal
from ttlearn.runtime.checks import DataWarning, check_flag, check_number
from ttlearn.runtime.progress import show_progress
from ttlearn.runtime.sampling import some_rows

MOST_REFIT_SAMPLES = 2000
MOST_REFIT_FEATURES = 40

#: Gets the number of a sweep or epoch, from 1, and the model after it. True stops the fit.
Monitor = Callable[[int, Any], Any]


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def check_monitor(monitor: Any) -> None:
    if monitor is not None and not callable(monitor):
        raise ValueError(f"monitor must be a function of (step, model); got {monitor!r}.")


def is_resolved_from(fitted: Any, given: Any) -> bool:
    """Tell whether a fitted basis is the given one, with its open settings filled in."""
    if given is None or is_auto(given):
        return True
    if isinstance(given, Kernel):
        settings = given.get_params(deep=False).items()
        return type(given) is type(fitted) and all(
            is_resolved_from(getattr(fitted, name), value) for name, value in settings
        )
    if isinstance(given, np.ndarray) or isinstance(fitted, np.ndarray):
        return np.array_equal(given, fitted)
    return bool(given == fitted)


class IterativeModel(TensorModel):
    """A model that is fitted by sweeps or epochs, which give no held-out error for free."""

    warm_start: bool
    validation_fraction: float
    random_state: int | np.random.RandomState | None
    losses_: list[list[float]]
    validation_losses_: list[list[float]]

    def _check_settings(self) -> None:
        check_flag("warm_start", self.warm_start)
        check_number("validation_fraction", self.validation_fraction, below=1)

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        monitor: Monitor | None = None,
    ) -> Self:
        check_monitor(monitor)
        samples, targets, weights = self._prepare(X, y, sample_weight)
        if not self._continues():
            warn_if_unequal(self, samples)
        # A refit of a model that has seen all the rows would prove nothing.
        can_refit = self._starts_afresh()
        check = self._solve(samples, targets, weights, monitor)
        if check is None and can_refit:
            check = self._check_by_refit(samples, targets, weights)
        self._judge(*(check or self._check_fit(samples, targets, weights)))
        return self

    def _solve(
        self,
        X: np.ndarray,
        Y: np.ndarray,
        weights: np.ndarray | None,
        monitor: Monitor | None = None,
    ) -> Check | None:
        raise NotImplementedError

    def _check_by_refit(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None
    ) -> Check | None:
        """Judge a small table by a brief refit, as it can be fitted perfectly and yet wrongly."""
        if not (
            LEAST_SAMPLES <= len(X) <= MOST_REFIT_SAMPLES and X.shape[1] <= MOST_REFIT_FEATURES
        ):
            return None
        held = np.zeros(len(X), bool)
        held[some_rows(len(X), len(X) // 4)] = True
        probe = self._probe()
        with show_progress(False), warnings.catch_warnings(action="ignore", category=DataWarning):
            probe._solve(X[~held], Y[~held], None if weights is None else weights[~held])
        return Y[held], probe._evaluate(X[held]) + probe.intercept_, "held-out samples"

    def _probe(self) -> Self:
        """Return an unfitted copy, for that refit."""
        probe = copy.copy(self)
        delattr(probe, self._tensor_attribute)
        probe.random_state = copy.deepcopy(self.random_state) or 0
        return probe

    def _continues(self) -> bool:
        return bool(self.warm_start) and self.__sklearn_is_fitted__()

    def _starts_afresh(self) -> bool:
        return not self._continues()

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        if not self._continues():
            super()._describe(X, Y, weights)
            return
        if not self._has_same_basis():
            raise ValueError(
                f"The model was fitted with {self.basis_!r}, and would mean nothing under "
                f"{self.basis!r}. Keep the basis, or set warm_start=False."
            )
        if self.input_range_ is not None:
            seen = np.vstack([self.input_range_, X.min(axis=0), X.max(axis=0)])
            self.input_range_ = np.array([seen.min(axis=0), seen.max(axis=0)])

    def _has_same_basis(self) -> bool:
        return is_resolved_from(self.basis_, self.basis)

    def _random_state(self, seeded: bool = False) -> np.random.RandomState:
        """Return the generator. With ``seeded``, no seed means the seed 0."""
        if self.warm_start:  # fits that continue each other must hold out the same rows
            return check_random_state(copy.deepcopy(self.random_state) or 0)
        return check_random_state((self.random_state or 0) if seeded else self.random_state)

    def _keep(self, fits: Any) -> None:
        """Take over the solver's result, and add its losses to those of the fits before."""
        raise NotImplementedError

    def _watcher(self, monitor: Monitor | None) -> Callable[[int, Any], bool] | None:
        """Return what the solver calls after each step, to show the monitor a model of its own."""
        if monitor is None:
            return None

        def watch(step: int, fits: Any) -> bool:
            model = copy.copy(self)
            model._keep(fits)
            answer = monitor(step, model)
            # A monitor that ends in a call such as list.append or a score does not mean to stop.
            return isinstance(answer, bool | np.bool_) and bool(answer)

        return watch
