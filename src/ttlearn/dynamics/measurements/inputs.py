"""Users' trajectories, checked and laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.runtime.checks import check_number, real_array


@dataclass(frozen=True)
class Trajectories:
    """All trajectories, laid end to end. A missing value is NaN."""

    states: np.ndarray
    controls: np.ndarray  # may have no columns
    derivatives: np.ndarray | None
    times: np.ndarray
    owners: np.ndarray  # each row's trajectory
    variables: list[str]
    control_names: list[str]

    @property
    def inputs(self) -> np.ndarray:
        return np.hstack([self.states, self.controls])

    @property
    def is_complete(self) -> np.ndarray:
        return ~np.isnan(self.inputs).any(axis=1) & ~np.isnan(self.times)


def _is_several(X: Any) -> bool:
    """Tell whether X holds several trajectories.

    A list of vectors is the rows of one trajectory, unless the vectors are long and few.
    """
    if not isinstance(X, list | tuple) or not len(X):
        return isinstance(X, np.ndarray) and X.ndim == 3
    is_vector = isinstance(X[0], pd.Series | np.ndarray) and np.ndim(X[0]) == 1
    return np.ndim(X[0]) == 2 or (is_vector and len(X[0]) > len(X))


def column_names(table: Any) -> list[str] | None:
    if isinstance(table, pd.Series):
        table = table.to_frame()
    named = isinstance(table, pd.DataFrame) and not isinstance(table.columns, pd.RangeIndex)
    return [str(name) for name in table.columns] if named else None


def numbers(table: Any, what: str, names: Sequence[str] | None = None) -> np.ndarray:
    """Return a table as a float array of shape (rows, columns).

    If it is a DataFrame with names, the columns ``names`` are taken, in that order.
    """
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame):
        columns = column_names(table)
        if columns and len(set(columns)) < len(columns):
            raise ValueError(f"{what} has two columns of one name. Rename one.")
        if names and columns:
            if missing := [name for name in names if name not in columns]:
                raise ValueError(
                    f"{what} has no column {missing[0]!r}; it has {', '.join(columns)}."
                )
            table = table.iloc[:, [columns.index(name) for name in names]]
        for name, column in table.items():
            if not pd.api.types.is_numeric_dtype(column.infer_objects()):
                raise ValueError(
                    f"Column {name!r} of {what} is not numbers. Drop it, or give it as t if it "
                    "holds the times."
                )
        if not any(map(pd.api.types.is_complex_dtype, table.dtypes)):
            table = table.to_numpy(float, na_value=np.nan)
    values = real_array(table, what)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{what} must have a row for each time; got shape {values.shape}.")
    if np.isinf(values).any():
        raise ValueError(f"{what} holds infinity. Make it NaN, which is a gap.")
    return values.reshape(len(values), -1)


def checked_times(t: Any, count: int, what: str = "The times") -> np.ndarray:
    """Return ``count`` rising times from times, from dates (as seconds), or from a step."""
    if np.ndim(t) == 0:
        check_number("A time step t", t, zero=False)
        return np.arange(count) * float(t)
    given = pd.Series(np.ravel(t) if np.ndim(t) > 1 else t)
    if given.dtype.kind in "mM":
        given = (given - given.min()).dt.total_seconds()
    times = numbers(given, "t")[:, 0]
    if len(times) != count:
        raise ValueError(f"There are {len(times)} times for {count} rows. Give one for each.")
    known = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[known])
    if (steps <= 0).any():
        place = int(np.argmax(steps <= 0))
        raise ValueError(
            f"{what} {'repeat' if steps[place] == 0 else 'run backwards'} at point "
            f"{known[place + 1] + 1}: {times[known[place + 1]]:g} follows {times[known[place]]:g}. "
            "Sort the rows and drop repeats, or split them into trajectories (dataset.trajectory)."
        )
    return times


def _one_each(given: Any, count: int, what: str) -> list[Any]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != count:
        raise ValueError(f"There are {count} trajectories, so {what} must be a list of as many.")
    return list(given)


def _stacked(
    parts: list[Any], what: str, lengths: list[int] | None, names: Sequence[str] | None
) -> np.ndarray:
    arrays = [numbers(part, what, names) for part in parts]
    if len({array.shape[1] for array in arrays}) > 1:
        raise ValueError(f"The trajectories of {what} differ in their number of columns.")
    if lengths and list(map(len, arrays)) != lengths:
        raise ValueError(f"{what} must have one row for each row of X.")
    return np.vstack(arrays)


def gather(X: Any, t: Any, derivatives: Any, controls: Any) -> Trajectories:
    """Check the arguments of ``EquationLearner.fit``, and lay the trajectories end to end."""
    several = _is_several(X)
    parts = list(X) if several else [X]
    names = column_names(parts[0])
    lengths = [len(part) for part in parts]
    states = _stacked(parts, "X", None, names)

    def beside(given: Any, what: str) -> list[Any]:
        return _one_each(given, len(parts), what) if several else [given]

    rates = None
    control_values = states[:, :0]
    control_names = None
    if derivatives is not None:
        tables = beside(derivatives, "derivatives")
        matched = names if names and set(names) == set(column_names(tables[0]) or ()) else None
        rates = _stacked(tables, "derivatives", lengths, matched)
    if controls is not None:
        tables = beside(controls, "controls")
        control_names = column_names(tables[0])
        control_values = _stacked(tables, "controls", lengths, control_names)
    t = 1.0 if t is None else t
    shared = not several or np.isscalar(t) or (np.ndim(next(iter(t))) == 0 and len(t) != len(parts))
    clocks = [t] * len(parts) if shared else beside(t, "t")
    times = []
    for k, (clock, count) in enumerate(zip(clocks, lengths, strict=True)):
        what = f"The times of trajectory {k + 1}" if len(parts) > 1 else "The times"
        times.append(checked_times(clock, count, what))
    owners = np.repeat(range(len(parts)), lengths)
    variables = names or [f"x{k}" for k in range(states.shape[1])]
    inputs = control_names or [f"u{k}" for k in range(control_values.shape[1])]
    all_times = np.concatenate(times)
    return Trajectories(states, control_values, rates, all_times, owners, variables, inputs)
