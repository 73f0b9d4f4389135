"""Which rows are held out, for every choice that an automatic model makes and for its score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.auto.rows import Rows
from ttlearn.runtime.splits import split
from ttlearn.solvers.selection.leave_one_out import Factor, leave_one_out

NEVER = -1  # This is the fold of the rows that are always trained on.
FOLDS = 3
GROUP_FOLDS = 5
MANY_GROUPS = 500  # With this many groups, one fold is enough to judge by.
HELD_SHARE = 0.2
PERIOD_SHARE = 0.15  # Each held-out period has this share of the rows.
LEAST_PART = 20  # A period or a fold with fewer rows is not judged by itself.
MOST_STRETCHES = 4  # For the intervals, each period is cut into at most this many stretches.
LEAST_STRETCH = 100  # A stretch has at least this many rows.
MOST_HELD_OUT = 5000  # At most this many independent rows are held out.

Split = tuple[np.ndarray, np.ndarray]  # the indices of training rows, and of held-out rows


@dataclass(frozen=True)
class Validation:
    """The folds of some rows.

    Attributes
    ----------
    folds : for each row the fold in which it is held out, or NEVER. A fold of rows in order of
        time is predicted from the earlier rows alone
    groups, times : each row's group, or its position in time; None where rows are independent
    """

    folds: np.ndarray
    groups: np.ndarray | None = None
    times: np.ndarray | None = None

    @property
    def held(self) -> np.ndarray:
        return np.flatnonzero(self.folds != NEVER)

    @property
    def is_independent(self) -> bool:
        return self.groups is None and self.times is None

    def splits(self) -> Iterator[Split]:
        for fold in np.unique(self.folds[self.held]):
            is_train = self.folds != fold if self.times is None else self.folds < fold
            yield np.flatnonzero(is_train), np.flatnonzero(self.folds == fold)

    def for_tuning(self, most: int) -> tuple[np.ndarray, "Validation"]:
        """Return at most ``most`` rows to choose a kernel's settings on, and their folds."""
        if self.is_independent and (self.folds == NEVER).any():
            # These can be left out one by one, so the held-out rows are not needed.
            chosen = np.flatnonzero(self.folds == NEVER)[:most]
            return chosen, Validation(np.arange(len(chosen)) % FOLDS)
        return np.arange(len(self.folds))[:most], replace(self, folds=self.folds[:most])

    def kernel_outputs(self, G: np.ndarray, rows: Rows, ridge: float) -> np.ndarray:
        """Return a kernel model's outputs on each row when that is held out, and 0 elsewhere."""
        shifts = ridge / rows.weights
        if self.is_independent:
            return leave_one_out(G, rows.Y, shifts)
        outputs = np.zeros_like(rows.Y)
        for train, held in self.splits():
            outputs[held] = G[np.ix_(held, train)] @ dual_weights(G, rows, ridge, train)
        return outputs

    def parts(self) -> list[np.ndarray]:
        """Return a mask of the held-out rows for each period, or for each fold of groups."""
        if self.is_independent:
            return []
        codes = self.folds[self.held]
        if self.times is None and self.groups is not None and not np.ptp(codes):
            codes = np.unique(self.groups[self.held], return_inverse=True)[1] % GROUP_FOLDS
        masks = (codes == code for code in np.unique(codes))
        return [mask for mask in masks if mask.sum() >= LEAST_PART]

    def stretches(self) -> list[np.ndarray]:
        """Return the parts, with each period cut into shorter stretches if it has the rows."""
        if self.times is None:
            return self.parts()
        times = self.times[self.held]
        masks = []
        for part in self.parts():
            count = int(np.clip(part.sum() // LEAST_STRETCH, 1, MOST_STRETCHES))
            for stretch in np.array_split(np.sort(times[part]), count):
                masks.append(part & (stretch[0] <= times) & (times <= stretch[-1]))
        return masks

    def effective_size(self, errors: np.ndarray) -> float:
        """Return how many independent rows the held-out rows, with these errors, are worth."""
        errors = errors[:, np.argmax(errors.var(axis=0))]
        errors = errors - errors.mean()
        squares = errors @ errors
        if self.is_independent or not squares:
            return len(errors)
        if self.times is not None:
            series = errors[np.argsort(self.times[self.held])]
            correlation = np.clip(series[1:] @ series[:-1] / squares, 0, 0.99)
            inflation = (1 + correlation) / (1 - correlation)
        else:
            assert self.groups is not None
            inflation = np.sum(np.bincount(self.groups[self.held], errors) ** 2) / squares
        return float(np.clip(len(errors) / max(inflation, 1), 1, None))

    def describe(self) -> str:
        count = f"{len(self.held):,} rows"
        if self.times is not None:
            return f"the latest {count}" if self.groups is None else f"{count} of the latest groups"
        if self.groups is not None:
            return (
                f"{count} of {len(np.unique(self.groups[self.held])):,} groups, each held out whole"
            )
        return count


def dual_weights(G: np.ndarray, rows: Rows, ridge: float, train: np.ndarray) -> np.ndarray:
    if not len(train):
        return rows.Y[train]
    return Factor(G.take(train, 0).take(train, 1), ridge / rows.weights[train]).solve(rows.Y[train])


def group_codes(groups: Any, rows: int) -> np.ndarray:
    """Number the groups in the order of their names, so that the rows' order changes nothing."""
    names = pd.Series(np.ravel(groups) if np.ndim(groups) > 1 else groups)
    if np.ndim(groups) == 0 or len(names) != rows:
        raise ValueError(f"groups must have one entry for each of the {rows:,} rows of X.")
    if names.isna().any():
        raise ValueError(
            f"groups is missing in {names.isna().sum():,} rows, the first at position "
            f"{names.isna().argmax()}. Give each row its group."
        )
    return pd.factorize(names.astype(str), sort=True)[0]


def plan_validation(
    indices: np.ndarray,
    groups: np.ndarray | None,
    ordered: bool,
    most_folded: int,
    rng: np.random.RandomState,
) -> Validation:
    """Assign the folds of shuffled rows. Up to ``most_folded`` rows, each is held out in turn."""
    size = len(indices)
    if groups is None and not ordered:  # their copies are merged
        if size <= most_folded:
            return Validation(split(np.arange(size), [1] * FOLDS))
        held = min(int(HELD_SHARE * size), MOST_HELD_OUT)
        return Validation(split(np.arange(size), [size - held, held]) + NEVER)
    # Without groups, each row is a group of its own.
    codes = np.unique(indices if groups is None else groups[indices], return_inverse=True)[1]
    if not codes.any():
        what = "ordered=True needs two rows" if groups is None else "groups needs two groups"
        raise ValueError(f"{what} or more, so that one can be held out. Leave it out.")
    if ordered:
        in_time = np.argsort(indices, kind="stable")
        folds = np.empty(size, int)
        sizes = [1 - FOLDS * PERIOD_SHARE, *[PERIOD_SHARE] * FOLDS]
        folds[in_time] = split(codes[in_time], sizes) + NEVER
        return Validation(folds, None if groups is None else codes, indices)
    if codes.max() + 1 >= MANY_GROUPS and size > most_folded:
        return Validation(split(codes, [GROUP_FOLDS - 1, 1], rng) + NEVER, codes)
    return Validation(split(codes, [1] * GROUP_FOLDS, rng), codes)
