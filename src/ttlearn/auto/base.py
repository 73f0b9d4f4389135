"""What AutoClassifier and AutoRegressor share."""

import logging
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ttlearn.auto.leakage import leakage_warnings
from ttlearn.auto.mixture import Loss, choose_shares
from ttlearn.auto.picture_preprocessor import PicturePreprocessor
from ttlearn.auto.preprocessor import Preprocessor, Task
from ttlearn.auto.rows import Rows, independent_rows
from ttlearn.auto.table_preprocessor import TablePreprocessor
from ttlearn.auto.validation import group_codes, plan_validation
from ttlearn.datasets.dataset import Source
from ttlearn.estimators.convtn import ConvTNRegressor
from ttlearn.estimators.weights import sample_weights
from ttlearn.runtime.array_api import Array, like
from ttlearn.runtime.checks import DataWarning, PoorFitWarning, check_flag, is_auto, warn
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.picture_input import as_pixels
from ttlearn.solvers.selection.dependence import find_structure
from ttlearn.solvers.steps.model import StepProducts
from ttlearn.tables.columns import numbers_the_rows

log = logging.getLogger(__name__)

TUNING_ROWS = 3000  # A kernel's settings are chosen on at most this many rows.
TUNING_BYTES = 48  # Tuning takes this many bytes for each entry of its Gram matrix.
BLOCK_VALUES = 20_000_000  # This many values are predicted at a time.
LEAST_JUDGED = 30  # On fewer held-out rows, a score no better than a constant's may be chance.
MOST_ORDERED_EVIDENCE = 30  # In choosing the shares, ordered rows count as at most this many.
SOLVERS = {
    "cg": "by conjugate gradients",
    "nystrom": "by least squares on {support:,} kernels",
    "greedy": "on the {support:,} rows that it needs most",
}


