"""Tables: kernels with a weight for each column, and boosted oblivious decision trees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ttlearn.auto import fitting
from ttlearn.auto.kernel_settings import KernelSettings, even_settings, learn_by_fold, search_scale
from ttlearn.auto.preprocessor import Member, Preprocessor, Task
from ttlearn.auto.step_member import step_member
from ttlearn.basis import GaussianKernel, LaplaceKernel
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.selection.column_weights import DistanceKernel
from ttlearn.tables import Column, ColumnReader, Standardise
from ttlearn.tables.levels import NEW

# Each kernel, and whether it learns its weights. Even weights cannot collapse onto a few columns.
KERNELS = (GaussianKernel, True), (LaplaceKernel, True), (LaplaceKernel, False)
LEAST_STEP_ROWS = 200  # A smaller table gets no boosted trees.
WEIGHT_ROWS = 600, 1200  # Weights are learned on an eighth of the rows, within these bounds.
SEARCH_ROWS = 2000  # In a large table, a kernel's width is chosen on this many rows.
MOST_FEATURES = 48  # In a large table, a kernel reads at most this many features.
KERNEL_COST = 0.005  # In a large table, a kernel must save this share of the error to be kept.
ITERATIVE_ROWS = 30_000  # Above this many rows, the Nyström solver replaces conjugate gradients.
BACKGROUND_ROWS = 50
BLOCK_ROWS = 50_000


@dataclass(frozen=True)
class View:
    """The standardised features that one member reads.

    Attributes
    ----------
    ranks : whether numbers are averaged with their ranks. That spreads a skewed column out, but
        its kinks would spoil a smooth kernel's fit
    columns : the features that it reads, or None for all
    """

    ranks: bool
    columns: np.ndarray | None = None


class TablePreprocessor(Preprocessor):
    """The preprocessor of tables.

    Attributes
    ----------
    reader_, standardise_ : from cells to numbers, and from those to features
    views_ : the features of each member
    weights_ : (members, features): how much each member relies on each feature
    background_ : some raw training rows, to explain answers against
    """

    views_: Sequence[View]
    background_: np.ndarray | None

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

    def features(self, raw: np.ndarray, indices: np.ndarray | slice, member: int) -> np.ndarray:
        return self._features(raw, indices, self.views_[member])

    def _features(self, raw: np.ndarray, indices: np.ndarray | slice, view: View) -> np.ndarray:
        if isinstance(indices, slice):
            return self.standardise_.transform(raw[indices], view.ranks, view.columns)
        # Gathering a block at a time spares a second copy of a long table.
        out = np.empty((len(indices), self._features(raw, slice(1), view).shape[1]))
        for top in range(0, len(indices), BLOCK_ROWS):
            block = slice(top, top + BLOCK_ROWS)
            out[block] = self._features(raw[indices[block]], slice(None), view)
        return out

    def mixed_outputs(self, raw: np.ndarray, shares: np.ndarray, models: Sequence[Any]) -> Any:
        members = zip(shares, models, self.views_, strict=True)
        return sum(
            share * model.tensor_.outputs(self._features(raw, slice(None), view))
            for share, model, view in members
            if share
        )

    def propose(self, task: Task) -> list[Member]:
        indices = task.rows.indices
        self.standardise_ = Standardise().fit(task.raw[indices], self.reader_.categorical)
        self.background_ = task.raw[indices[some_rows(len(indices), BACKGROUND_ROWS)]]
        width = max(1, len(self.standardise_.sources_))
        members: list[Member] = []
        views = []
        weights = []
        columns = None
        if len(task.rows) >= LEAST_STEP_ROWS and len(self.standardise_.sources_):
            views.append(View(ranks=False))
            features = partial(self._features, task.raw, indices, views[0])
            member, gains = step_member(features, self.standardise_.categorical_, task)
            members.append(member)
            weights.append(gains)
            if len(task.rows) > task.tuning_rows and width > MOST_FEATURES:
                columns = np.sort(np.argsort(-gains, kind="stable")[:MOST_FEATURES])
        with progress_bar("Fitting kernels", len(KERNELS)) as bar:
            for kind, learns in KERNELS if len(task.rows) <= ITERATIVE_ROWS else KERNELS[:2]:
                view = View(kind is LaplaceKernel, columns)
                rival = min((member.error for member in members), default=math.inf)
                member, settings = self._kernel_member(kind, learns, view, task, rival)
                members.append(member)
                views.append(view)
                weights.append(np.zeros(width))
                weights[-1][slice(None) if columns is None else columns] = settings.weights
                bar.update()
        self.views_ = views
        self.weights_ = np.array(weights)
        return members

    def _kernel_member(
        self, kind: type[DistanceKernel], learns: bool, view: View, task: Task, rival: float
    ) -> tuple[Member, KernelSettings]:
        is_small = len(task.rows) <= task.tuning_rows
        most = task.tuning_rows if is_small else min(task.tuning_rows, SEARCH_ROWS)
        chosen, validation = task.validation.for_tuning(most)
        rows = task.rows[chosen]
        X = self._features(task.raw, rows.indices, view)
        columns = np.arange(X.shape[1]) if view.columns is None else view.columns
        categorical = np.flatnonzero(np.isin(columns, self.standardise_.categorical_)).tolist()
        splits = list(validation.splits())
        by_fold: list[np.ndarray] = []
        settings = even_settings(kind, X.shape[1], categorical)
        if learns:
            trains = [train for train, _ in splits]
            if not is_small and validation.is_independent:
                trains = [np.arange(len(rows))]  # none of these is held out for the score
            count = int(np.clip(len(task.rows) // 8, *WEIGHT_ROWS))
            settings, by_fold = learn_by_fold(kind, X, rows, trains, categorical, count)
        factor, ridge, outputs = search_scale(settings, X, rows, validation)
        settings = replace(settings, weights=factor * settings.weights, ridge=ridge)

        if is_small:
            fitter = fitting.exact_fitter(settings.kernel, ridge, task.budget)
            if by_fold:  # a row is scored with the weights that never saw it
                outputs = np.zeros_like(rows.Y)
                for weights, (_, held) in zip(by_fold, splits, strict=True):
                    G = settings.gram(X, factor * weights)
                    outputs[held] = validation.kernel_outputs(G, rows, ridge)[held]
                outputs = outputs[validation.held]
        else:
            X = self._features(task.raw, task.rows.indices, view)
            fitter, outputs = fitting.hold_out(
                settings.kernel,
                ridge,
                X,
                task,
                lambda model, held: model.tensor_.outputs(X[held]),
                ITERATIVE_ROWS,
                rival,
            )

        def fit() -> Any:
            return fitter(self._features(task.raw, task.rows.indices, view), task.rows)

        error = task.rows[task.validation.held].error(outputs)
        return Member(outputs, fit, error, 0 if is_small else KERNEL_COST), settings

    def keep(self, members: Sequence[int]) -> None:
        self.views_ = [self.views_[k] for k in members]
        self.weights_ = self.weights_[list(members)]

    def column_weights(self, shares: np.ndarray) -> np.ndarray:
        """Return how much the mixture relies on each of the table's columns. They add up to 1."""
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
