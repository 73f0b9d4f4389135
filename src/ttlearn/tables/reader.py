"""A table of any kind of cells as a matrix, with its columns matched by name."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from ttlearn.basis.gram import dense_samples
from ttlearn.tables.cells import clean_text
from ttlearn.tables.columns import Column, describe


def as_frame(X: Any) -> pd.DataFrame:
    """A DataFrame as it is; anything else that holds rows, checked and wrapped."""
    if hasattr(X, "to_pandas"):  # Polars, Arrow
        X = X.to_pandas()
    if isinstance(X, list | tuple) and X and isinstance(X[0], dict):
        X = pd.DataFrame(X)
    if isinstance(X, pd.DataFrame) and X.size:
        return X
    if sparse.issparse(X):
        return pd.DataFrame(dense_samples(X), copy=False)
    dtype = object if isinstance(X, list | tuple) else None
    return pd.DataFrame(check_array(X, dtype=dtype, ensure_all_finite=False), copy=False)


def name_key(name: object) -> str:
    """A column's name without what differs between two people's spellings of it."""
    return " ".join(clean_text(str(name)).casefold().split())


def match_columns(names: Sequence[str | int], given: Sequence[Any], owner: str) -> list[int]:
    """Where each of ``names`` is among ``given``: by name, or in order where there are none."""
    for spell in (str, name_key):
        keys, counts = [*map(spell, given)], Counter(map(spell, given))
        if all(counts[spell(name)] == 1 for name in names):
            places = {key: place for place, key in enumerate(keys)}
            # Numbers that merely count another table's columns are no names.
            if len(given) == len(names) or _are_names(given) or list(names) != [*range(len(names))]:
                return [places[spell(name)] for name in names]
    if _are_names(names) and _are_names(given):
        faulty = [name for name in names if counts[name_key(name)] != 1]
        raise ValueError(
            f"X lacks columns that {owner} was fitted on, or has them twice: {faulty[:5]}. "
            "Add or rename them."
        )
    if len(given) != len(names):
        raise ValueError(
            f"X has {len(given)} features, but {owner} is expecting {len(names)} features as "
            "input. Give the columns of the training data, without the label."
        )
    return list(range(len(names)))


def _are_names(columns: Sequence[Any]) -> bool:
    return any(isinstance(name, str) for name in columns)


class ColumnReader(BaseEstimator):
    """Numbers stay, categories become codes, and dates become times, seasons and weekdays.

    Attributes
    ----------
    columns_ : one Column for each column of the training data
    """

    columns_: list[Column]

    def fit(self, X: Any) -> Self:
        frame = as_frame(X)
        names = [int(n) if isinstance(n, int | np.integer) else str(n) for n in frame.columns]
        if repeated := [name for name, count in Counter(map(str, names)).items() if count > 1]:
            raise ValueError(f"X has more than one column named {repeated[0]!r}. Rename one.")
        self.columns_ = [describe(name, frame.iloc[:, k]) for k, name in enumerate(names)]
        return self

    @property
    def names(self) -> list[str | int]:
        return [column.name for column in self.columns_]

    @property
    def categorical(self) -> np.ndarray:
        """For each column of the matrix, whether it holds codes."""
        return np.array([flag for column in self.columns_ for flag in column.categorical], bool)

    @property
    def sources(self) -> np.ndarray:
        """For each column of the matrix, the position of the table's column that it came from."""
        return np.repeat(range(len(self.columns_)), [len(c.categorical) for c in self.columns_])

    def transform(self, X: Any, owner: str = "the model") -> np.ndarray:
        """A float matrix, with NaN for gaps."""
        frame, sources = as_frame(X), self.sources
        places = match_columns(self.names, list(frame.columns), owner)
        matrix, lefts = (
            np.empty((len(frame), len(sources))),
            np.searchsorted(sources, range(len(places))),
        )
        for column, place, left in zip(self.columns_, places, lefts, strict=True):
            values = column.read(frame.iloc[:, place])
            matrix[:, left : left + values.shape[1]] = values
        return matrix
