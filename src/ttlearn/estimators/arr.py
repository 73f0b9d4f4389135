"""Alternating ridge regression (Algorithm 2 of the paper)."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.utils import check_random_state

from ttlearn.basis import Basis, Centred, Kernel
from ttlearn.estimators import hinge
from ttlearn.estimators.base import (
    CHECKED_SAMPLES,
    Check,
    Classifier,
    Regressor,
    SweptModel,
    WeightedModel,
)
from ttlearn.estimators.local_vectors import FLOAT32_SAMPLES, padded_vectors
from ttlearn.estimators.sanity import warn_if_poor
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.runtime.checks import check_choice, check_count, check_flag, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import held_out_rows, some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.least_squares import weigh_samples
from ttlearn.solvers.sweeps.arr import (
    FLOAT32_RCOND,
    MICRO_SOLVERS,
    Settings,
    Validation,
    sweep_bytes,
)
from ttlearn.solvers.sweeps.arr_outputs import fit_outputs
from ttlearn.solvers.sweeps.hinge import HingeSettings
from ttlearn.solvers.sweeps.ranks import MOST_RANK, Samples, fit_adaptive
from ttlearn.solvers.sweeps.starts import STARTS, bond_ranks, starting_cores
from ttlearn.tensor.data_tensor import root_mean_squares

DEFAULT_SWEEPS = 5
ADAPTIVE_VALIDATION = 0.1  # the share that rank="auto" holds out, unless another is given

_PARAMETERS = """
    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")``.
    rank : int or "auto", default=10
        The largest TT rank of each output's coefficient tensor. "auto" grows and cuts each bond
        until the error on ``validation_fraction`` (by default a tenth) stops falling. It has its
        own start, sweeps and thresholds.
    sweeps : int, default=5
        The number of passes to the last core and back.
    rcond : float, default=0.01
        Each core's least-squares problem drops singular values under this share of the largest.
    init : {"ones", "identity", "random", "data"} or list of arrays, default="ones"
        The starting tensor. "ones" is the authors' as they wrote it, and "identity" is theirs as
        it comes out on long trains. "random" is noise around the mean sample, and "data" takes the
        data's leading directions. Cores of shape (r, n, r') may be given, and then set the ranks.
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
        trigonometric and ``rcond`` is at least 3e-3. Sums and solves are always in float64.
    validation_fraction : float, default=0
        The share of the samples that is held out. If it is not 0, each output keeps its best sweep.
    patience : int, default=2
        With a validation split, the sweeps stop after this many without an improvement.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available. Fewer outputs are fitted at once if need be.
    checkpoint_dir : str or Path, optional
        A folder for finished outputs, so that an interrupted fit of the same problem resumes.
    fit_intercept : bool, default=False
        Whether to fit the targets less their mean, which is kept as ``intercept_``."""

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
        The same on the held-out samples, if there are any."""


