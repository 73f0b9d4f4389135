"""A tensor tree that is the distribution of its samples."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import joblib
import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, DensityMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.estimators.labels import encode_labels, exact_labels, is_label_matrix
from ttlearn.estimators.problem import Monitor, asks_to_stop
from ttlearn.estimators.sample_shapes import as_rows, check_same_shape, check_shape, guess_shape
from ttlearn.estimators.typicality import Typicality, compressed_lengths
from ttlearn.runtime.checks import check_count, check_number, is_auto, is_quantity
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.picture_input import as_pixels
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import split, units_of
from ttlearn.solvers.circuit import em, passes, recipe
from ttlearn.solvers.circuit.model import encoded, layout_of
from ttlearn.solvers.circuit.quantiser import Quantiser
from ttlearn.tables.brightness import brightness_of, check_units

HELD_SHARE = 0.15
MOST_HELD_OUT = 2000
LEAST_SPLIT_ROWS = 20
PATIENCE = 4  # epochs
MOST_BINS = 255
MEASURED_VALUES = 4_000_000  # that the bins are chosen on


@dataclass(eq=False, repr=False)
class TreeDensity(OneToOneFeatureMixin, TransformerMixin, DensityMixin, BaseEstimator):
    """A non-negative tensor tree: exact likelihoods, samples, missing values and anomalies.

    It is a probabilistic circuit, fitted by minibatch expectation maximisation. NaN marks a missing
    value, in training too. As a transformer it fills those in.

    Parameters
    ----------
    rank : int or list of int, default=16
        The number of states of the lowest nodes. It doubles from level to level, to 8 times that,
        and the root has 4 times as many again. A list gives each level's, from the leaves up.
    shape : tuple of int, optional
        The shape of a sample that is given as a row, as for ``TTNClassifier``.
    random_state : int or RandomState, optional
        The seed of the start, the order and the held-out samples.
    epochs : int or "auto", default="auto"
        The most passes over the samples. The one with the best held-out likelihood is kept.
    bins : int or "auto", default="auto"
        The most ranges of values that a leaf tells apart. Inside one, all leaves share a histogram.
    contamination : float, default=0.05
        The share of usual samples that ``decision_function`` takes for outliers.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB".
    checkpoint_dir : str or Path, optional
        A folder for the progress, so that an interrupted fit of the same problem resumes.

    Attributes
    ----------
    circuit_ : Circuit
        The probabilities, with their ``ranks`` and their ``size``.
    shape_ : tuple of int or None
        The shape that the samples were read in. It is None for a table.
    classes_ : array
        The sorted labels, if it was fitted with any.
    losses_, validation_losses_ : list of list of float
        Each holds one list: the mean of -log p(x) in each epoch, and on held-out samples after it.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> density = TreeDensity(random_state=0).fit(X[::2], y[::2])
    >>> X[:, ::3] = np.nan
    >>> bool(np.mean(density.predict(X[1::2]) == y[1::2]) > 0.85)
    True
    """

    rank: int | Sequence[int] = 16
    shape: Sequence[int] | None = None
    random_state: int | np.random.RandomState | None = None
    _: KW_ONLY
    epochs: int | str = "auto"
    bins: int | str = "auto"
    contamination: float = 0.05
    memory_limit: int | str | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "circuit_" in vars(self)

    def _check_settings(self) -> None:
        is_list = np.iterable(self.rank) and not isinstance(self.rank, str)
        for rank in self.rank if is_list else [self.rank]:  # type: ignore[union-attr]
            check_count("rank", rank)
        if not is_auto(self.epochs):
            check_count("epochs (unless 'auto')", self.epochs)
        if not is_auto(self.bins):
            check_count("bins (unless 'auto')", self.bins, least=2)
            check_number("bins", self.bins, below=MOST_BINS + 1)
        check_number("contamination", self.contamination, below=1, zero=False)
        if self.shape is not None:
            check_shape(self.shape)
        memory_budget(self.memory_limit)

    def _check_state(self) -> None:
        if self.__sklearn_is_fitted__():
            sizes = len(self.circuit_.leaves), len(self.circuit_.prior)
            if sizes != (self.n_features_in_, len(getattr(self, "classes_", [0]))):
                raise ValueError("the circuit does not fit its features and classes")

    def _picture_format(self) -> tuple[Sequence[int], float, float] | None:
        if self.shape_ is None or self.brightness_ is None:
            return None
        return self.shape_, self.range_[0], self.range_[1]

    def _rows(self, X: Any, is_new: bool = False) -> np.ndarray:
        if not is_new:
            check_is_fitted(self)
        X, stacked = as_rows(X if is_new else as_pixels(X, self))
        rows = validate_data(self, X, reset=is_new, ensure_all_finite="allow-nan")
        if is_new:
            shape = self.shape or stacked or guess_shape(np.nan_to_num(rows[:3000] * 1.0))
            self.shape_ = None if shape is None else tuple(map(int, shape))
            check_shape(self.shape_ or rows.shape[1:])
            if math.prod(self.shape_ or rows.shape[1:]) != rows.shape[1]:
                raise ValueError(f"shape={self.shape_} does not have {rows.shape[1]} values.")
        check_same_shape(stacked, self.shape_)
        return rows

    def _quantisers(self, rows: np.ndarray, channels: np.ndarray) -> list[Quantiser]:
        bins = recipe.automatic_bins(len(rows)) if is_auto(self.bins) else int(self.bins)
        some = rows[some_rows(len(rows), max(1000, MEASURED_VALUES // rows.shape[1]))]
        quantisers = []
        for features in channels:
            for source in (some, rows):
                if len(values := (cells := source[:, features])[~np.isnan(cells)]):
                    break
            else:
                raise ValueError(f"Feature {features[0]} is NaN in every sample. Leave it out.")
            quantisers.append(Quantiser.learn(values, bins))
        return quantisers

    def fit(self, X: Any, y: ArrayLike | None = None, monitor: Monitor | None = None) -> Self:
        """Fit to samples X, as rows or as an array of pictures, and any labels y.

        Floats with fractions or over 20 values are no labels, so it can stand before a regressor.
        ``monitor(step, model)`` gets the model after each epoch, and may return True to stop.
        """
        self._check_settings()
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        rows = self._rows(X, is_new=True)
        classes = self._classes(rows, y)
        prior = np.bincount(classes) / len(classes)
        shape, is_table = self.shape_ or rows.shape[1:], self.shape_ is None
        layout = layout_of(shape, is_table)
        ranks = recipe.level_ranks(self.rank, layout, len(prior))
        needed = recipe.bytes_needed(layout, ranks, 64) + 2 * rows.size
        remedy = "Lower the rank, or pool the pictures."
        require_memory(needed, memory_budget(self.memory_limit), "The density", remedy)
        quantisers = self._quantisers(rows, layout.channels)
        codes, inside = encoded(rows, layout, quantisers)
        some = np.nan_to_num(rows[some_rows(len(rows), 500)])
        self.range_ = [float(some.min()), float(some.max())]
        self.brightness_ = brightness_of(some) if len(self.shape_ or ()) in (2, 3) else None

        # A fit must find its checkpoint again, so it needs a seed.
        given = self.random_state or 0 if self.checkpoint_dir else self.random_state
        seed = int(check_random_state(given).randint(2**31 - 1))
        rng = np.random.default_rng(seed)
        is_held = np.zeros(len(rows), bool)
        if len(rows) >= LEAST_SPLIT_ROWS:
            held = min(HELD_SHARE * len(rows), MOST_HELD_OUT)
            is_held = split(units_of(rows, classes), [len(rows) - held, held], rng, classes) == 1
        seen, unseen = (em.Rows(codes[m], classes[m], inside[m]) for m in (~is_held, is_held))
        start = recipe.starting_circuit(
            shape, is_table, quantisers, ranks, seen.codes, seen.classes, prior, rng
        )
        epochs = recipe.automatic_epochs(len(rows)) if is_auto(self.epochs) else int(self.epochs)
        patience = PATIENCE if is_auto(self.epochs) else None
        self.settings_ = {"epochs": epochs, "bins": start.bins}
        training = em.Training(
            start, seen, unseen if is_held.any() else None, epochs, patience, seed
        )
        judged = rows[is_held] if is_held.any() else rows

        def keep(model: Self, progress: em.Progress) -> Self:
            model.circuit_ = em.with_arrays(start, progress.best)
            model.losses_ = [progress.losses]
            model.validation_losses_ = [progress.validation_losses]
            model.typicality_ = Typicality.learn(model._likelihoods_and_lengths(judged))
            return model

        def watch(progress: em.Progress) -> bool:
            answer = monitor and monitor(len(progress.losses), keep(copy.copy(self), progress))
            return asks_to_stop(answer)

        file = None
        if self.checkpoint_dir is not None:
            name = joblib.hash((codes, classes, inside, shape, is_table, ranks, epochs, seed))
            file = Path(self.checkpoint_dir, f"density-{name}.npz")
        return keep(self, training.run(file, watch))

    def _classes(self, rows: np.ndarray, y: Any) -> np.ndarray:
        """Set ``classes_`` if there are labels, and return each sample's place among them."""
        if y is not None:
            y = np.asarray(exact_labels(y))
            check_consistent_length(rows, y)
            is_real = y.dtype.kind == "f" and np.isfinite(y).all()
            if not ((is_real and is_quantity(y)) or is_label_matrix(y)):
                self.classes_, places = encode_labels(column_or_1d(y))
                return places
        return np.zeros(len(rows), int)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return each sample's log-likelihood in nats. That of its known values, if any are NaN."""
        self._check_units(rows := self._rows(X))
        return self._likelihoods(*self.circuit_.encode(rows))

    def _likelihoods(self, codes: np.ndarray, inside: np.ndarray) -> np.ndarray:
        return special.logsumexp(passes.joint_logs(self.circuit_, codes), axis=1) + inside

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood."""
        return float(self.score_samples(X).mean())

    def sample(self, n: int = 1, y: Any = None, random_state: Any = None) -> np.ndarray:
        """Return ``n`` new samples, in the shape ``shape_``. ``y`` is a label, or one for each."""
        check_is_fitted(self)
        check_count("n", n)
        needed = 9 * n * self.n_features_in_
        require_memory(needed, memory_budget(None), f"Drawing {n:,} samples", "Draw fewer.")
        classes = None
        if y is not None:
            known = getattr(self, "classes_", np.zeros(0)).tolist()
            labels = np.ravel(y).tolist()
            if len(labels) not in (1, n) or not set(labels) <= set(known):
                raise ValueError(f"y must be one or {n} of the fitted labels, {known[:10]}.")
            classes = np.resize([known.index(label) for label in labels], n)
        codes = np.full((n, self.n_features_in_), self.circuit_.bins, np.uint8)
        uniform = check_random_state(random_state).random_sample
        values = passes.draws(self.circuit_, codes, lambda: uniform, classes)
        return values.reshape(n, *self.circuit_.shape)

    def impute(self, X: Any, draw: bool = False, random_state: Any = None) -> np.ndarray:
        """Return X with each NaN replaced by its mean given the known values, or by a draw."""
        rows = self._rows(X)
        self._check_units(rows)
        uniform = check_random_state(random_state).random_sample
        filled = self._filled(rows, (lambda: uniform) if draw else None)
        return filled.reshape(len(rows), *(as_rows(X)[1] or rows.shape[1:]))

    def transform(self, X: Any) -> np.ndarray:
        """Return ``impute(X)``."""
        return self.impute(X)

    def _filled(self, rows: np.ndarray, new_uniform: Any) -> np.ndarray:
        filled = rows.astype(float)
        if len(open_rows := np.flatnonzero(np.isnan(filled).any(axis=1))):
            given = filled[open_rows]
            codes = self.circuit_.encode(given)[0]
            if new_uniform:
                found = passes.draws(self.circuit_, codes, new_uniform)
            else:
                found = passes.conditional_means(self.circuit_, codes)
            filled[open_rows] = np.where(np.isnan(given), found, given)
        return filled

    def _check_units(self, rows: np.ndarray) -> None:
        """Refuse whole pictures in other units. A few known pixels may well be dark."""
        some = rows[some_rows(len(rows), 500)]
        if len(mostly_known := some[np.isnan(some).mean(axis=1) <= 0.75]):
            check_units(np.nan_to_num(mostly_known), self.brightness_)

    @available_if(lambda self: "classes_" in vars(self) or not self.__sklearn_is_fitted__())
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's probability, given the known values. It needs a fit with labels."""
        self._check_units(rows := self._rows(X))
        codes = self.circuit_.encode(rows)[0]
        return special.softmax(passes.joint_logs(self.circuit_, codes), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable classes. If it has none, return -1 for outliers, and else 1."""
        if "classes_" in vars(self):
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _likelihoods_and_lengths(self, rows: np.ndarray) -> np.ndarray:
        """Gaps are first filled by a draw, which takes the same random numbers for each row."""

        def shared() -> passes.Uniform:
            rng = np.random.default_rng(0)
            return lambda shape: rng.random((*shape[:-1], 1))

        is_whole = rows.dtype.kind != "f"
        codes, inside = self.circuit_.encode(rows if is_whole else self._filled(rows, shared))
        return np.column_stack([self._likelihoods(codes, inside), compressed_lengths(codes)])

    def decision_function(self, X: Any) -> np.ndarray:
        """Return how typical each sample is. Outliers, too plain or too odd, are negative."""
        rows = self._rows(X)
        distances = self.typicality_.distance(self._likelihoods_and_lengths(rows))
        return self.typicality_.threshold(self.contamination) - distances
