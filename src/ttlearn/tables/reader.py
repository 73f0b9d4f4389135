"""A table of any kind of cells as a matrix, with its columns matched by name."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from ttlearn.basis.gram import dense_samples
from ttlearn.tables.cells import Cells
from ttlearn.tables.columns import Column, warn_of_data
from ttlearn.tables.schema import describe, with_decimal_marks
from ttlearn.tables.text import name_key

CONVENTIONS = "ttlearn.conventions"  # a key of DataFrame.attrs


def as_frame(X: Any) -> pd.DataFrame:
    """Return a DataFrame as it is. Check and wrap anything else that holds rows."""
    if type(X).__name__ == "LazyFrame":
        raise ValueError("X is a LazyFrame, which has no rows yet. Pass X.collect().")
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


def remember_conventions(frame: pd.DataFrame, columns: Iterable[Column]) -> None:
    """Note on a frame how its file wrote the numbers and dates, for a model fitted on the frame.

    The note is one string, because pandas copies ``attrs`` in every operation.
    """
    conventions = {
        f"{column.kind} {column.name}": {
            field: getattr(column, field) for field in ("spelling", "unit", "settled", "zone")
        }
        for column in columns
        if column.kind in ("number", "date")
    }
    frame.attrs[CONVENTIONS] = json.dumps(conventions)


def match_columns(names: Sequence[str | int], given: Sequence[Any], owner: str) -> list[int]:
    """Find each of ``names`` among ``given``: by name, or in order where there are none."""
    for spell in (str, name_key):
        keys = [spell(name) for name in given]
        counts = Counter(keys)
        if all(counts[spell(name)] == 1 for name in names):
            positions = {key: position for position, key in enumerate(keys)}
            # Numbers that merely count another table's columns are no names.
            if len(given) == len(names) or _are_names(given) or list(names) != [*range(len(names))]:
                return [positions[spell(name)] for name in names]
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


def _plain_numbers(frame: pd.DataFrame) -> np.ndarray:
    """Mark the columns that NumPy holds as numbers. They need no parser, so go in one block."""
    return np.array(
        [isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes]
    )


class ColumnReader(BaseEstimator):
    """The fitted schema of a table. It learns each column's format once, and then applies it.

    Numbers stay, categories become codes, and dates become times, seasons, weekdays and hours.

    Attributes
    ----------
    columns_ : one Column for each column of the training data
    notes_ : the warnings that ``fit`` gave
    """

    columns_: list[Column]

    def fit(self, X: Any) -> Self:
        frame = as_frame(X)
        names = [int(n) if isinstance(n, int | np.integer) else str(n) for n in frame.columns]
        if repeated := [name for name, count in Counter(map(str, names)).items() if count > 1]:
            raise ValueError(f"X has more than one column named {repeated[0]!r}. Rename one.")
        self.notes_: list[str] = []
        self.columns_ = [Column(name, "number") for name in names]
        others = np.flatnonzero(~_plain_numbers(frame)).tolist()
        table = [Cells(frame.iloc[:, k]) for k in others]
        described = [
            describe(names[k], cells, self.notes_.append)
            for k, cells in zip(others, table, strict=True)
        ]
        described = with_decimal_marks(described, table, self.notes_.append)
        for k, column in zip(others, described, strict=True):
            self.columns_[k] = column
        conventions = json.loads(frame.attrs.get(CONVENTIONS, "{}"))
        for k, column in enumerate(self.columns_):
            if from_file := conventions.get(f"{column.kind} {column.name}"):
                self.columns_[k] = replace(column, **from_file)
        for note in self.notes_:
            warn_of_data(note)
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

    def transform(
        self, X: Any, owner: str = "the model", unused: Collection[int] = ()
    ) -> np.ndarray:
        """Return a float matrix with NaN for gaps, and for the columns that are ``unused``."""
        frame = as_frame(X)
        positions = np.array(match_columns(self.names, list(frame.columns), owner))
        sources = self.sources
        starts = np.searchsorted(sources, range(len(positions)))
        kinds = np.array([column.kind for column in self.columns_], object)
        kinds[list(unused)] = "unused"
        plain = (kinds == "number") & _plain_numbers(frame)[positions]
        # Filling whole columns is much the quickest in column order.
        matrix = np.full((len(frame), len(sources)), np.nan, order="F")
        if plain.any():
            numbers = frame.take(positions[plain], axis=1).to_numpy(np.float64)
            matrix.T[starts[plain]] = numbers.T
            matrix[np.isinf(matrix)] = np.nan

        others = np.flatnonzero(~plain & (kinds != "unused"))
        table = [Cells(frame.iloc[:, positions[k]]) for k in others]
        columns = with_decimal_marks([self.columns_[k] for k in others], table, warn_of_data)
        for start, column, cells in zip(starts[others], columns, table, strict=True):
            values = column.read(cells)
            matrix[:, start : start + values.shape[1]] = values
        return np.ascontiguousarray(matrix)
