"""The method of Stoudenmire and Schwab (arXiv 1605.05775), which the paper compares with."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.basis import Basis
from ttlearn.estimators.base import Classifier
from ttlearn.estimators.iterative import Monitor
from ttlearn.estimators.swept import SweptModel, are_trains
from ttlearn.runtime.checks import check_choice, check_count, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.sampling import held_out_rows
from ttlearn.solvers.sweeps.dmrg import OPTIMIZERS, Settings, fit_labelled_train
from ttlearn.solvers.sweeps.history import Fit, Validation
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.labelled import join_labels, split_labels
from ttlearn.tensor.starts import bond_ranks


class DMRGClassifier(SweptModel, Classifier):
    """A classifier with one tensor train for all classes, improved two cores at a time.

    This is the method of Stoudenmire and Schwab. The train has an extra index for the label, which
    moves with the sweep. At each bond it joins two cores, takes a few descent steps on the squared
    error, and splits them again by an SVD.

    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")``.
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
        Directions with less than this share of the largest variance learn slowly. Between 1e-6
        and the default, rounding in float32 can make a sweep raise the loss. Below 1e-6 the fit
        uses float64.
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

    def __init__(
        self,
        basis: Basis | None = None,
        rank: int = 20,
        sweeps: int = 2,
        steps: int = 3,
        optimizer: str = "cg",
        cutoff: float = 1e-6,
        damping: float = 1e-4,
        memory_limit: int | str | None = None,
        warm_start: bool = False,
        init: str | Sequence[TensorTrain] = "auto",
        validation_fraction: float = 0.0,
        patience: int = 2,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.basis = basis
        self.rank = rank
        self.sweeps = sweeps
        self.steps = steps
        self.optimizer = optimizer
        self.cutoff = cutoff
        self.damping = damping
        self.memory_limit = memory_limit
        self.warm_start = warm_start
        self.init = init
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, monitor: Monitor | None = None) -> Self:
        """Fit to samples X of shape (m, d) and their labels y.

        ``monitor(step, model)`` gets a usable model after each sweep, and stops the fit by
        returning True.
        """
        return self._fit(X, y, None, monitor)

    def _check_settings(self) -> None:
        super()._check_settings()
        for name in ("rank", "sweeps", "steps"):
            check_count(name, getattr(self, name))
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_number("cutoff", self.cutoff, below=1)
        check_number("damping", self.damping, zero=False)
        if not are_trains(self.init):
            check_choice("init (unless the trains_ of a DMRGClassifier)", self.init, ("auto",))

    def _solve(
        self,
        X: np.ndarray,
        Y: np.ndarray,
        weights: np.ndarray | None,
        monitor: Monitor | None = None,
    ) -> None:
        basis = self._tensor_basis()
        dtype = np.dtype(np.float32 if basis.unit_diagonal and self.damping >= 1e-6 else np.float64)
        sizes = basis.mode_sizes(X)
        side = max(sizes) * min(self.rank, Y.shape[1] * max(bond_ranks(sizes, self.rank)))
        per_sample = len(sizes) * side // max(sizes) + sum(sizes) + 5 * side
        needed = len(X) * per_sample * dtype.itemsize + 80 * Y.shape[1] * side**2
        remedy = "Lower the rank, or use fewer samples."
        require_memory(needed, memory_budget(self.memory_limit), "DMRG", remedy)

        start = None
        if trains := self._given_trains(sizes, Y.shape[1]):
            start = Fit(join_labels(trains), [], [], earlier_sweeps=self._earlier_sweeps(0))
        X, Y, _ = self._without_wild_rows(X, Y, None, rcond=np.sqrt(self.damping))
        validation = None
        if self.validation_fraction:
            held = held_out_rows(len(X), self.validation_fraction, self._random_state())
            validation = Validation(list(basis.local_vectors(X[held])), Y[held])
            X = X[~held]
            Y = Y[~held]
        vectors = [np.ascontiguousarray(mode.T, dtype) for mode in basis.local_vectors(X)]
        settings = Settings(
            *(self.rank, self.sweeps, self.steps, self.optimizer, self.cutoff, self.damping),
            self.patience,
        )
        watcher = self._watcher(monitor)
        fit = fit_labelled_train(vectors, Y.astype(dtype), settings, start, validation, watcher)
        self._keep([fit])

    def _keep(self, fits: Sequence[Any]) -> None:
        super()._keep(fits)
        assert self.input_range_ is not None
        modes = len(self._tensor_basis().mode_sizes(self.input_range_))
        self.trains_ = split_labels(fits[0].train, len(self.classes_), modes)
        self.ranks_ = self.trains_[0].ranks
