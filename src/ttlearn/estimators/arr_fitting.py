"""What ARR's classifier and regressor share: from checked data to one train for each output."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.base import is_classifier

from ttlearn.basis import Basis, Centred, Kernel
from ttlearn.estimators import newton
from ttlearn.estimators.base import Check, WeightedModel
from ttlearn.estimators.iterative import Monitor, is_auto
from ttlearn.estimators.local_vectors import FLOAT32_SAMPLES, padded_vectors
from ttlearn.estimators.swept import SweptModel, is_automatic_centred
from ttlearn.losses import Loss, as_loss, released_as_auto
from ttlearn.runtime.checks import check_choice, check_count, check_flag, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.sampling import held_out_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.least_squares import weigh_samples
from ttlearn.solvers.selection.trial import choose_basis
from ttlearn.solvers.sweeps.arr import Method, Settings, sweep_bytes
from ttlearn.solvers.sweeps.arr_outputs import fit_outputs
from ttlearn.solvers.sweeps.history import Fit, Validation
from ttlearn.solvers.sweeps.micro_problem import FLOAT32_RCOND, MICRO_SOLVERS
from ttlearn.solvers.sweeps.newton import NewtonSettings, newton_bytes
from ttlearn.solvers.sweeps.ranks import MOST_RANK, Samples, fit_adaptive_outputs
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.data_tensor import root_mean_squares
from ttlearn.tensor.starts import STARTS, bond_ranks, constant_start, starting_cores, widened

PAPER_SWEEPS = 5
ADAPTIVE_VALIDATION = 0.1  # the share that rank="auto" holds out, unless another is given
NEWTON_RCOND = 0.05  # the part that rcond plays, in the choice of rows that a Newton step can bear


class ARRModel(SweptModel, WeightedModel):
    """One tensor train for each output, fitted by least squares or by Newton steps."""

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
        fit_intercept: bool | str = "auto",
        loss: str | Loss = "squared",
        ridge: float | str = "auto",
        warm_start: bool = False,
    ) -> None:
        self.basis = basis
        self.rank: Any = rank
        self.sweeps = sweeps
        self.rcond = rcond
        self.init = init
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.micro_solver = micro_solver
        self.precision = precision
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.memory_limit = memory_limit
        self.checkpoint_dir = checkpoint_dir
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.ridge = ridge
        self.warm_start = warm_start

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        monitor: Monitor | None = None,
    ) -> Self:
        """Fit to samples X of shape (m, d). A weight of 2 counts as the sample given twice.

        ``monitor(step, model)`` gets a usable model after each sweep of all outputs, and stops the
        fit by returning True.
        """
        for name in released_as_auto(self.loss):
            if self._means_auto(name) and not is_auto(getattr(self, name)):
                warnings.warn(
                    f"Beside loss={self.loss!r}, {name}={getattr(self, name)!r} means 'auto', as "
                    f"it did in earlier releases. Write {name}='auto', or loss='squared_hinge' to "
                    "have it taken as it stands.",
                    stacklevel=2,
                )
        return self._fit(X, y, sample_weight, monitor)

    def _means_auto(self, name: str) -> bool:
        value = getattr(self, name)
        meanings = "auto", released_as_auto(self.loss).get(name)
        return isinstance(value, str | int | np.integer) and value in meanings

    @property
    def _is_least_squares(self) -> bool:
        return as_loss(self.loss).is_least_squares

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        if as_loss(changes.get("loss", self.loss)).is_least_squares:
            return super()._default_basis(changes)
        return Centred()

    def _check_settings(self) -> None:
        super()._check_settings()
        for name in ("rank", "sweeps"):
            if not is_auto(getattr(self, name)):
                check_count(name, getattr(self, name))
        if not is_auto(self.fit_intercept):
            check_flag("fit_intercept", self.fit_intercept)
        check_number("rcond", self.rcond, below=1)
        check_choice("micro_solver", self.micro_solver, MICRO_SOLVERS)
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        if isinstance(self.init, str) or not np.iterable(self.init):
            check_choice("init (unless cores or trains)", self.init, ("auto", *STARTS))
        if self.n_jobs is not None:
            check_count("n_jobs", abs(self.n_jobs) if isinstance(self.n_jobs, int) else self.n_jobs)
        if self.precision == "float32" and self.rcond < FLOAT32_RCOND:
            raise ValueError(
                f"float32 cannot resolve rcond={self.rcond:g}. Use precision='float64', or an "
                f"rcond of at least {FLOAT32_RCOND:g}."
            )
        if not is_auto(self.ridge):
            check_number("ridge (unless 'auto')", self.ridge, zero=False)
        if self._is_least_squares and not is_auto(self.ridge):
            raise ValueError(
                "ridge is for loss='hinge' and every other loss but the squared one, which has "
                "rcond instead."
            )
        if not self._is_least_squares and is_auto(self.rank):
            raise ValueError(f"loss={self.loss!r} needs a number for its rank.")

    def _forget_unless_continuing(self) -> None:
        if not self._continues():
            for name in ("ridge_", "trial_ridge_", "noise_"):
                self.__dict__.pop(name, None)
        super()._forget_unless_continuing()

    def _resolve_basis(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Kernel:
        basis = self._given_basis()
        if self._is_least_squares or not is_automatic_centred(basis):
            return super()._resolve_basis(X, Y, weights)
        return choose_basis(basis, X, Y, weights, is_classifier(self))

    def _probe(self) -> Self:
        probe = super()._probe()
        probe.checkpoint_dir = None
        return probe

    def _solve(
        self,
        X: np.ndarray,
        Y: np.ndarray,
        weights: np.ndarray | None,
        monitor: Monitor | None = None,
    ) -> Check | None:
        if is_auto(self.rank):
            return self._solve_adaptively(X, Y, weights, monitor)
        if self._is_least_squares:
            X, Y, weights = self._without_wild_rows(X, Y, weights, self.rcond)
            self._solve_least_squares(X, Y, weights, monitor)
        else:
            X, Y, weights = self._without_wild_rows(X, Y, weights, NEWTON_RCOND)
            self._solve_by_newton(Stream(X), Y, weights, (X, Y), monitor)
        return None

    def _solve_adaptively(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, monitor: Monitor | None
    ) -> Check:
        basis = self._tensor_basis()
        sizes = basis.mode_sizes(X)
        needed = sweep_bytes(len(X), sizes, MOST_RANK + 2, 8, 1) + 24 * len(X) * sum(sizes)
        needed *= Y.shape[1] if monitor else 1  # watched outputs are all under way at once
        require_memory(needed, memory_budget(self.memory_limit), "ARR", "Use fewer samples.")
        if len(X) == 1:
            raise ValueError("rank='auto' holds samples out, and 1 sample is too few. Give a rank.")
        share = self.validation_fraction or ADAPTIVE_VALIDATION
        held = held_out_rows(len(X), share, self._random_state(seeded=True))
        roots = np.ones(len(X)) if weights is None else np.sqrt(weights / weights.mean())
        seen, held_out = (
            _samples_of_each(list(basis.local_vectors(X[k])), Y[k] - self.intercept_, roots[k])
            for k in (~held, held)
        )
        starts = self._given_trains(sizes, Y.shape[1])
        self._keep(fit_adaptive_outputs(seen, held_out, starts, self._watcher(monitor)))
        return Y[held], self._evaluate(X[held]) + self.intercept_, "held-out samples"

    def _least_squares_dtype(self, samples: int) -> np.dtype:
        if self.precision != "auto":
            return np.dtype(self.precision)
        safe = self.basis_.unit_diagonal and self.rcond >= FLOAT32_RCOND
        return np.dtype(np.float32 if safe and samples >= FLOAT32_SAMPLES else np.float64)

    def _warn_of_lost_entries(self, X: np.ndarray) -> None:
        """Warn if ``rcond`` would drop entries of a mode merely because they are small.

        The sweeps are the paper's, so it acts on the features as they are.
        """
        if self.basis_.unit_diagonal:
            return
        for mode, vectors in enumerate(
            self._tensor_basis().local_vectors(X[:: len(X) // 2000 + 1])
        ):
            sizes = root_mean_squares(vectors.T)[vectors.any(axis=1)]
            if len(sizes) and sizes.min() < self.rcond * sizes.max():
                warnings.warn(
                    f"The entries of mode {mode} differ in size by a factor of "
                    f"{sizes.max() / sizes.min():.0e}, so rcond={self.rcond:g} drops the smaller "
                    "ones whatever their worth. Bring the variables near [-1, 1], or lower rcond.",
                    LinAlgWarning,
                    stacklevel=6,
                )
                return

    def _require_memory(self, needed: int) -> None:
        remedy = "Lower the rank, or use fewer samples."
        require_memory(needed, memory_budget(self.memory_limit), "ARR", remedy)

    def _solve_least_squares(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, monitor: Monitor | None
    ) -> None:
        basis = self._tensor_basis()
        rng = self._random_state()
        dtype = self._least_squares_dtype(len(X))
        sizes = basis.mode_sizes(X)
        rank = max(bond_ranks(sizes, self.rank))
        needed = sweep_bytes(len(X), sizes, rank, dtype.itemsize, self.rcond)
        self._require_memory(needed + len(X) * sum(sizes) * dtype.itemsize)
        budget = memory_budget(self.memory_limit)
        trains = self._given_trains(sizes, Y.shape[1])

        self._warn_of_lost_entries(X)
        Y = Y - self.intercept_
        weights = None if weights is None else weights / weights.mean()
        validations: list[Validation | None] = [None] * Y.shape[1]
        if self.validation_fraction:
            held = held_out_rows(len(X), self.validation_fraction, rng)
            held_weights = None if weights is None else weights[held]
            modes, targets = weigh_samples(basis.local_vectors(X[held]), Y[held], held_weights)
            held_vectors = list(modes)
            validations = [Validation(held_vectors, column) for column in targets.T]
            X = X[~held]
            Y = Y[~held]
            weights = None if weights is None else weights[~held]

        vectors = padded_vectors(basis, Stream(X), sizes, dtype)
        if weights is not None:
            roots = np.sqrt(weights)
            vectors[0][:, : len(X)] *= roots
            Y = Y * roots[:, None]
        start = self._start(trains, [mode[:, : len(X)] for mode in vectors], rng)
        sweeps = PAPER_SWEEPS if is_auto(self.sweeps) else self.sweeps
        settings = Settings(sweeps, float(self.rcond), self.micro_solver, self.patience)
        self._sweep(vectors, Y, start, [settings] * Y.shape[1], validations, budget, monitor)

    def _newton_targets(self, Y: np.ndarray) -> np.ndarray:
        """Return the targets that the loss gets: a column for each train to fit."""
        return Y

    def _newton_settings(
        self, targets: np.ndarray, weights: np.ndarray, trial: tuple[np.ndarray, np.ndarray]
    ) -> list[NewtonSettings]:
        """Return each column's loss, ridge and sweeps. ``trial`` has some samples and their Y."""
        raise NotImplementedError

    def _solve_by_newton(
        self,
        stream: Stream,
        Y: np.ndarray,
        weights: np.ndarray | None,
        trial: tuple[np.ndarray, np.ndarray],
        monitor: Monitor | None,
    ) -> None:
        """Fit the stream, whose rows have the targets Y."""
        basis = self._tensor_basis()
        rng = self._random_state(seeded=True)
        seed = int(rng.randint(2**31 - 1))
        precision = self.precision
        if is_auto(precision) and not is_classifier(self):
            precision = "float64"  # a wild target would leave float32 no digits for the others
        dtype = newton.stack_dtype(basis, len(stream), precision)
        sizes = basis.mode_sizes(trial[0])
        rank = max(bond_ranks(sizes, self.rank))
        self._require_memory(newton_bytes(len(stream), sizes, rank, dtype.itemsize))
        budget = memory_budget(self.memory_limit)
        trains = self._given_trains(sizes, Y.shape[1])

        targets = self._newton_targets(Y)
        weights = np.ones(len(Y)) if weights is None else weights.copy()
        validations: list[Validation | None] = [None] * targets.shape[1]
        if self.validation_fraction:
            held = np.flatnonzero(held_out_rows(len(Y), self.validation_fraction, rng))
            modes = list(basis.local_vectors(stream.samples(held, np.zeros_like(held))))
            validations = [Validation(modes, column, weights[held]) for column in targets[held].T]
            weights[held] = 0  # which also leaves out their copies in the stream
        if not weights.any():
            raise ValueError("validation_fraction leaves no sample with a weight. Lower it.")
        targets = np.tile(targets, (stream.copies, 1))
        settings = self._newton_settings(targets, np.tile(weights, stream.copies), trial)
        methods = [replace(each, seed=seed, patience=self.patience) for each in settings]

        vectors = padded_vectors(basis, stream, sizes, dtype)
        start = self._start(trains, [mode[:, : len(Y)] for mode in vectors], rng)
        if trains:  # two classes have one train between them
            start = start[-targets.shape[1] :]
        self._sweep(vectors, targets, start, methods, validations, budget, monitor)

    def _start(
        self,
        trains: list[TensorTrain] | None,
        vectors: Sequence[np.ndarray],
        rng: np.random.RandomState,
    ) -> Sequence[np.ndarray] | Sequence[Fit]:
        """Return the cores that all outputs start from, or a fit for each to go on with."""
        if trains is None:
            if not self._means_auto("init"):
                return starting_cores(self.init, vectors, self.rank, rng)
            if self._is_least_squares:
                return starting_cores("ones", vectors, self.rank, rng)
            return constant_start([len(mode) for mode in vectors], self.rank, rng)
        if isinstance(self.init, str):  # otherwise it has set the ranks
            if (fitted := max(max(train.ranks) for train in trains)) > self.rank:
                raise ValueError(
                    f"The fitted trains have rank {fitted}, and a warm start cannot lower it to "
                    f"{self.rank}. Use ttlearn.compress(model, {self.rank}, X, y)."
                )
            trains = [widened(train, vectors, self.rank, rng) for train in trains]
        return [
            Fit(train, [], [], earlier_sweeps=self._earlier_sweeps(k))
            for k, train in enumerate(trains)
        ]

    def _sweep(
        self,
        vectors: Sequence[np.ndarray],
        targets: np.ndarray,
        start: Sequence[np.ndarray] | Sequence[Fit],
        methods: Sequence[Method],
        validations: Sequence[Validation | None],
        budget: int,
        monitor: Monitor | None,
    ) -> None:
        folder = None if self.checkpoint_dir is None else Path(self.checkpoint_dir).expanduser()
        watcher = self._watcher(monitor)
        fits = fit_outputs(
            vectors, targets, start, methods, validations, self.n_jobs, budget, folder, watcher
        )
        self._keep(fits)


def _samples_of_each(vectors: list[np.ndarray], Y: np.ndarray, roots: np.ndarray) -> list[Samples]:
    return [Samples(vectors, target, roots) for target in Y.T]
