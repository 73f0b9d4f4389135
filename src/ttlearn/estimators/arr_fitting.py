"""What ARR's classifier and regressor share: from checked data to one train for each output."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.base import is_classifier

from ttlearn.basis import Basis, Centred, Kernel, Trigonometric
from ttlearn.estimators import fitting, iterative, newton, swept
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.problem import Evidence, Monitor, Problem, Rows
from ttlearn.estimators.sanity import evidence_of
from ttlearn.estimators.swept import FLOAT32_SAMPLES, padded_vectors
from ttlearn.fitted.trains import Trains
from ttlearn.kernels import integer_dots
from ttlearn.losses import Loss, as_loss
from ttlearn.runtime.checks import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    is_auto,
    warn,
)
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.splits import held_out_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.least_squares import weigh_samples
from ttlearn.solvers.selection.rows import is_wide, trial_rows
from ttlearn.solvers.selection.trial import Trial, basis_trial_rows, choose_basis, run_trial
from ttlearn.solvers.sweeps.arr import Method, Settings, sweep_bytes
from ttlearn.solvers.sweeps.arr_outputs import fit_outputs
from ttlearn.solvers.sweeps.micro_problem import FLOAT32_RCOND, MICRO_SOLVERS
from ttlearn.solvers.sweeps.newton import NewtonSettings, newton_bytes
from ttlearn.solvers.sweeps.ranks import MOST_RANK, Samples, fit_adaptive_outputs
from ttlearn.solvers.sweeps.rounds import Fit, Validation
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.data_tensor import root_mean_squares
from ttlearn.tensor.starts import STARTS, bond_ranks, constant_start, starting_cores, widened

PAPER_SWEEPS = 5
PAPER_RCOND = 1e-2
ADAPTIVE_VALIDATION = 0.1  # the share that rank="auto" holds out, unless another is given
NEWTON_RCOND = 0.05  # the part that rcond plays, in the choice of rows that a Newton step can bear


@dataclass(eq=False, repr=False)
class ARR(Estimator):
    """One tensor train for each output, fitted by least squares or by Newton steps."""

    basis: Basis | None = None
    rank: Any = 10
    sweeps: Any = "auto"
    rcond: float = PAPER_RCOND
    init: Any = "auto"
    n_jobs: int | None = None
    random_state: int | np.random.RandomState | None = None
    micro_solver: str = "truncate"
    precision: str = "auto"
    validation_fraction: float = 0.0
    patience: int = 2
    memory_limit: int | str | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None
    fit_intercept: bool | str = "auto"
    _: KW_ONLY
    loss: str | Loss = "auto"
    ridge: float | str = "auto"
    warm_start: bool = False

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
        return fitting.fit(self, X, y, sample_weight, monitor)

    @property
    def trains_(self) -> list[TensorTrain]:
        return self.tensor_.trains

    @property
    def _is_least_squares(self) -> bool:
        return self._is_the_papers({})

    def _is_the_papers(self, changes: Mapping[str, Any]) -> bool:
        """Tell whether, after these changes, the sweeps are the paper's and not Newton steps."""
        given = vars(self) | dict(changes)
        if not is_auto(given["loss"]):
            return as_loss(given["loss"]).is_least_squares
        if not is_auto(given["ridge"]):
            return False
        if swept.are_trains(given["init"]):  # they are of the method that their basis is of
            has_own_basis = given["basis"] is not None and not isinstance(given["basis"], Centred)
        else:
            has_own_basis = given["basis"] is not None or not is_auto(given["init"])
        has_own_solver = (given["rcond"], given["micro_solver"]) != (PAPER_RCOND, "truncate")
        centres_labels = is_classifier(self) and given["fit_intercept"]
        return bool(has_own_basis or has_own_solver or centres_labels or is_auto(given["rank"]))

    @property
    def _loss(self) -> Loss:
        if not is_auto(self.loss):
            return as_loss(self.loss)
        return as_loss("hinge" if is_classifier(self) and not self._is_least_squares else "squared")

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        return Trigonometric() if self._is_the_papers(changes) else Centred()

    def _check_settings(self) -> None:
        iterative.check_iteration(self)
        check_count("patience", self.patience)
        self._check_loss()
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

    @abstractmethod
    def _check_loss(self) -> None:
        """Refuse a loss that does not suit the task."""

    @abstractmethod
    def _describe_targets(self, rows: Rows) -> None:
        """Fix what a new fit takes from its targets, such as the intercept."""

    @abstractmethod
    def _newton_settings(
        self, problem: Problem, targets: np.ndarray, weights: np.ndarray
    ) -> list[NewtonSettings]:
        """Return the loss, the ridge and the sweeps for each column of the targets."""

    def _set_up(self, problem: Problem) -> Problem:
        if problem.continues:
            return problem
        rows = problem.rows
        self.trial_ridge_: float | None = None  # until a loss needs it
        self._describe_targets(rows)
        given = self._given_basis()
        if self._is_least_squares or not swept.is_automatic_centred(given):
            return replace(problem, basis=swept.swept_basis(given, rows))
        counted = trial_rows(rows.X, rows.Y, rows.weights)
        basis, trial = choose_basis(given, rows.X, rows.weights, counted, is_classifier(self))
        self._adopt(rows, trial)
        return replace(problem, basis=basis)

    def _adopt(self, rows: Rows, trial: Trial | None) -> None:
        """Keep a trial's ridge and noise. Labels with many features have a rule of their own."""
        if trial and not (is_classifier(self) and is_wide(rows.X)):
            self.trial_ridge_ = trial.ridge
            self.noise_ = trial.noise

    def _trial_ridge(self, problem: Problem) -> float:
        """Return the ridge of a small kernel model, which a continued fit keeps."""
        rows = problem.rows
        if self.trial_ridge_ is None:
            counted = trial_rows(rows.X, rows.Y, rows.weights)
            if is_classifier(self) and is_wide(rows.X):
                self.trial_ridge_ = newton.ridge_for_labels(problem.basis, counted)
            else:
                few = basis_trial_rows(counted)
                self._adopt(rows, run_trial(problem.basis, few, is_classifier(self)))
        return float(self.trial_ridge_ or 0)

    def _solve(self, problem: Problem) -> Evidence | None:
        if is_auto(self.rank):
            return self._solve_adaptively(problem)
        if not problem.streamed:
            rcond = self.rcond if self._is_least_squares else NEWTON_RCOND
            problem = replace(problem, rows=swept.without_wild_rows(problem, rcond))
        if self._is_least_squares:
            self._solve_least_squares(problem)
        else:
            self._solve_by_newton(problem)
        return None

    def _solve_adaptively(self, problem: Problem) -> Evidence:
        rows = problem.rows
        sizes = problem.basis.mode_sizes(rows.X)
        needed = sweep_bytes(len(rows), sizes, MOST_RANK + 2, 8, 1) + 24 * len(rows) * sum(sizes)
        needed *= rows.Y.shape[1] if problem.monitor else 1  # watched outputs are all under way
        require_memory(needed, memory_budget(self.memory_limit), "ARR", "Use fewer samples.")
        if len(rows) == 1:
            raise ValueError("rank='auto' holds samples out, and 1 sample is too few. Give a rank.")
        share = self.validation_fraction or ADAPTIVE_VALIDATION
        held = held_out_rows(rows.X, rows.Y, share, iterative.generator(self, seeded=True))
        roots = np.sqrt(rows.weights_or_ones / rows.weights_or_ones.mean())

        def of_each_output(chosen: np.ndarray) -> list[Samples]:
            vectors = list(problem.basis.local_vectors(rows.X[chosen]))
            targets = rows.Y[chosen] - self.intercept_
            return [Samples(vectors, target, roots[chosen]) for target in targets.T]

        starts = swept.given_trains(self, problem)
        watcher = iterative.watcher(self, problem)
        fits = fit_adaptive_outputs(of_each_output(~held), of_each_output(held), starts, watcher)
        self._keep(problem, fits)
        return evidence_of(self, rows[held])

    def _least_squares_dtype(self, basis: Basis, samples: int) -> np.dtype:
        if self.precision != "auto":
            return np.dtype(self.precision)
        safe = basis.unit_diagonal and self.rcond >= FLOAT32_RCOND
        return np.dtype(np.float32 if safe and samples >= FLOAT32_SAMPLES else np.float64)

    def _warn_of_lost_entries(self, basis: Basis, X: np.ndarray) -> None:
        """Warn if ``rcond`` would drop entries of a mode merely because they are small.

        The sweeps are the paper's, so it acts on the features as they are.
        """
        if basis.unit_diagonal:
            return
        for mode, vectors in enumerate(basis.local_vectors(X[:: len(X) // 2000 + 1])):
            sizes = root_mean_squares(vectors.T)[vectors.any(axis=1)]
            if len(sizes) and sizes.min() < self.rcond * sizes.max():
                warn(
                    f"The entries of mode {mode} differ in size by a factor of "
                    f"{sizes.max() / sizes.min():.0e}, so rcond={self.rcond:g} drops the smaller "
                    "ones whatever their worth. Bring the variables near [-1, 1], or lower rcond.",
                    LinAlgWarning,
                )
                return

    def _budget_for(self, needed: int) -> int:
        budget = memory_budget(self.memory_limit)
        require_memory(needed, budget, "ARR", "Lower the rank, or use fewer samples.")
        return budget

    def _solve_least_squares(self, problem: Problem) -> None:
        basis = problem.basis
        rows = problem.rows
        rng = iterative.generator(self)
        dtype = self._least_squares_dtype(basis, len(rows))
        sizes = basis.mode_sizes(rows.X)
        rank = max(bond_ranks(sizes, self.rank))
        needed = sweep_bytes(len(rows), sizes, rank, dtype.itemsize, self.rcond)
        budget = self._budget_for(needed + len(rows) * sum(sizes) * dtype.itemsize)

        self._warn_of_lost_entries(basis, rows.X)
        weights = None if rows.weights is None else rows.weights / rows.weights.mean()
        rows = Rows(rows.X, rows.Y - self.intercept_, weights)
        validations: list[Validation | None] = [None] * rows.Y.shape[1]
        if self.validation_fraction:
            is_held = held_out_rows(rows.X, rows.Y, self.validation_fraction, rng)
            held = rows[is_held]
            modes, targets = weigh_samples(basis.local_vectors(held.X), held.Y, held.weights)
            held_vectors = list(modes)
            validations = [Validation(held_vectors, column) for column in targets.T]
            rows = rows[~is_held]

        vectors = padded_vectors(basis, Stream(rows.X), sizes, dtype)
        Y = rows.Y
        if rows.weights is not None:
            roots = np.sqrt(rows.weights)
            vectors[0][:, : len(rows)] *= roots
            Y = Y * roots[:, None]
        start = self._start(problem, [mode[:, : len(rows)] for mode in vectors], rng, Y.shape[1])
        sweeps = PAPER_SWEEPS if is_auto(self.sweeps) else self.sweeps
        integers = is_auto(self.precision) and integer_dots.ARE_FASTER
        settings = Settings(sweeps, float(self.rcond), self.micro_solver, self.patience, integers)
        self._sweep(problem, vectors, Y, start, [settings] * Y.shape[1], validations, budget)

    def _solve_by_newton(self, problem: Problem) -> None:
        basis = problem.basis
        rows = problem.whole
        stream = rows.X
        rng = iterative.generator(self, seeded=True)
        seed = int(rng.randint(2**31 - 1))
        precision = self.precision
        if is_auto(precision) and not is_classifier(self):
            precision = "float64"  # a wild target would leave float32 no digits for the others
        dtype = newton.stack_dtype(basis, len(stream), precision)
        sizes = basis.mode_sizes(problem.rows.X)
        rank = max(bond_ranks(sizes, self.rank))
        budget = self._budget_for(newton_bytes(len(stream), sizes, rank, dtype.itemsize))

        targets = newton.signs_of_labels(rows.Y) if is_classifier(self) else rows.Y
        weights = rows.weights_or_ones.copy()
        validations: list[Validation | None] = [None] * targets.shape[1]
        if self.validation_fraction:
            held = np.flatnonzero(held_out_rows(stream.X, rows.Y, self.validation_fraction, rng))
            modes = list(basis.local_vectors(stream.samples(held, np.zeros_like(held))))
            validations = [Validation(modes, column, weights[held]) for column in targets[held].T]
            weights[held] = 0  # which also leaves out their copies in the stream
        if not weights.any():
            raise ValueError("validation_fraction leaves no sample with a weight. Lower it.")
        targets = np.tile(targets, (stream.copies, 1))
        settings = self._newton_settings(problem, targets, np.tile(weights, stream.copies))
        methods = [replace(each, seed=seed, patience=self.patience) for each in settings]

        vectors = padded_vectors(basis, stream, sizes, dtype)
        start = self._start(problem, [mode[:, : len(rows)] for mode in vectors], rng, len(methods))
        self._sweep(problem, vectors, targets, start, methods, validations, budget)

    def _start(
        self,
        problem: Problem,
        vectors: Sequence[np.ndarray],
        rng: np.random.RandomState,
        count: int,
    ) -> list[Fit]:
        """Return the fit that each of ``count`` trains goes on from."""
        trains = swept.given_trains(self, problem)
        if trains is None:
            if not is_auto(self.init):
                cores = starting_cores(self.init, vectors, self.rank, rng)
            elif self._is_least_squares:
                cores = starting_cores("ones", vectors, self.rank, rng)
            else:
                cores = constant_start([len(mode) for mode in vectors], self.rank, rng)
            return [Fit(TensorTrain(cores))] * count
        if isinstance(self.init, str):  # otherwise it has set the ranks
            if (fitted := max(max(train.ranks) for train in trains)) > self.rank:
                raise ValueError(
                    f"The fitted trains have rank {fitted}, and a warm start cannot lower it to "
                    f"{self.rank}. Use ttlearn.compress(model, {self.rank}, X, y)."
                )
            trains = [widened(train, vectors, self.rank, rng) for train in trains]
        fits = [
            Fit(train, earlier_rounds=iterative.earlier_rounds(self, problem, output))
            for output, train in enumerate(trains)
        ]
        return fits[-count:]  # two classes may have one train between them

    def _sweep(
        self,
        problem: Problem,
        vectors: Sequence[np.ndarray],
        targets: np.ndarray,
        start: list[Fit],
        methods: Sequence[Method],
        validations: Sequence[Validation | None],
        budget: int,
    ) -> None:
        folder = None if self.checkpoint_dir is None else Path(self.checkpoint_dir).expanduser()
        watcher = iterative.watcher(self, problem)
        fits = fit_outputs(
            vectors, targets, start, methods, validations, self.n_jobs, budget, folder, watcher
        )
        self._keep(problem, fits)

    def _keep(self, problem: Problem, fits: Sequence[Any]) -> None:
        if len(fits) < problem.rows.Y.shape[1]:  # the first of two classes has minus the train
            fits = [replace(fits[0], train=-fits[0].train), fits[0]]
        iterative.keep_losses(self, problem, fits)
        self.tensor_ = Trains(problem.basis, [fit.train for fit in fits])
