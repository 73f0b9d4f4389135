"""What the estimators that are fitted by sweeps share: they can be watched and continued."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from ttlearn.basis import Centred, Kernel
from ttlearn.estimators.base import Check, TensorModel
from ttlearn.estimators.sanity import LEAST_SAMPLES, warn_if_unequal
from ttlearn.estimators.wild_rows import usual_rows
from ttlearn.runtime.checks import DataWarning, check_count, check_flag, check_number
from ttlearn.runtime.progress import show_progress
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.selection.trial import with_radius
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.starts import check_start

MOST_REFIT_SAMPLES = 2000
MOST_REFIT_FEATURES = 40

#: Gets the number of a sweep, from 1, and the model after it. It returns True to stop the fit.
Monitor = Callable[[int, Any], Any]


def are_trains(init: Any) -> bool:
    """Tell whether ``init`` is a train for each output, as ``trains_`` is."""
    is_list = isinstance(init, list | tuple) and len(init) > 0
    return is_list and all(isinstance(train, TensorTrain) for train in init)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def is_automatic_centred(basis: Kernel) -> TypeGuard[Centred]:
    return isinstance(basis, Centred) and not basis.is_users_own and is_auto(basis.alpha)


def check_monitor(monitor: Any) -> None:
    if monitor is not None and not callable(monitor):
        raise ValueError(f"monitor must be a function of (step, model); got {monitor!r}.")


class SweptModel(TensorModel):
    """A model that is fitted by sweeps, which give no held-out error for free."""

    sweeps: Any
    init: Any
    warm_start: bool
    validation_fraction: float
    patience: int
    random_state: int | np.random.RandomState | None
    losses_: list[list[float]]
    validation_losses_: list[list[float]]

    def _check_settings(self) -> None:
        check_flag("warm_start", self.warm_start)
        check_count("patience", self.patience)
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
        can_refit = not self._continues() and not are_trains(self.init)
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
        """Return an unfitted copy that takes fewer sweeps, for that refit."""
        probe = copy.copy(self)
        del probe.trains_
        probe.sweeps = max(1, max(map(len, self.losses_)) // 3)
        probe.random_state = copy.deepcopy(self.random_state) or 0
        return probe

    def _continues(self) -> bool:
        return bool(self.warm_start) and hasattr(self, "trains_")

    def _describe(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        if not self._continues():
            super()._describe(X, Y, weights)
            return
        self._check_same_basis()
        if self.input_range_ is not None:
            seen = np.vstack([self.input_range_, X.min(axis=0), X.max(axis=0)])
            self.input_range_ = np.array([seen.min(axis=0), seen.max(axis=0)])

    def _resolve_basis(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Kernel:
        basis = self._given_basis()
        if is_automatic_centred(basis):
            return with_radius(basis).resolve(X, weights)
        return super()._resolve_basis(X, Y, weights)

    def _check_same_basis(self) -> None:
        if self.basis is None:
            return
        is_same = type(self.basis) is type(self.basis_) and all(
            value is None or is_auto(value) or _are_equal(value, getattr(self.basis_, name))
            for name, value in self.basis.get_params(deep=False).items()
        )
        if not is_same:
            raise ValueError(
                f"The trains were fitted with {self.basis_!r}, and mean nothing under "
                f"{self.basis!r}. Keep the basis, or set warm_start=False."
            )

    def _given_trains(self, sizes: Sequence[int], outputs: int) -> list[TensorTrain] | None:
        """Return the train to start each output from: the fitted one, or that of ``init``."""
        if self._continues():
            trains = self.coefficient_trains()
        elif are_trains(self.init):
            trains = list(self.init)
        else:
            return None
        if len(trains) != outputs:
            raise ValueError(
                f"There are {len(trains)} trains to start from, and {outputs} classes or outputs. "
                "Give one train for each, or start afresh."
            )
        for train in trains:
            check_start(train, sizes)
        return trains

    def _earlier_sweeps(self, output: int) -> int:
        return len(self.losses_[output]) if self._continues() else 0

    def _random_state(self, seeded: bool = False) -> np.random.RandomState:
        """Return the generator. With ``seeded``, no seed means the seed 0."""
        if self.warm_start:  # fits that continue each other must hold out the same rows
            return check_random_state(copy.deepcopy(self.random_state) or 0)
        return check_random_state((self.random_state or 0) if seeded else self.random_state)

    def _without_wild_rows(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, rcond: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Drop the rows beside which a solver that resolves ``rcond`` would see no others."""
        least_ratio = np.sqrt(len(X)) / max(rcond, 1e-15)
        is_usual = usual_rows(self._tensor_basis(), X, least_ratio)
        if is_usual.all():
            return X, Y, weights
        return X[is_usual], Y[is_usual], None if weights is None else weights[is_usual]

    def _keep(self, fits: Sequence[Any]) -> None:
        """Take over each fit's train, and add its losses to those of the fits that it continues."""
        for name in ("losses", "validation_losses"):
            earlier = getattr(self, f"{name}_", None) if self._continues() else None
            pairs = zip(earlier or [[]] * len(fits), fits, strict=True)
            setattr(self, f"{name}_", [[*past, *getattr(fit, name)] for past, fit in pairs])
        self.trains_ = [fit.train for fit in fits]

    def _watcher(self, monitor: Monitor | None) -> Callable[[int, list[Any]], bool] | None:
        """Return what the solver calls after each sweep, to show the monitor a model of its own."""
        if monitor is None:
            return None

        def watch(step: int, fits: list[Any]) -> bool:
            model = copy.copy(self)
            model._keep(fits)
            answer = monitor(step, model)
            # A monitor that ends in a call such as list.append or a score does not mean to stop.
            return isinstance(answer, bool | np.bool_) and bool(answer)

        return watch


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return bool(first == second)