class _ARR(SweptModel, WeightedModel):
    """What the classifier and the regressor share: one tensor train for each output."""

    def __init__(
        self,
        basis: Basis | None = None,
        rank: int | str = 10,
        sweeps: int = DEFAULT_SWEEPS,
        rcond: float = 1e-2,
        init: str | Sequence[np.ndarray] = "ones",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        micro_solver: str = "truncate",
        precision: str = "auto",
        validation_fraction: float = 0.0,
        patience: int = 2,
        memory_limit: int | str | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.basis = basis
        self.rank = rank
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

    def _check_settings(self) -> None:
        if self.rank != "auto":
            check_count("rank", self.rank)
        for name in ("sweeps", "patience"):
            check_count(name, getattr(self, name))
        check_flag("fit_intercept", self.fit_intercept)
        check_number("rcond", self.rcond, below=1)
        check_number("validation_fraction", self.validation_fraction, below=1)
        check_choice("micro_solver", self.micro_solver, MICRO_SOLVERS)
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        if isinstance(self.init, str) or not np.iterable(self.init):
            check_choice("init (unless a list of cores)", self.init, STARTS)
        if self.n_jobs is not None:
            check_count("n_jobs", abs(self.n_jobs) if isinstance(self.n_jobs, int) else self.n_jobs)
        if self.precision == "float32" and self.rcond < FLOAT32_RCOND:
            raise ValueError(
                f"float32 cannot resolve rcond={self.rcond:g}. Use precision='float64', or an "
                f"rcond of at least {FLOAT32_RCOND:g}."
            )

    def _dtype(self, samples: int) -> np.dtype:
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
                    stacklevel=5,
                )
                return

    def _probe(self) -> Self:
        probe = super()._probe()
        probe.checkpoint_dir = None
        probe.random_state = copy.deepcopy(self.random_state) or 0
        return probe

    def _solve_adaptively(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check:
        basis = self._tensor_basis()
        rng = check_random_state(self.random_state or 0)
        sizes = basis.mode_sizes(X)
        needed = sweep_bytes(len(X), sizes, MOST_RANK + 2, 8, 1) + 24 * len(X) * sum(sizes)
        require_memory(needed, memory_budget(self.memory_limit), "ARR", "Use fewer samples.")
        if len(X) == 1:
            raise ValueError("rank='auto' holds samples out, and 1 sample is too few. Give a rank.")
        held = held_out_rows(len(X), self.validation_fraction or ADAPTIVE_VALIDATION, rng)
        roots = np.ones(len(X)) if weights is None else np.sqrt(weights / weights.mean())
        parts = [(list(basis.local_vectors(X[rows])), rows) for rows in (~held, held)]
        fits = []
        with one_blas_thread(), progress_bar("ARR", Y.shape[1]) as bar:
            for target in (Y - self.intercept_).T:
                fits.append(fit_adaptive(*(Samples(v, target[k], roots[k]) for v, k in parts)))
                bar.update()
        self._keep(fits)
        return Y[held], self._evaluate(X[held]) + self.intercept_, "held-out samples"

    def _keep(self, fits: Sequence[Any]) -> None:
        self.losses_ = [fit.losses for fit in fits]
        self.validation_losses_ = [fit.validation_losses for fit in fits]
        self.trains_ = [fit.train for fit in fits]

    def _solve(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check | None:
        if isinstance(self.rank, str):
            return self._solve_adaptively(X, Y, weights)
        basis = self._tensor_basis()
        rng = check_random_state(self.random_state)
        dtype = self._dtype(len(X))
        budget = memory_budget(self.memory_limit)
        sizes = basis.mode_sizes(X)
        rank = max(bond_ranks(sizes, self.rank))
        needed = sweep_bytes(len(X), sizes, rank, dtype.itemsize, self.rcond)
        needed += len(X) * sum(sizes) * dtype.itemsize
        require_memory(needed, budget, "ARR", "Lower the rank, or use fewer samples.")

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
        start = starting_cores(self.init, [mode[:, : len(X)] for mode in vectors], self.rank, rng)
        settings = Settings(self.sweeps, float(self.rcond), self.micro_solver, self.patience)
        self._keep(
            fit_outputs(vectors, Y, start, settings, validations, self.n_jobs, budget, self._folder)
        )
        return None

    @property
    def _folder(self) -> Path | None:
        return None if self.checkpoint_dir is None else Path(self.checkpoint_dir).expanduser()


class ARRClassifier(_ARR, Classifier):
    __doc__ = f"""Alternating ridge regression for classification, the paper's Algorithm 2.

    Each class has a coefficient tensor of low rank in the tensor-train format. A sweep improves one
    core at a time while the others stay fixed. The time is linear in the number of samples, and the
    model keeps none of them.
{_PARAMETERS}{CLASS_WEIGHT_DOC}
    loss : {{"squared", "hinge"}}, default="squared"
        "squared" is the paper's. "hinge" is the squared hinge loss with targets of +1 and -1,
        which is faster and more accurate on images. Its default basis is ``Centred``. With the
        defaults of ``init`` and ``sweeps`` it takes a start of its own, and stops once the
        objective stalls. ``rcond`` and ``micro_solver`` have no effect on it. Its stacks are
        float32 only with ``Centred`` and from 2,000 samples on, even if ``precision`` asks for
        float32. X may be a stream from ``ttlearn.images.augmented``.
    ridge : float or "auto", default="auto"
        Under the hinge loss, the factor on each train's squared norm. "auto" takes it from how
        noisy the labels are.{_ATTRIBUTES}
    ridge_ : float
        Under the hinge loss, the ridge that was used.
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> ARRClassifier(rank=5, sweeps=2).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.85
    True
    """

    def __init__(
        self,
        basis: Basis | None = None,
        rank: int | str = 10,
        sweeps: int = DEFAULT_SWEEPS,
        rcond: float = 1e-2,
        init: str | Sequence[np.ndarray] = "ones",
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
        loss: str = "squared",
        ridge: float | str = "auto",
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
        )
        self.class_weight = class_weight
        self.loss = loss
        self.ridge = ridge

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        is_hinge = changes.get("loss", self.loss) == "hinge"
        return Centred() if is_hinge else super()._default_basis(changes)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("loss", self.loss, ("squared", "hinge"))
        if not (isinstance(self.ridge, str) and self.ridge == "auto"):
            check_number("ridge (unless 'auto')", self.ridge, zero=False)
            if self.loss != "hinge":
                raise ValueError("ridge is for loss='hinge'. The squared loss has rcond instead.")
        if self.loss == "hinge" and (self.rank == "auto" or self.fit_intercept):
            raise ValueError("loss='hinge' needs a number for its rank, and takes no intercept.")

    def _fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        if not isinstance(X, Stream):
            return super()._fit(X, y, sample_weight)
        self._check_settings()
        if self.loss != "hinge":
            raise ValueError("Only loss='hinge' takes a stream. Use it, or ttlearn.images.augment.")
        Y, weights, (samples, targets, _) = self._prepare_stream(X, y, sample_weight)
        self._solve_hinge(X, Y, weights, samples, targets)
        rows = some_rows(len(samples), CHECKED_SAMPLES)
        found = hinge.as_one_hot(self._evaluate(samples[rows]))
        warn_if_poor(self, targets[rows], found, "its own training samples")
        return self

    def _solve(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check | None:
        if self.loss != "hinge":
            return super()._solve(X, Y, weights)
        self._solve_hinge(Stream(X), Y, weights, X, Y)
        return None

    def _solve_hinge(
        self,
        stream: Stream,
        Y: np.ndarray,
        weights: np.ndarray | None,
        trial_samples: np.ndarray,
        trial_targets: np.ndarray,
    ) -> None:
        """Fit the stream, whose rows have the targets Y. The ridge is chosen on the trial."""
        basis = self._tensor_basis()
        rng = check_random_state(0 if self.random_state is None else self.random_state)
        if isinstance(self.ridge, str):
            self.ridge_ = hinge.automatic_ridge(trial_samples, trial_targets)
        else:
            self.ridge_ = float(self.ridge)
        seed = int(rng.randint(2**31 - 1))
        stops_early = self.sweeps == DEFAULT_SWEEPS
        settings = HingeSettings(self.sweeps, self.ridge_, seed, self.patience, stops_early)
        dtype = hinge.stack_dtype(basis, len(stream), self.precision)
        sizes = basis.mode_sizes(trial_samples)
        rank = max(bond_ranks(sizes, int(self.rank)))
        needed = settings.bytes_needed(len(stream), sizes, rank, dtype.itemsize)
        budget = memory_budget(self.memory_limit)
        require_memory(needed, budget, "ARR", "Lower the rank, or use fewer samples.")

        targets = hinge.signed_targets(Y, weights)
        targets, validations = hinge.hold_out(basis, stream, targets, self.validation_fraction, rng)
        vectors = padded_vectors(basis, stream, sizes, dtype)
        start = hinge.start(self.init, [mode[:, : len(Y)] for mode in vectors], rank, rng)
        targets = np.tile(targets, (stream.copies, 1))
        fits = fit_outputs(
            vectors, targets, start, settings, validations, self.n_jobs, budget, self._folder
        )
        self._keep(hinge.fit_of_each_class(fits, Y.shape[1]))

    def _check_fit(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check:
        true, found, where = super()._check_fit(X, Y, weights)
        return true, hinge.as_one_hot(found) if self.loss == "hinge" else found, where


class ARRRegressor(_ARR, Regressor):
    __doc__ = f"""Alternating ridge regression, with one output or many.

    Each output has a coefficient tensor of low rank in the tensor-train format. A sweep improves
    one core at a time by regularised least squares, while the others stay fixed. The time is linear
    in the number of samples, and the model keeps none of them.
{_PARAMETERS}{_ATTRIBUTES}

    Examples
    --------
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> ARRRegressor(Polynomial(2), "auto").fit(X, 2 * X[:, 0] * X[:, 1]).equations()
    ['f0 = 2 x0 x1']
    """
