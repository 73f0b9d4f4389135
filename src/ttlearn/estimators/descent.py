"""The one descent of trees and convolutional networks, whether they classify or not."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.basis import Kernel, Standardised
from ttlearn.estimators import fitting, iterative
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.fitting import DESCRIBED_ROWS
from ttlearn.estimators.problem import Evidence, Monitor, Problem, Rows
from ttlearn.estimators.sample_shapes import as_rows, check_same_shape, check_shape, guess_shape
from ttlearn.estimators.sanity import CHECKED_SAMPLES, LEAST_SAMPLES, evidence_of
from ttlearn.fitted.base import FittedTensor
from ttlearn.runtime.checks import (
    DataWarning,
    PoorFitWarning,
    check_count,
    check_flag,
    check_number,
    is_auto,
    warn,
)
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import held_out_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.descent import recipe
from ttlearn.solvers.descent.epoch import Descent, Settings, State
from ttlearn.solvers.descent.objective import Objective
from ttlearn.solvers.descent.samples import Samples
from ttlearn.solvers.descent.training import (
    RETREAT,
    Progress,
    Schedule,
    Training,
    open_ended,
    running_mean,
)

MOST_CACHED_BYTES = 500_000_000  # of the entries of samples that lie in a file
PARTIAL_FIT_SAMPLES = 60_000  # the number that partial_fit chooses its settings for
TOO_LARGE = "Lower the rank, or pool the pictures."
AUTOMATIC = "epochs", "batch_size", "learning_rate", "weight_decay", "dropout"

SHARED_PARAMETERS = """
    shift : int, default=0
        Each time that a sample is used, it is moved by up to this many pixels along each axis.
    flip : bool, default=False
        Whether it is also mirrored from left to right, half of the time.
    validation_fraction : float, default=0
        The share of the samples that is held out. If it is not 0, the best epoch is kept.
    patience : int, optional
        With a validation split, the fit stops after this many epochs without an improvement. By
        default it goes on, since most is gained as the rate falls.
    warm_start : bool, default=False
        Whether a second ``fit`` takes a new cycle of epochs from the fitted model. It keeps the
        basis, the ranks and the classes.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". Samples that do
        not fit are standardised again in each epoch.
    checkpoint_dir : str or Path, optional
        A folder for the progress, so that an interrupted fit of the same problem resumes."""


class Descended(Estimator):
    """A model that is fitted by minibatch gradient descent, on standardised samples."""

    epochs: int | str
    shape: Sequence[int] | None
    random_state: Any
    loss: Any
    learning_rate: float | str
    batch_size: int | str
    weight_decay: float | str
    dropout: float | str
    shift: int
    flip: bool
    validation_fraction: float
    patience: int | None
    checkpoint_dir: Any
    _cycle: ClassVar[Callable[[int], Schedule]]
    _most_refit_features: ClassVar[float] = iterative.MOST_REFIT_FEATURES

    # The optimiser's state for the next partial_fit. The model is a mean of such. It is not stored.
    _latest = None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        monitor: Monitor | None = None,
    ) -> Self:
        """Fit to samples X, as rows or as an array of pictures, and their labels or targets y.

        X may be memory-mapped, or a stream from ``ttlearn.images.augmented``. ``monitor(step,
        model)`` gets a usable model after each epoch, and stops the fit by returning True.
        """
        self.__dict__.pop("_latest", None)
        return fitting.fit(self, X, y, sample_weight, monitor)

    def _partial_fit(
        self, X: Any, y: ArrayLike, sample_weight: Any, classes: np.ndarray | None = None
    ) -> Self:
        problem = fitting.prepare(self, X, y, sample_weight, is_partial=True, classes=classes)
        if not problem.continues and (count := len(problem.rows)) < LEAST_SAMPLES:
            warn(
                f"The first call of partial_fit fixes the scaling, and has only {count} samples. "
                "Give it a few hundred that are like the rest.",
                DataWarning,
            )
        self._solve(problem)
        return self

    @abstractmethod
    def _check_network(self) -> None:
        """Refuse settings of the network's own."""

    @abstractmethod
    def _check_size(self, features: int) -> None:
        """Refuse samples that are plainly too large, before any long work."""

    @abstractmethod
    def _recipe(self, problem: Problem, count: int) -> dict[str, float]:
        """Return what "auto" stands for, with so many samples."""

    @abstractmethod
    def _start(self, problem: Problem, seed: int, budget: int) -> tuple[Any, np.ndarray]:
        """Return the packing of the network, and the parameters to start from."""

    @abstractmethod
    def _tensor(self, basis: Standardised, network: Any, root_limit: float) -> FittedTensor:
        """Return the fitted tensor of an unpacked network."""

    def _constant_start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """Return the best constant outputs, and the outputs' scales."""
        Y = problem.whole.Y
        objective = self._objective()
        rows = some_rows(len(Y), 10 * DESCRIBED_ROWS)
        weights = problem.whole.weights_or_ones[rows] + np.finfo(float).tiny
        return objective.start(Y[rows], weights), getattr(objective, "scales", np.ones(Y.shape[1]))

    @abstractmethod
    def _check_loss(self) -> None:
        """Refuse a loss that does not suit the task."""

    @abstractmethod
    def _describe_targets(self, problem: Problem) -> None:
        """Fix what a new fit takes from its targets, or check them against that."""

    @abstractmethod
    def _objective(self) -> Objective:
        """Return the loss as the descent takes it."""

    def _check_settings(self) -> None:
        iterative.check_iteration(self)
        self._check_loss()
        self._check_network()
        for name in ("epochs", "batch_size"):
            if not is_auto(getattr(self, name)):
                check_count(f"{name} (unless 'auto')", getattr(self, name))
        if not is_auto(self.learning_rate):
            check_number("learning_rate (unless 'auto')", self.learning_rate, zero=False)
        if not is_auto(self.weight_decay):
            check_number("weight_decay (unless 'auto')", self.weight_decay)
        if not is_auto(self.dropout):
            check_number("dropout (unless 'auto')", self.dropout, below=1)
        check_count("shift", self.shift, least=0)
        check_flag("flip", self.flip)
        if self.patience is not None:
            check_count("patience", self.patience)
        if self.shape is not None:
            check_shape(self.shape)
        memory_budget(self.memory_limit)

    def _training_input(self, X: Any, is_new: bool) -> Any:
        """Return an array of numbers as a stream, which reads it a slice at a time."""
        if is_new:
            shapes = self.shape, getattr(self.basis, "shape", None), as_rows(X)[1]
            given = next((shape for shape in shapes if shape is not None), None)
            self.shape_ = None if given is None else tuple(map(int, given))
            if self.shape_:
                check_shape(self.shape_)
        X = self._as_rows(X)
        is_matrix = type(X) in (np.ndarray, np.memmap) and X.ndim == 2 and X.size
        return Stream(X) if is_matrix and X.dtype.kind in "biuf" else X

    @property
    def _takes_streams(self) -> bool:
        return True

    def _as_rows(self, X: Any) -> Any:
        X, stacked = as_rows(X)
        for shape in (stacked, self.shape):
            check_same_shape(shape, self.shape_)
        return X

    def _has_pictures(self, X: np.ndarray) -> bool:
        return len(self.shape_ or ()) > 1

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        return Standardised()

    def _given_basis(self) -> Standardised:
        if isinstance(self.basis, Standardised):
            return copy.copy(self.basis).set_params(shape=self.shape_)
        return Standardised(self.basis, shape=self.shape_)

    def _set_up(self, problem: Problem) -> Problem:
        is_whole = not (problem.streamed or problem.is_partial or self.validation_fraction)
        if is_whole and len(problem.rows) <= DESCRIBED_ROWS:
            problem = replace(problem, rows=_merged(problem.rows))
        self._describe_targets(problem)
        if not problem.continues:
            problem = replace(problem, basis=self._resolved_basis(problem))
        self._check_moves(problem.basis)
        return problem

    def _resolved_basis(self, problem: Problem) -> Standardised:
        X = problem.rows.X[some_rows(len(problem.rows), DESCRIBED_ROWS)]
        self._check_size(X.shape[1])
        self.shape_ = self.shape_ or guess_shape(X)
        basis = self._given_basis()
        if self._is_moved and basis.shared is None:
            basis.shared = True
        resolved = basis.resolve(X)
        stream = problem.whole.X
        if not resolved.is_shared_ and type(stream) is Stream and len(stream) > len(X):
            # A rare flag may be constant in these rows, and would then have no unit.
            columns = (stream.X[:, k] for k in np.flatnonzero(np.ptp(X, axis=0) == 0))
            if rare := [
                end(column)
                for column in columns
                if np.ptp(column * 1.0) > 0
                for end in (np.argmin, np.argmax)
            ]:
                resolved = basis.resolve(np.vstack([X, stream.X[np.unique(rare)]]))
        return resolved

    @property
    def _is_moved(self) -> bool:
        return bool(self.shift or self.flip)

    def _check_moves(self, basis: Standardised) -> None:
        if not self._is_moved:
            return
        if self.shape_ is None:
            raise ValueError(
                "shift and flip need the samples' shape, and these rows do not look like square "
                "pictures. Give shape=(height, width[, channels]), or (length,) for a signal."
            )
        if not basis.is_shared_:
            raise ValueError(
                "shift and flip need a basis that treats all pixels alike. Use the default basis, "
                "or give a stream from ttlearn.images.augmented."
            )
        if self.shift >= min([side for side in basis.grid_ if side > 1], default=math.inf):
            raise ValueError(
                f"shift={self.shift} moves samples of shape {self.shape_} out of view."
            )

    def _fingerprint(self, Y: np.ndarray) -> Any:
        """Return what tells this loss from another in a checkpoint's name."""
        objective = self._objective()
        targets = objective.targets(Y[:CHECKED_SAMPLES])
        outputs = np.random.default_rng(0).normal(size=targets.shape)
        return objective.value(outputs, targets)

    def _settings(self, problem: Problem, samples: Samples, seed: int) -> Settings:
        # Merged rows still count as often as they were given.
        count = max(len(samples), min(round(samples.total_weight), DESCRIBED_ROWS))
        count = PARTIAL_FIT_SAMPLES if problem.is_partial else count
        found = self._recipe(problem, count)
        found["epochs"] = recipe.equal_epochs(found, count, len(samples))
        found |= {name: value for name in AUTOMATIC if not is_auto(value := getattr(self, name))}
        return Settings(
            epochs=1 if problem.is_partial else int(found["epochs"]),
            batch=int(found["batch_size"]),
            rate=float(found["learning_rate"]),
            decay=float(found["weight_decay"]),
            dropout=float(found["dropout"]),
            shift=int(self.shift),
            flip=bool(self.flip),
            patience=self.patience,
            seed=seed,
        )

    def _solve(self, problem: Problem) -> Evidence | None:
        whole = problem.whole
        stream = whole.X
        budget = memory_budget(self.memory_limit)
        # A fit must find its checkpoint again, so it needs a seed.
        rng = iterative.generator(self, seeded=self.checkpoint_dir is not None)
        seed = int(rng.randint(2**31 - 1))
        start = self._start(problem, seed, budget)
        is_in_file = isinstance(stream.X, np.memmap)
        cache_bytes = min(budget // 3, MOST_CACHED_BYTES) if is_in_file else budget // 3
        samples = Samples(problem.basis, stream, whole.Y, whole.weights, cache_bytes)
        validation = None
        if self.validation_fraction and not problem.is_partial:
            held = held_out_rows(stream.X, whole.Y, self.validation_fraction, rng)[samples.rows]
            if held.all() or not held.any():
                raise ValueError("validation_fraction leaves one side without weight. Change it.")
            validation = samples.subset(held, 1)
            samples = samples.subset(~held, samples.copies)
        self._train(problem, start, samples, validation, self._settings(problem, samples, seed))
        if validation is None or len(validation) < LEAST_SAMPLES:
            return None
        rows = validation.rows[some_rows(len(validation), 4 * CHECKED_SAMPLES)]
        return evidence_of(self, Rows(stream.samples(rows, 0 * rows), whole.Y[rows], None))

    def _train(
        self,
        problem: Problem,
        start: tuple[Any, np.ndarray],
        samples: Samples,
        validation: Samples | None,
        settings: Settings,
    ) -> None:
        packing, parameters = start
        descent = Descent(packing, self._objective(), settings, problem.basis.grid_)
        state = State.at_rest(parameters)
        earlier_steps = self.steps_ if problem.continues else 0
        schedule = type(self)._cycle(settings.epochs * descent.steps_in(samples))
        if problem.is_partial:
            schedule = open_ended(earlier_steps)
            state = self._latest or state
        earlier_epochs = iterative.earlier_rounds(self, problem)
        training = Training(descent, samples, validation, schedule, earlier_epochs)
        file = None
        if self.checkpoint_dir is not None and not problem.is_partial:
            folder = Path(self.checkpoint_dir)
            file = training.checkpoint(folder, state, self._fingerprint(samples.Y))
        progress = training.run(state, iterative.watcher(self, problem, training), file)
        if problem.is_partial:
            self._latest = progress.state
            mean = running_mean(parameters, progress.best, descent.steps_in(samples), earlier_steps)
            progress = replace(progress, best=mean)
        self._keep(problem, training, progress)
        if progress.retreats and not is_auto(self.learning_rate):
            warn(
                f"The fit diverged at learning_rate={settings.rate:g}, and went on at "
                f"{self.settings_['learning_rate']:.2g}. Start from that rate, or from 'auto'.",
                PoorFitWarning,
            )

    def _keep(self, problem: Problem, training: Training, progress: Progress) -> None:
        settings = training.descent.settings
        iterative.keep_losses(self, problem, [progress])
        steps = len(progress.losses) * training.descent.steps_in(training.samples)
        self.steps_: int = steps + (self.steps_ if problem.continues else 0)
        rate = settings.rate * RETREAT**progress.retreats
        values = settings.epochs, settings.batch, rate, settings.decay, settings.dropout
        self.settings_ = dict(zip(AUTOMATIC, values, strict=True))
        network = training.descent.packing.unpack(progress.best)
        self.tensor_ = self._tensor(problem.basis, network, progress.root_limit)


def _merged(rows: Rows) -> Rows:
    """Merge the repeats among the rows, and sort them.

    A weight of 2 then counts exactly as a sample given twice, and the order does not matter.
    """
    cells = np.hstack([rows.X, rows.Y])
    keys = cells.view(np.dtype((np.void, cells.strides[0]))).ravel()
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return replace(rows[firsts], weights=np.bincount(places, rows.weights).astype(float))
