"""What AutoClassifier and AutoRegressor share."""

import logging
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ttlearn.auto.calibration import mixture
from ttlearn.auto.fitting import fit_all, fit_holding_out
from ttlearn.auto.front import Front
from ttlearn.auto.picture_front import PictureFront
from ttlearn.auto.rows import Rows, distinct_rows
from ttlearn.auto.suspects import suspects
from ttlearn.auto.table_front import TableFront
from ttlearn.datasets.dataset import Source
from ttlearn.estimators.weights import sample_weights
from ttlearn.runtime.checks import DataWarning, PoorFitWarning
from ttlearn.runtime.memory import memory_budget, require_memory

log = logging.getLogger(__name__)

TUNING_ROWS = 3000
TUNING_BYTES = 48  # times the square of the rows
MOST_HELD_OUT = 3000  # a tenth of the rows, up to this many
BLOCK_VALUES = 20_000_000  # predicted at a time
LEAST_JUDGED = 30
SOLVERS = {
    "cg": "by conjugate gradients",
    "nystrom": "by least squares on {support:,} kernels",
    "greedy": "on the {support:,} rows that it needs most",
}


class AutoModel(BaseEstimator):
    """
    X is a table (an array, or a DataFrame with text, dates and gaps) or a stack of pictures of
    shape (n, height, width[, channels]). docs/auto.md has the method.

    Attributes
    ----------
    choice_ : the features, kernels and solver, in words
    held_out_score_, constant_score_ : accuracy or R^2 on rows that the model was not fitted to,
        of the model and of a constant
    column_weights_ : of a table: each column's share of the kernels' weights, by name
    notes_ : the warnings about the data and the fit
    front_, models_, shares_ : the features, the MANDyRegressors on them, and their mixture
    """

    memory_limit: int | str | None
    random_state: Any
    shape: Sequence[int] | None
    source_ = Source()  # the command line notes here how its file was laid out
    centre_: np.ndarray
    spread_: np.ndarray
    held_out_score_: float
    constant_score_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "choice_")

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        budget, rng = memory_budget(self.memory_limit), check_random_state(self.random_state)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        raw = self._learn_format(X)
        weights = sample_weights(1 if sample_weight is None else sample_weight, len(raw))
        targets = self._check_targets(y, weights > 0)
        if not weights.all():
            raw, weights = raw[weights > 0], weights[weights > 0]
        places, weights = distinct_rows(self.front_.keys(raw), targets, weights, rng)
        rows = Rows(places, self._standard_targets(targets[places], weights), weights)
        if isinstance(self.front_, TableFront):
            for note in suspects(self.front_.reader_, raw, places, targets, is_classifier(self)):
                self._note(note, DataWarning)
            budget -= 3 * raw.nbytes  # as read, and while it is standardised

        held, outputs, seen = self._fit_members(raw, rows, budget, rng)
        self.shares_ = mixture(outputs, held)
        found = np.tensordot(self.shares_, outputs, 1) * self.spread_ + self.centre_
        self._learn_from_held_out(found, targets[held.places], held.weights)
        self._report(len(held), seen)
        return self

    def _learn_format(self, X: Any) -> np.ndarray:
        stacked = isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) > 1
        pictures = self.shape is not None or stacked or getattr(X, "ndim", 2) > 2
        self.front_: Front = PictureFront(self.shape) if pictures else TableFront()
        raw = self.front_.learn_format(X)
        names = self.front_.names_
        self.n_features_in_ = len(names) or raw.shape[1]
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        is_table = isinstance(self.front_, TableFront)
        self.notes_: list[str] = list(self.front_.reader_.notes_) if is_table else []  # type: ignore[attr-defined]
        return raw

    def _fit_members(
        self, raw: np.ndarray, rows: Rows, budget: int, rng: np.random.RandomState
    ) -> tuple[Rows, list[np.ndarray], int]:
        """Returns the held-out rows, each member's outputs on them, and how many were fitted."""
        least = TUNING_BYTES * min(len(rows), 300) ** 2
        spent = memory_budget(self.memory_limit) - budget
        remedy = "Raise the limit, or use fewer rows."
        require_memory(least + spent, budget + spent, f"Fitting {len(rows):,} rows", remedy)
        tuned = min(TUNING_ROWS, math.isqrt(budget // TUNING_BYTES))
        kept = len(rows) - (0 if len(rows) <= tuned else min(len(rows) // 10, MOST_HELD_OUT))
        members = self.front_.choose(raw, rows[:kept], rows[: min(kept, tuned)], budget, rng)
        self.models_, outputs, seen = [], [], len(rows)
        for k, member in enumerate(members):
            X = self.front_.features(raw, rows.places, k)
            if kept == len(rows):
                model, found = fit_all(member, X, rows, budget), member.left_out
            else:
                score = partial(self.front_.outputs, raw[rows.places[kept:]], k)
                model, found, seen = fit_holding_out(
                    member, X, rows, kept, score, budget, is_classifier(self)
                )
            model.memory_limit = None  # this machine's, and no part of the model
            self.models_.append(model)
            outputs.append(found)
        return rows[kept:] if kept < len(rows) else rows, outputs, seen

    def _note(self, text: str, kind: type[Warning]) -> None:
        self.notes_.append(text)
        warnings.warn(text, kind, stacklevel=3)

    def _report(self, held: int, seen: int) -> None:
        self.held_out_rows_ = held
        if held >= LEAST_JUDGED and self.held_out_score_ <= self.constant_score_ < 1:
            self._note(
                f"On held-out rows the model scores {self.held_out_score_:.3f}, no better than a "
                f"constant's {self.constant_score_:.3f}. Check that the label is the right one, "
                "and that the data can tell it.",
                PoorFitWarning,
            )
        if isinstance(self.front_, TableFront):
            shares = self.front_.column_weights(self.shares_).tolist()
            self.column_weights_ = dict(zip(self.front_.names_, shares, strict=True))
        kernels = map(_describe, self.shares_, self.models_)
        parts = f"Kernel MANDy on {seen:,} distinct rows", self.front_.describe(), *kernels
        self.choice_ = "; ".join(parts)
        log.info("%s.", self.choice_)

    def _feature_columns(self, X: Any) -> Any:
        roles = np.array(self.source_.roles)
        if not len(roles):
            return X
        unnamed = [*map(str, getattr(X, "columns", []))] in ([], [*map(str, range(len(roles)))])
        if unnamed and np.shape(X)[1:] == roles.shape:  # whole rows of that file
            X = pd.DataFrame(X).iloc[:, roles == "feature"].set_axis(self.front_.names_, axis=1)
        return X

    def _raw(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.front_.read(self._feature_columns(X), type(self).__name__)

    def _outputs(self, X: Any) -> np.ndarray:
        raw = self._raw(X)
        if (strange := self.front_.unfamiliar(raw)).any():
            warnings.warn(
                f"{strange.sum():,} of {len(raw):,} samples, the first being number "
                f"{strange.argmax() + 1}, have values far outside the training data's, or only new "
                "categories, so their predictions are guesses. Check the units and spellings; "
                "unfamiliar(X) marks them.",
                DataWarning,
                stacklevel=3,
            )
        step, total = (
            max(1, BLOCK_VALUES // max(raw.shape[1], 100)),
            np.zeros((len(raw), len(self.centre_))),
        )
        for top in range(0, len(raw), step):
            for k, (share, model) in enumerate(zip(self.shares_, self.models_, strict=True)):
                if share:
                    total[top : top + step] += share * self.front_.outputs(
                        raw[top : top + step], k, model
                    )
        return total * self.spread_ + self.centre_

    def unfamiliar(self, X: Any) -> np.ndarray:
        """Mark the samples with a value far outside the training range, or only new categories."""
        raw = self._raw(X)
        return self.front_.unfamiliar(raw)

    def summary(self) -> str:
        """What was chosen, how well it did, which columns count, and any warnings."""
        check_is_fitted(self)
        measure = "accuracy" if is_classifier(self) else "R^2"
        lines = [
            f"{self.choice_}.",
            f"Held-out {measure}: {self.held_out_score_:.3f} on {self.held_out_rows_:,} rows "
            f"(a constant: {self.constant_score_:.3f}).",
        ]
        if hasattr(self, "column_weights_"):
            lines.append(f"Column weights: {heaviest(self.column_weights_, 20)}.")
        return "\n".join([*lines, *(f"Warning: {note}" for note in self.notes_)])

    def _check_targets(self, y: ArrayLike, counted: np.ndarray) -> np.ndarray:
        """Class codes or targets, of the ``counted`` rows."""
        raise NotImplementedError

    def _standard_targets(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Set ``centre_`` and ``spread_``, and return the targets in those units."""
        raise NotImplementedError

    def _learn_from_held_out(
        self, found: np.ndarray, true: np.ndarray, weights: np.ndarray
    ) -> None:
        raise NotImplementedError


def _describe(share: float, model: Any) -> str:
    name = type(model.basis_).__name__.replace("Kernel", " kernel")
    solver = SOLVERS.get(model.report_.solver, "exact").format(support=len(model.support_))
    return f"{share:.0%} " * int(share < 1) + f"{name} with ridge {model.ridge:.2g}, {solver}"


def heaviest(weights: dict[Any, float], count: int) -> str:
    ranked = sorted(weights.items(), key=lambda pair: -pair[1])
    titles = (name if isinstance(name, str) else f"position {name}" for name, _ in ranked)
    listed = [
        f"{title} {share:.0%}" for title, (_, share) in zip(titles, ranked[:count], strict=False)
    ]
    return ", ".join(listed) + ", ..." * (len(ranked) > count)
