"""The method of Stoudenmire and Schwab (arXiv 1605.05775), which the paper compares with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.basis import Basis, Centred
from ttlearn.estimators import fitting, iterative, swept
from ttlearn.estimators.base import Classifier
from ttlearn.estimators.problem import Evidence, Monitor, Problem
from ttlearn.estimators.sanity import warn_if_poor
from ttlearn.fitted.trains import Trains
from ttlearn.runtime.checks import check_choice, check_count, check_number, is_auto
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.splits import held_out_rows
from ttlearn.solvers.selection.kernel_search import robust_trigonometric
from ttlearn.solvers.selection.rows import trial_rows
from ttlearn.solvers.selection.trial import choose_basis
from ttlearn.solvers.sweeps.dmrg import OPTIMIZERS, Settings, fit_labelled_train
from ttlearn.solvers.sweeps.rounds import Fit, Validation
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.labelled import join_labels, split_labels
from ttlearn.tensor.starts import bond_ranks


@dataclass(eq=False, repr=False)
class DMRGClassifier(Classifier):
    """A classifier with one tensor train for all classes, improved two cores at a time.

    This is the method of Stoudenmire and Schwab. The train has an extra index for the label, which
    moves with the sweep. At each bond it joins two cores, takes a few descent steps on the squared
    error, and splits them again by an SVD.

    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric`` for pixels, and else ``Centred``.
    rank : int, default=20
        The largest TT rank. The SVD at each bond chooses the rank up to it.
    sweeps : int, default=2
        The number of passes to the last core and back. Each ends with the label in the middle.
    steps : int, default=3
        The number of descent steps at each bond.
    optimizer : {"cg", "gradient"}, default="cg"
        Whether the steps are conjugate gradients or steepest descent.
    cutoff : float, default=1e-6
        The relative error that an SVD may make to lower a rank.
    damping : float, default=1e-4
        Directions with less than this share of the largest variance learn slowly. Below 1e-4
        the fit uses float64, as rounding in float32 could make a sweep raise the loss.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available.
    warm_start : bool, default=False
        Whether a second ``fit`` goes on from the fitted train, on the same rows or on new ones.
    init : "auto" or list of TensorTrain, default="auto"
        "auto" starts from the data's leading directions. Another DMRG model's ``trains_`` may be
        given.
    validation_fraction : float, default=0
        The share of the samples that is held out. If it is not 0, the best sweep is kept.
    patience : int, default=2
        With a validation split, the sweeps stop after this many without an improvement.
    random_state : int or RandomState, optional
        The seed of the validation split.
    ridge : float or "auto", default="auto"
        The factor on the train's squared norm. "auto" is that of a small kernel model where the
        basis is chosen for a table, and otherwise 0.

    Attributes
    ----------
    trains_ : list of TensorTrain
        The train's slice for each class. They differ in the middle core only.
    ranks_ : tuple of int
        The ranks that the SVDs chose.
    losses_ : list of list of float
        It holds one list: the mean squared error after each sweep, before its last truncation.
    validation_losses_ : list of list of float
        The same on the held-out samples, if there are any.
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> DMRGClassifier(rank=8).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.85
    True
    """

    basis: Basis | None = None
    rank: int = 20
    sweeps: int = 2
    steps: int = 3
    optimizer: str = "cg"
    cutoff: float = 1e-6
    damping: float = 1e-4
    memory_limit: int | str | None = None
    warm_start: bool = False
    init: str | Sequence[TensorTrain] = "auto"
    validation_fraction: float = 0.0
    patience: int = 2
    random_state: int | np.random.RandomState | None = None
    ridge: float | str = "auto"

    def fit(self, X: ArrayLike, y: ArrayLike, monitor: Monitor | None = None) -> Self:
        """Fit to samples X of shape (m, d) and their labels y.

        ``monitor(step, model)`` gets a usable model after each sweep, and stops the fit by
        returning True.
        """
        return fitting.fit(self, X, y, None, monitor)

    @property
    def trains_(self) -> list[TensorTrain]:
        return self.tensor_.trains

    @property
    def ranks_(self) -> tuple[int, ...]:
        return self.trains_[0].ranks

    def _check_settings(self) -> None:
        iterative.check_iteration(self)
        for name in ("rank", "sweeps", "steps", "patience"):
            check_count(name, getattr(self, name))
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_number("cutoff", self.cutoff, below=1)
        check_number("damping", self.damping, zero=False)
        if not is_auto(self.ridge):
            check_number("ridge (unless 'auto')", self.ridge)
        if not swept.are_trains(self.init):
            check_choice("init (unless the trains_ of a DMRGClassifier)", self.init, ("auto",))

    def _set_up(self, problem: Problem) -> Problem:
        if problem.continues:
            return problem
        rows = problem.rows
        self.ridge_ = 0.0 if is_auto(self.ridge) else float(self.ridge)
        if self.basis is not None:
            return replace(problem, basis=swept.swept_basis(self.basis, rows))
        counted = trial_rows(rows.X, rows.Y, None)
        if pixels := robust_trigonometric(counted):
            return replace(problem, basis=pixels)
        basis, trial = choose_basis(Centred(), rows.X, None, counted, are_labels=True)
        if trial and is_auto(self.ridge):
            self.ridge_ = trial.ridge
        return replace(problem, basis=basis)

    def _solve(self, problem: Problem) -> None:
        basis = problem.basis
        rows = problem.rows
        dtype = np.dtype(np.float32 if basis.unit_diagonal and self.damping >= 1e-4 else np.float64)
        sizes = basis.mode_sizes(rows.X)
        side = max(sizes) * min(self.rank, len(self.classes_) * max(bond_ranks(sizes, self.rank)))
        per_sample = len(sizes) * side // max(sizes) + sum(sizes) + 5 * side
        needed = len(rows) * per_sample * dtype.itemsize + 80 * len(self.classes_) * side**2
        remedy = "Lower the rank, or use fewer samples."
        require_memory(needed, memory_budget(self.memory_limit), "DMRG", remedy)

        start = None
        if trains := swept.given_trains(self, problem):
            start = Fit(join_labels(trains), earlier_rounds=iterative.earlier_rounds(self, problem))
        rows = swept.without_wild_rows(problem, rcond=np.sqrt(self.damping))
        validation = None
        if self.validation_fraction:
            held = held_out_rows(
                rows.X, rows.Y, self.validation_fraction, iterative.generator(self)
            )
            validation = Validation(list(basis.local_vectors(rows.X[held])), rows.Y[held])
            rows = rows[~held]
        vectors = [np.ascontiguousarray(mode.T, dtype) for mode in basis.local_vectors(rows.X)]
        settings = Settings(
            *(self.rank, self.sweeps, self.steps, self.optimizer, self.cutoff, self.damping),
            self.patience,
            self.ridge_ if is_auto(self.ridge) else float(self.ridge),
        )
        targets = rows.Y.astype(dtype)
        watcher = iterative.watcher(self, problem)
        fit = fit_labelled_train(vectors, targets, settings, start, validation, watcher)
        self._keep(problem, [fit])

    def _keep(self, problem: Problem, fits: Sequence[Fit]) -> None:
        iterative.keep_losses(self, problem, fits)
        modes = len(problem.basis.mode_sizes(problem.rows.X))
        self.tensor_ = Trains(problem.basis, split_labels(fits[0].train, len(self.classes_), modes))

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        warn_if_poor(self, swept.swept_evidence(self, problem))
