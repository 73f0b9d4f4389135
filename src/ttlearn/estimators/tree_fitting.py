"""How a tensor tree is fitted and evaluated, whether it classifies or not."""

import copy
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis import Basis, Kernel, Standardised
from ttlearn.estimators.base import CHECKED_SAMPLES, DESCRIBED_ROWS, Check
from ttlearn.estimators.iterative import (
    IterativeModel,
    Monitor,
    check_monitor,
    is_auto,
    is_resolved_from,
)
from ttlearn.estimators.sample_shapes import check_shape, guess_shape, is_same_shape
from ttlearn.estimators.sanity import LEAST_SAMPLES
from ttlearn.runtime.checks import (
    DataWarning,
    PoorFitWarning,
    check_count,
    check_flag,
    check_number,
)
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.sampling import held_out_rows, some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.trees import recipe
from ttlearn.solvers.trees.descent import Descent, Settings, State
from ttlearn.solvers.trees.objective import Objective
from ttlearn.solvers.trees.packing import Packing
from ttlearn.solvers.trees.samples import SLICE_VALUES, Samples, entry_table
from ttlearn.solvers.trees.training import (
    RETREAT,
    Progress,
    Training,
    one_cycle,
    open_ended,
    running_mean,
)
from ttlearn.tensor import TensorTrain, TensorTree

MOST_CACHED_BYTES = 500_000_000  # of the entries of samples that lie in a file
PARTIAL_FIT_SAMPLES = 60_000  # the number that partial_fit chooses its settings for
WARNED_EXCESS = 3  # over the size of the root from which on training damps a sample
AUTOMATIC = "epochs", "batch_size", "learning_rate", "weight_decay", "dropout"


