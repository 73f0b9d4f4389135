"""Tables: a Laplace and a Gaussian kernel, each with a learned weight for every column."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ttlearn.auto.front import Front, Member
from ttlearn.auto.rows import Rows
from ttlearn.basis import GaussianKernel, LaplaceKernel
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.column_weights import DistanceKernel, learn_weights, weighted_kernel
from ttlearn.solvers.leave_one_out import leave_one_out
from ttlearn.tables import Column, ColumnReader, Standardise
from ttlearn.tables.levels import NEW

KINDS = LaplaceKernel, GaussianKernel
FOLDS = 3
LEAST_FOLDED = 12  # rows
WEIGHT_ROWS = 600, 1500  # that the weights are learned on: an eighth of all, within these bounds
STEP = 3.0  # of the search for the ridge, and for a common factor on the weights
LEAST_RIDGE, MOST_STEPS = 1e-7, 4
REAL_GAIN = 0.998  # of the error, for the search to take a step


class TableFront(Front):
    """
    Attributes
    ----------
    reader_, standardise_ : from cells to numbers, and from those to features
    weights_ : (members, features)
    """

    def learn_format(self, X: Any) -> np.ndarray:
        self.reader_ = ColumnReader().fit(X)
        self.names_ = self.reader_.names
        return self.reader_.transform(X)

    def read(self, X: Any, owner: str) -> np.ndarray:
        unused = [k for k, column in enumerate(self.schema()) if column.kind == "unused"]
        return self.reader_.transform(X, owner, unused)

    def schema(self) -> list[Column]:
        """Return the table's columns. Those that no feature comes from are marked as unused."""
        used = set(self.reader_.sources[self.standardise_.sources_].tolist())
        columns = enumerate(self.reader_.columns_)
        return [column if k in used else replace(column, kind="unused") for k, column in columns]

    def features(self, raw: np.ndarray, places: np.ndarray | slice, member: int) -> np.ndarray:
        # Ranks spread a skewed column out. Their kinks would spoil a smooth kernel's fit.
        return self.standardise_.transform(raw[places], ranks=KINDS[member] is LaplaceKernel)

    def choose(
        self, raw: np.ndarray, rows: Rows, tuning: Rows, budget: int, rng: np.random.RandomState
    ) -> list[Member]:
        self.standardise_ = Standardise().fit(raw[rows.places], self.reader_.categorical)
        most = int(np.clip(len(rows) // 8, *WEIGHT_ROWS))
        members, weights = [], []
        with progress_bar("Weighing the columns", len(KINDS) * (FOLDS + 1)) as bar:
            for k, kind in enumerate(KINDS):
                X, categorical = (
                    self.features(raw, tuning.places, k),
                    self.standardise_.categorical_,
                )
                member, own = _choose(kind, X, tuning, categorical, most, bar.update)
                members.append(member)
                weights.append(own)
        self.weights_ = np.array(weights)
        return members

    def column_weights(self, shares: np.ndarray) -> np.ndarray:
        """Each of the table's columns' part of the kernels' weights. They add up to 1."""
        sources = self.reader_.sources[self.standardise_.sources_]
        parts = shares @ (self.weights_ / self.weights_.sum(axis=1, keepdims=True))
        return np.bincount(sources, parts[: len(sources)], len(self.names_)).astype(float)

    def unfamiliar(self, raw: np.ndarray) -> np.ndarray:
        """Mark the rows with a number far outside its range, or whose categories are all new."""
        flagged = np.count_nonzero(self.standardise_.far_outside(raw), axis=1) > 0
        kinds = np.array([column.kind for column in self.schema()])[self.reader_.sources]
        if (categories := kinds == "category").any():
            flagged |= (raw[:, categories] == NEW).all(axis=1)
        return flagged

    def describe(self) -> str:
        kinds = [column.kind for column in self.reader_.columns_]
        titles = {
            "number": "of numbers",
            "category": "of categories",
            "date": "of dates",
            "unused": "unused",
        }
        counts = [f"{kinds.count(kind)} {title}" for kind, title in titles.items() if kind in kinds]
        return f"columns: {', '.join(counts)}"


def _choose(
    kind: type[DistanceKernel],
    X: np.ndarray,
    rows: Rows,
    categorical: list[int],
    most: int,
    on_step: Callable[[], object],
) -> tuple[Member, np.ndarray]:
    """The weights are the mean over folds, and a row is scored with those that never saw it."""
    outputs = max(1, int(np.linalg.matrix_rank(rows.Y - rows.Y[0], rtol=1e-8)))
    folds = np.arange(len(rows)) % FOLDS
    logs = []
    for fold in range(FOLDS):
        others = np.flatnonzero((folds != fold) | (len(rows) < LEAST_FOLDED))
        seen = np.roll(others, -fold * len(others) // FOLDS)[:most]
        found = learn_weights(kind, X[seen], rows.Y[seen], rows.weights[seen], categorical, outputs)
        logs.append(np.log(np.append(*found)))
        on_step()
    *weights, ridge = np.exp(np.mean(logs, axis=0))

    def gram(weights: np.ndarray) -> np.ndarray:
        return weighted_kernel(kind, weights, categorical).operand(X, np.float64).symmetric()

    factor, ridge = _search(lambda factor: gram(factor * np.array(weights)), rows, ridge)
    left_out = np.empty_like(rows.Y)
    for fold, own in enumerate(logs):
        scores = leave_one_out(gram(factor * np.exp(own[:-1])), rows.Y, ridge / rows.weights)
        left_out[folds == fold] = scores[folds == fold]
    on_step()
    chosen = factor * np.array(weights)
    return Member(weighted_kernel(kind, chosen, categorical), ridge, left_out), chosen


def _search(gram: Callable[[float], np.ndarray], rows: Rows, ridge: float) -> tuple[float, float]:
    """A common factor on the weights, and the ridge, by leave-one-out on all the rows.

    More rows than the weights were learned on can bear a narrower kernel, with less signal at
    any one point and so a larger ridge.
    """
    matrix = functools.lru_cache(1)(gram)

    @functools.cache
    def error(narrower: int, larger: int) -> float:
        shift = max(ridge * STEP**larger, LEAST_RIDGE)
        return rows.error(leave_one_out(matrix(STEP**narrower), rows.Y, shift / rows.weights))

    best = 0, 0
    for move in ((1, 1), (0, -1), (0, 1)):
        for _ in range(MOST_STEPS):
            tried = best[0] + move[0], best[1] + move[1]
            if REAL_GAIN * error(*best) <= error(*tried):
                break
            best = tried
    return STEP ** best[0], max(ridge * STEP ** best[1], LEAST_RIDGE)