class AutoModel(BaseEstimator):
    """A mixture of members, whose settings and shares are chosen on held-out rows."""

    memory_limit: int | str | None
    random_state: Any
    shape: Sequence[int] | None
    ordered: bool | str
    centre_: np.ndarray
    spread_: np.ndarray
    held_out_score_: float
    constant_score_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "choice_")

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
    ) -> Self:
        """Choose the members and their shares on held-out rows, then fit them to all rows.

        ``groups`` names each row's group, such as its patient, if new rows will come from other
        groups. Whole groups are then held out. By default a table is searched for a column of
        groups, and False turns that off.
        """
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.source_ = Source()  # the command line notes here how its file was laid out
        task, targets = self._prepare(X, y, sample_weight, groups)
        members = self.front_.propose(task)

        held = task.rows[task.validation.held]
        true = targets[held.indices]
        weights = held.score_weights
        outputs = [member.outputs for member in members]
        size = task.validation.effective_size(np.mean(outputs, axis=0) - held.Y)
        loss, outputs = self._mixture_loss(outputs, true, weights, size)
        # Which member wins may change from one period to the next, whatever the rows' number.
        evidence = size if task.validation.times is None else min(size, MOST_ORDERED_EVIDENCE)
        shares = choose_shares(outputs, loss, evidence, [member.cost for member in members])
        found = sum(share * member.outputs for share, member in zip(shares, members, strict=True))
        found = found * self.spread_ + self.centre_
        self._learn_from_held_out(found, true, weights, size)
        self.held_out_score_ = self._score(found, true, weights)
        self.held_out_parts_ = task.validation.stretches()
        self.part_scores_ = [
            self._score(found[part], true[part], weights[part]) for part in task.validation.parts()
        ]
        if task.validation.times is not None and np.isfinite(self.part_scores_).all():
            # Over all periods together, R^2 would credit the model with each change of level.
            self.held_out_score_ = float(np.median(self.part_scores_))

        kept = np.flatnonzero(shares).tolist()
        self.shares_ = shares[kept]
        self.models_ = [members[k].fit() for k in kept]
        for model in self.models_:
            if hasattr(model, "memory_limit"):
                model.memory_limit = None  # this machine's, and no part of the model
        self.front_.keep(kept)
        self._report(task)
        return self

    def _check_settings(self) -> None:
        if not is_auto(self.ordered):
            check_flag("ordered (unless 'auto')", self.ordered)
        memory_budget(self.memory_limit)

    def _prepare(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Task, np.ndarray]:
        """Check and read everything. Return the task, and the class codes or the targets."""
        budget = memory_budget(self.memory_limit)
        rng = check_random_state(self.random_state)
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        raw = self._learn_format(X)
        weights = sample_weights(1 if sample_weight is None else sample_weight, len(raw))
        counted = weights > 0
        targets = self._check_targets(y, counted)
        seeks_groups = groups is None
        groups = (
            None if groups is None or groups is False else group_codes(groups, len(raw))[counted]
        )
        if not counted.all():
            raw = raw[counted]
        self.training_rows_ = len(raw)
        ordered = not is_auto(self.ordered) and bool(self.ordered)
        if isinstance(self.front_, TablePreprocessor):
            reader = self.front_.reader_
            raw = self._without_row_numbers(reader, raw)
            seeks = is_auto(self.ordered) and groups is None, seeks_groups and not ordered
            if found := find_structure(reader, raw, targets, is_classifier(self), *seeks, budget):
                self._note(found.note, DataWarning)
                ordered = found.groups is None
                groups = None if ordered else group_codes(found.groups, len(raw))
        indices, weights, kinds = independent_rows(
            self.front_.keys(raw), targets, weights[counted], groups, ordered, rng
        )
        rows = Rows(indices, self._standard_targets(targets[indices], weights), weights, kinds)
        spent = 0
        if isinstance(self.front_, TablePreprocessor):
            for note in leakage_warnings(reader, raw, indices, targets, is_classifier(self)):
                self._note(note, DataWarning)
            spent = 3 * raw.nbytes  # as read, and while it is standardised
        least = TUNING_BYTES * min(len(rows), 300) ** 2
        remedy = "Raise the limit, or use fewer rows."
        require_memory(least + spent, budget, f"Fitting {len(rows):,} rows", remedy)
        budget -= spent
        tuning_rows = min(TUNING_ROWS, math.isqrt(budget // TUNING_BYTES))
        validation = plan_validation(indices, groups, ordered, tuning_rows, rng)
        task = Task(
            raw,
            rows,
            validation,
            is_classifier(self),
            self.centre_,
            self.spread_,
            budget,
            tuning_rows,
            rng,
        )
        return task, targets

    def _without_row_numbers(self, reader: Any, raw: np.ndarray) -> np.ndarray:
        """Make each column that only numbers the rows constant, so that no feature comes of it."""
        for k, source in enumerate(reader.sources if len(reader.columns_) > 1 else ()):
            if numbers_the_rows(column := reader.columns_[source], raw[:, k]):
                raw = np.where(np.arange(raw.shape[1]) == k, 0, raw)
                self._note(f"{column.title} is left out: it only numbers the rows.", DataWarning)
        return raw

    def _learn_format(self, X: Any) -> np.ndarray:
        """Choose the preprocessor that suits X, and return X as it reads it."""
        stacked = isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) > 1
        pictures = self.shape is not None or stacked or getattr(X, "ndim", 2) > 2
        self.front_: Preprocessor = (
            PicturePreprocessor(self.shape) if pictures else TablePreprocessor()
        )
        raw = self.front_.learn_format(X)
        names = self.front_.names_
        self.n_features_in_ = len(names) or raw.shape[1]
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        is_table = isinstance(self.front_, TablePreprocessor)
        self.notes_: list[str] = list(self.front_.reader_.notes_) if is_table else []  # type: ignore[attr-defined]
        return raw

    def _note(self, text: str, kind: type[Warning]) -> None:
        self.notes_.append(text)
        warn(text, kind)

    def _report(self, task: Task) -> None:
        self.held_out_rows_ = len(task.validation.held)
        self.held_out_on_ = task.validation.describe()
        if len(scores := self.part_scores_) > 1:
            parts = "folds" if task.validation.times is None else "periods"
            self.held_out_on_ += (
                f", from {min(scores):.2f} to {max(scores):.2f} over {len(scores)} {parts}"
            )
        if self.held_out_rows_ >= LEAST_JUDGED and self.held_out_score_ <= self.constant_score_ < 1:
            self._note(
                f"On held-out rows the model scores {self.held_out_score_:.3f}, no better than a "
                f"constant's {self.constant_score_:.3f}. Check that the label is the right one, "
                "and that the data can tell it.",
                PoorFitWarning,
            )
        if isinstance(self.front_, TablePreprocessor):
            shares = self.front_.column_weights(self.shares_).tolist()
            self.column_weights_ = dict(zip(self.front_.names_, shares, strict=True))
        members = map(_describe, self.shares_, self.models_)
        rows = f"Fitted to {self.training_rows_:,} rows"
        self.choice_ = "; ".join([rows, self.front_.describe(), *members])
        log.info("%s.", self.choice_)

    def _feature_columns(self, X: Any) -> Any:
        """Return only the features, if X has all the columns of the training file."""
        roles = np.array(self.source_.roles)
        if not len(roles):
            return X
        unnamed = [*map(str, getattr(X, "columns", []))] in ([], [*map(str, range(len(roles)))])
        if unnamed and np.shape(X)[1:] == roles.shape:  # whole rows of that file
            X = pd.DataFrame(X).iloc[:, roles == "feature"].set_axis(self.front_.names_, axis=1)
        return X

    def _picture_format(self) -> tuple[Sequence[int], float, float] | None:
        front = self.front_
        if not isinstance(front, PicturePreprocessor):
            return None
        return front.shape_, front.low_, front.low_ + front.span_

    def _raw(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.front_.read(self._feature_columns(as_pixels(X, self)), type(self).__name__)

    def _outputs(self, X: Any) -> np.ndarray:
        return self._outputs_and_flags(X)[0]

    def _outputs_and_flags(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the mixture's outputs in the targets' units, and mark the unfamiliar samples."""
        raw = self._raw(X)
        if (strange := self.front_.unfamiliar(raw)).any():
            warn(
                f"{strange.sum():,} of {len(raw):,} samples, the first being number "
                f"{strange.argmax() + 1}, {self.front_.unfamiliar_means} unfamiliar(X) marks them.",
                DataWarning,
            )
        step = max(1, BLOCK_VALUES // max(raw.shape[1], 100))
        blocks = (raw[top : top + step] for top in range(0, len(raw), step))
        outputs = [self.front_.mixed_outputs(block, self.shares_, self.models_) for block in blocks]
        return np.vstack(outputs) * self.spread_ + self.centre_, strange

    @property
    def _tensors(self) -> list[Any]:
        return [member.tensor_ for member in self.models_]

    def _formula(self, X: Array, tensors: Sequence[Any]) -> Array:
        """Return ``_outputs`` in the library of X, given the formula of each of ``_tensors``."""
        pairs = zip(
            self.shares_.tolist(), self.front_.formulas(X, self.models_, tensors), strict=True
        )
        mixed = sum(share * outputs for share, outputs in pairs)
        return mixed * like(self.spread_, X) + like(self.centre_, X)

    def unfamiliar(self, X: Any) -> np.ndarray:
        """Mark the samples that are unlike the training data.

        In a table they have a value far outside its range, or only new categories. Pictures are far
        from all training pictures, as when light and dark are swapped.
        """
        raw = self._raw(X)
        return self.front_.unfamiliar(raw)

    def summary(self) -> str:
        """Return a text on the choices, the score, the columns' weights and any warnings."""
        check_is_fitted(self)
        measure = "accuracy" if is_classifier(self) else "R^2"
        lines = [
            f"{self.choice_}.",
            f"Held-out {measure}: {self.held_out_score_:.3f} on {self.held_out_on_} "
            f"(a constant: {self.constant_score_:.3f}).",
        ]
        if hasattr(self, "column_weights_"):
            lines.append(f"Column weights: {heaviest(self.column_weights_, 20)}.")
        return "\n".join([*lines, *(f"Warning: {note}" for note in self.notes_)])

    def _check_targets(self, y: ArrayLike, counted: np.ndarray) -> np.ndarray:
        """Return the class codes or the targets of the ``counted`` rows."""
        raise NotImplementedError

    def _standard_targets(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Set ``centre_`` and ``spread_``, and return the targets in those units."""
        raise NotImplementedError

    def _mixture_loss(
        self, outputs: list[np.ndarray], true: np.ndarray, weights: np.ndarray, size: float
    ) -> tuple[Loss, list[np.ndarray]]:
        """Return the loss that the shares are chosen by, and the outputs in its units."""
        raise NotImplementedError

    def _learn_from_held_out(
        self, found: np.ndarray, true: np.ndarray, weights: np.ndarray, size: float
    ) -> None:
        """Set the calibration or the intervals, from rows that are worth ``size``."""
        raise NotImplementedError

    def _score(self, found: np.ndarray, true: np.ndarray, weights: np.ndarray) -> float:
        """Return the accuracy or the R^2 of some held-out outputs."""
        raise NotImplementedError


def _describe(share: float, model: Any) -> str:
    if isinstance(model, StepProducts):
        text = f"{len(model.values):,} boosted oblivious trees"
    elif isinstance(model, ConvTNRegressor):
        text = f"convolutional tensor network {model.network_.ranks}"
    else:
        name = type(model.basis_).__name__.replace("Kernel", " kernel")
        solver = SOLVERS.get(model.report_.solver, "exact").format(support=len(model.support_))
        text = f"{name} with ridge {model.ridge:.2g}, {solver}"
    return text if share == 1 else f"{share:.0%} {text}"


def heaviest(weights: dict[Any, float], count: int) -> str:
    """List the ``count`` columns of the largest weight, with their shares."""
    ranked = sorted(weights.items(), key=lambda pair: -pair[1])
    titles = (name if isinstance(name, str) else f"position {name}" for name, _ in ranked)
    listed = [
        f"{title} {share:.0%}" for title, (_, share) in zip(titles, ranked[:count], strict=False)
    ]
    return ", ".join([*listed, "..."] if len(ranked) > count else listed)