class TreeModel(IterativeModel):
    """A model whose coefficient tensor is ``tree_``."""

    _tensor_attribute = "tree_"
    _is_partial = False  # inside partial_fit
    _latest: State | None = None  # where the next partial_fit goes on; tree_ is a mean of such
    tree_: TensorTree
    basis_: Standardised
    shape_: tuple[int, ...] | None
    steps_: int

    def __init__(
        self,
        rank: int | Sequence[int] = 16,
        epochs: int | str = "auto",
        shape: Sequence[int] | None = None,
        random_state: int | np.random.RandomState | None = None,
        basis: Basis | None = None,
        loss: Any = "squared",
        batch_size: int | str = "auto",
        learning_rate: float | str = "auto",
        weight_decay: float | str = "auto",
        dropout: float | str = "auto",
        shift: int = 0,
        flip: bool = False,
        validation_fraction: float = 0.0,
        patience: int | None = None,
        warm_start: bool = False,
        memory_limit: int | str | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.rank = rank
        self.epochs = epochs
        self.shape = shape
        self.random_state = random_state
        self.basis = basis
        self.loss = loss
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.dropout = dropout
        self.shift = shift
        self.flip = flip
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.warm_start = warm_start
        self.memory_limit = memory_limit
        self.checkpoint_dir = checkpoint_dir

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
        check_monitor(monitor)
        self._check_settings()
        self._forget_unless_continuing()
        self.__dict__.pop("_latest", None)
        X = self._as_rows(X, is_new=not self._continues())
        if _is_large(X):
            X = Stream(X)
        if not isinstance(X, Stream):
            return self._fit(X, y, sample_weight, monitor)
        Y, weights, described = self._prepare_stream(X, y, sample_weight)
        # Values far outside those of so many rows are clipped, and so worth a warning.
        self.input_range_ = np.array([described[0].min(axis=0), described[0].max(axis=0)])
        check = self._solve(X, Y, weights, monitor)
        self._judge(*(check or self._check_fit(*described)))
        return self

    def _partial_fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        self._is_partial = True
        try:
            is_new = not self._continues()
            samples, Y, weights = self._prepare(self._as_rows(X, is_new), y, sample_weight)
            if is_new and len(samples) < LEAST_SAMPLES:
                warnings.warn(
                    f"The first call of partial_fit fixes the scaling, and has only {len(samples)} "
                    "samples. Give it a few hundred that are like the rest.",
                    DataWarning,
                    stacklevel=3,
                )
            self._solve(samples, Y, weights)
        finally:
            del self._is_partial
        return self

    def _continues(self) -> bool:
        return super()._continues() or (self._is_partial and self.__sklearn_is_fitted__())

    def _check_settings(self) -> None:
        super()._check_settings()
        is_list = np.iterable(self.rank) and not isinstance(self.rank, str)
        for rank in self.rank if is_list else [self.rank]:  # type: ignore[union-attr]
            check_count("rank", rank)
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

    def _as_rows(self, X: Any, is_new: bool = False) -> Any:
        """Return a stack of pictures as rows. A new fit takes its shape, and others check it."""
        if isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) > 1:
            X = np.asarray(X)
        stacked = None
        if isinstance(X, Stream):
            stacked = X.sample_shape
        elif not hasattr(X, "columns") and getattr(X, "ndim", 2) > 2:
            X = np.asanyarray(X)
            stacked = X.shape[1:]
            X = X.reshape(len(X), math.prod(stacked))
        if is_new:
            given = self.shape or getattr(self.basis, "shape", None) or stacked
            self.shape_ = None if given is None else tuple(map(int, given))
            if self.shape_:
                check_shape(self.shape_)
        for shape in (stacked, self.shape):
            if shape and self.shape_ and not is_same_shape(shape, self.shape_):
                raise ValueError(
                    f"The samples have shape {tuple(shape)}, where {self.shape_} is expected. "
                    "Transpose or resize them."
                )
        return X

    def _counted_rows(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Merge the repeats among few rows, and sort them.

        A weight of 2 then counts exactly as a sample given twice, the order does not matter, and no
        held-out row has a twin in training.
        """
        X, Y, weights = super()._counted_rows(X, Y, weights)
        if len(X) > DESCRIBED_ROWS or self._is_partial:
            return X, Y, weights
        rows = np.hstack([X, Y])
        keys = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        return X[firsts], Y[firsts], np.bincount(places, weights).astype(float)

    def _default_basis(self, changes: Mapping[str, Any]) -> Kernel:
        return Standardised()

    def _given_basis(self) -> Standardised:
        is_wrapped = isinstance(self.basis, Standardised)
        return copy.copy(self.basis) if is_wrapped else Standardised(self.basis)  # type: ignore[arg-type, return-value]

    def _has_same_basis(self) -> bool:
        given = self._given_basis().set_params(shape=None)
        return is_resolved_from(self.basis_, given)

    def _resolve_basis(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Kernel:
        X = X[some_rows(len(X), DESCRIBED_ROWS)] if len(X) > DESCRIBED_ROWS else X
        self.shape_ = self.shape_ or guess_shape(X)
        basis = self._given_basis().set_params(shape=self.shape_)
        if self._is_moved and basis.shared is None:
            basis.shared = True
        resolved = basis.resolve(X)
        if resolved.degree is None and resolved.basis is None and not resolved.is_shared_:
            resolved.degree = recipe.TABLE_DEGREE
        return resolved

    @property
    def _is_moved(self) -> bool:
        return bool(self.shift or self.flip)

    def _check_moves(self) -> None:
        if not self._is_moved:
            return
        if self.shape_ is None:
            raise ValueError(
                "shift and flip need the samples' shape, and these rows do not look like square "
                "pictures. Give shape=(height, width[, channels]), or (length,) for a signal."
            )
        if not self.basis_.is_shared_:
            raise ValueError(
                "shift and flip need a basis that treats all pixels alike. Use the default basis, "
                "or give a stream from ttlearn.images.augmented."
            )
        if self.shift >= min([side for side in self.basis_.grid_ if side > 1], default=math.inf):
            raise ValueError(
                f"shift={self.shift} moves samples of shape {self.shape_} out of view."
            )

    def _objective(self) -> Objective:
        raise NotImplementedError

    def _fingerprint(self, Y: np.ndarray) -> Any:
        """Return what tells this loss from another in a checkpoint's name."""
        objective = self._objective()
        targets = objective.targets(Y[:CHECKED_SAMPLES])
        outputs = np.random.default_rng(0).normal(size=targets.shape)
        return objective.value(outputs, targets)

    def _settings(self, samples: Samples, seed: int) -> Settings:
        # Merged rows still count as often as they were given.
        count = max(len(samples), min(round(samples.total_weight), DESCRIBED_ROWS))
        count = PARTIAL_FIT_SAMPLES if self._is_partial else count
        if self.basis_.is_shared_:
            found = recipe.picture_settings(count, self._is_moved)
        else:
            found = recipe.table_settings(count)
        found["epochs"] = recipe.equal_epochs(found, count, len(samples))
        found |= {name: value for name in AUTOMATIC if not is_auto(value := getattr(self, name))}
        return Settings(
            epochs=1 if self._is_partial else int(found["epochs"]),
            batch=int(found["batch_size"]),
            rate=float(found["learning_rate"]),
            decay=float(found["weight_decay"]),
            dropout=float(found["dropout"]),
            shift=int(self.shift),
            flip=bool(self.flip),
            patience=self.patience,
            seed=seed,
        )

    def _starting_tree(
        self, Y: np.ndarray, weights: np.ndarray, seed: int, budget: int
    ) -> TensorTree:
        grid = self.basis_.grid_
        ranks = recipe.level_ranks(self.rank, grid, Y.shape[1])
        sizes = self.basis_.mode_sizes(Y)
        if self._continues():
            if sorted(set(ranks)) != sorted(set(self.tree_.ranks[:-1])):
                raise ValueError(
                    f"The tree has other ranks than rank={self.rank!r} gives, and cannot change "
                    "them. Keep the rank, or start afresh."
                )
            return self.tree_
        needed = recipe.bytes_needed(grid, sizes, [*ranks, Y.shape[1]])
        require_memory(needed, budget, "The tree", "Lower the rank, or pool the pictures.")
        objective = self._objective()
        rows = some_rows(len(Y), 10 * DESCRIBED_ROWS)
        outputs = objective.start(Y[rows], weights[rows] + np.finfo(float).tiny)
        scales = getattr(objective, "scales", np.ones(Y.shape[1]))
        return recipe.starting_tree(
            grid, sizes, ranks, outputs, scales, np.random.default_rng(seed)
        )

    def _solve(
        self, X: Any, Y: np.ndarray, weights: np.ndarray | None, monitor: Monitor | None = None
    ) -> Check | None:
        self._check_moves()
        stream = X if isinstance(X, Stream) else Stream(X)
        budget = memory_budget(self.memory_limit)
        # A fit must find its checkpoint again, so it needs a seed.
        rng = self._random_state(seeded=self.checkpoint_dir is not None)
        seed = int(rng.randint(2**31 - 1))
        start = self._starting_tree(
            Y, np.ones(len(Y)) if weights is None else weights, seed, budget
        )
        is_in_file = isinstance(stream.X, np.memmap)
        cache_bytes = min(budget // 3, MOST_CACHED_BYTES) if is_in_file else budget // 3
        samples = Samples(self.basis_, stream, Y, weights, cache_bytes)
        validation = None
        if self.validation_fraction and not self._is_partial:
            held = held_out_rows(len(samples.rows), self.validation_fraction, rng)
            validation = samples.subset(held, 1)
            samples = samples.subset(~held, samples.copies)
        self._train(start, samples, validation, self._settings(samples, seed), monitor)
        if validation is None or len(validation) < LEAST_SAMPLES:
            return None
        rows = validation.rows[some_rows(len(validation), 4 * CHECKED_SAMPLES)]
        outputs = self._evaluate(stream.samples(rows, 0 * rows)) + self.intercept_
        return Y[rows], outputs, "held-out samples"

    def _train(
        self,
        start: TensorTree,
        samples: Samples,
        validation: Samples | None,
        settings: Settings,
        monitor: Monitor | None,
    ) -> None:
        packing = Packing(start)
        descent = Descent(packing, self._objective(), settings, self.basis_.grid_)
        parameters = packing.pack(start)
        state = State.at_rest(parameters)
        continues = self._continues()
        earlier_steps = self.steps_ if continues else 0
        schedule = one_cycle(settings.epochs * descent.steps_in(samples))
        if self._is_partial:
            schedule = open_ended(earlier_steps)
            state = self._latest or state
        earlier_epochs = len(self.losses_[0]) if continues else 0
        training = Training(descent, samples, validation, schedule, earlier_epochs)
        file = None
        if self.checkpoint_dir is not None and not self._is_partial:
            file = training.checkpoint(
                Path(self.checkpoint_dir), state, self._fingerprint(samples.Y)
            )
        show = self._watcher(monitor)
        watcher = show and (lambda epoch, progress: show(epoch, (training, progress)))
        progress = training.run(state, watcher, file)
        if self._is_partial:
            self._latest = progress.state
            mean = running_mean(parameters, progress.best, descent.steps_in(samples), earlier_steps)
            progress = replace(progress, best=mean)
        self._keep((training, progress))
        if progress.retreats and not is_auto(self.learning_rate):
            warnings.warn(
                f"The fit diverged at learning_rate={settings.rate:g}, and went on at "
                f"{self.settings_['learning_rate']:.2g}. Start from that rate, or from 'auto'.",
                PoorFitWarning,
                stacklevel=5,
            )

    def _keep(self, fits: tuple[Training, Progress]) -> None:
        training, progress = fits
        settings = training.descent.settings
        continues = self._continues()
        for name in ("losses", "validation_losses"):
            earlier = getattr(self, f"{name}_")[0] if continues else []
            setattr(self, f"{name}_", [[*earlier, *getattr(progress, name)]])
        steps = len(progress.losses) * training.descent.steps_in(training.samples)
        self.steps_ = steps + (self.steps_ if continues else 0)
        rate = settings.rate * RETREAT**progress.retreats
        values = settings.epochs, settings.batch, rate, settings.decay, settings.dropout
        self.settings_ = dict(zip(AUTOMATIC, values, strict=True))
        self.root_limit_ = progress.root_limit
        self.tree_ = training.descent.packing.unpack(progress.best)

    def _probe(self) -> Self:
        probe = super()._probe()
        probe.checkpoint_dir = None
        return probe

    def _outputs_and_roots(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the tree's outputs, and the size of each sample's root vector."""
        packing = Packing(self.tree_)
        parameters = packing.pack(self.tree_)
        works = packing.works(len(X))
        step = max(1, SLICE_VALUES // packing.width)
        outputs = np.empty((len(X), len(self.tree_.scales)))
        root_sizes = np.empty(len(X))
        for top in range(0, len(X), step):
            span = slice(top, top + step)
            table = entry_table(self.basis_, X[span])
            rows = np.arange(len(table))
            outputs[span], root_sizes[span] = packing.evaluate(parameters, table, rows, works)
        return outputs * self.tree_.scales, root_sizes

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        return self._outputs_and_roots(X)[0]

    def _outputs(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        outputs, root_sizes = self._outputs_and_roots(self._checked_samples(self._as_rows(X)))
        is_usual = root_sizes <= WARNED_EXCESS * self.root_limit_
        if not is_usual.all():
            warnings.warn(
                f"{np.count_nonzero(~is_usual):,} of {len(is_usual):,} samples, the first being "
                f"number {is_usual.argmin() + 1}, are so unlike the training samples that the "
                "tree's products explode. Their predictions mean little. Check their units.",
                PoorFitWarning,
                stacklevel=3,
            )
        return outputs + self.intercept_

    def coefficient_trains(self) -> list[TensorTrain]:
        """Refuse, as the coefficient tensor is ``tree_``."""
        raise ValueError(
            f"A {type(self).__name__} has no tensor trains, and so no equations or entropies. Its "
            "coefficient tensor is tree_, and ttlearn.explain gives its Shapley values."
        )


def _is_large(X: Any) -> bool:
    """Tell whether X is an array of numbers that is better read a slice at a time than copied."""
    is_matrix = type(X) in (np.ndarray, np.memmap) and X.ndim == 2 and X.dtype.kind in "biuf"
    return is_matrix and len(X) > DESCRIBED_ROWS
