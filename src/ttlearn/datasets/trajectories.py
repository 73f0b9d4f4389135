"""A user's table of times and states, as trajectories."""

import hashlib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.datasets.columns import INDEX_NAME
from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.files import read_samples
from ttlearn.datasets.flows import Monomials, lorenz
from ttlearn.datasets.formats import matlab
from ttlearn.runtime.checks import check_number
from ttlearn.tables import dates
from ttlearn.tables.text import name_key

log = logging.getLogger(__name__)

# With or without a unit, as in "Time (s)" or "t_ms".
TIME_NAME = re.compile(
    r"(t|time|times|timestamp|date|datetime|elapsed|step|year|month|day|hour|minute|sec|second)s?"
    r"([ _/]?[(\[].*|[ _/][a-zµ]+)?"
)
TRAJECTORY_NAME = re.compile(
    r"(trajectory|traj|run|trial|episode|drop|replicate|experiment|series|subject|id)"
    r"([ _]?(id|no\.?|#))?"
)
STEP_NAME = re.compile(r"(ts|dt|time ?_?step|step ?_?size|sampling ?_?(time|period))(\W.*)?")

Name = str | int


@dataclass(frozen=True)
class Recording:
    """Measured trajectories. Each list has one entry per trajectory."""

    states: list[pd.DataFrame]
    times: list[np.ndarray]
    controls: list[pd.DataFrame] | None = None
    time_name: str = "t"
    true_laws: list[Monomials] | None = None  # of a simulation

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (*self.states, *self.times, *(self.controls or ())):
            digest.update(repr((part.shape, list(getattr(part, "columns", [])))).encode())
            digest.update(np.asarray(part, float).tobytes())
        return digest.hexdigest()[:16]


def simulate_lorenz(points: int = 5000, noise: float = 0.01, seed: int = 0) -> Recording:
    X, t = lorenz().measure(points, noise, seed)
    return Recording([pd.DataFrame(X, columns=list("xyz"))], [t], true_laws=lorenz().laws)


def _find(given: Name | Sequence[Name] | None, names: list[str], path: Path) -> list[str]:
    found = []
    keys = [*map(name_key, names)]
    for column in [given] if isinstance(given, str | int) else given or ():
        if isinstance(column, int) and -len(names) <= column < len(names):
            found.append(names[column])
        elif column in names or name_key(column) in keys:
            found.append(str(column) if column in names else names[keys.index(name_key(column))])
        else:
            raise DataError(f"{path} has no column {column!r}; its columns start {names[:6]}.")
    return found


def _numbers(cells: pd.Series) -> tuple[np.ndarray | None, bool]:
    """Return the values, or None for text; and whether they were dates, which become seconds."""
    if cells.dtype.kind == "M":
        seconds = dates.seconds(cells)
        return seconds - np.nanmin(seconds), True
    return cells.to_numpy(float) if cells.dtype.kind in "fiu" else None, False


def _rises(values: np.ndarray, groups: list[np.ndarray]) -> bool:
    """Tell whether the values nearly always rise. A few faults are left for the learner to name."""
    steps = np.concatenate([np.diff(values[rows]) for rows in groups])
    return np.sum(steps > 0) > 0.9 * np.sum(~np.isnan(steps))


def _time_column(
    columns: dict[str, np.ndarray], dated: list[str], groups: list[np.ndarray]
) -> str | None:
    """Guess the column of times: by its name, as one of dates, or as a rising first column."""
    rising = [name for name, values in columns.items() if _rises(values, groups)]
    named = [name for name in columns if TIME_NAME.fullmatch(name_key(name))]
    # A step is only a count, and T is more often a temperature than a time.
    named.sort(key=lambda name: (name not in rising, name_key(name) == "step"))
    named = [name for name in named if name in rising or not re.match(r"T(\b|_)", name)]
    if named or dated:
        return [*named, *dated][0]
    if rising and rising[0] == next(iter(columns), None):
        log.warning("Warning: taking %s for the time. If it is not, set dataset.time.", rising[0])
        return rising[0]
    return None


def _groups(table: pd.DataFrame, given: list[str], taken: list[str]) -> tuple[list, list[str]]:
    """Return each trajectory's rows, and the columns that tell the trajectories apart."""
    guesses = (
        name
        for name in table
        if name not in taken
        and TRAJECTORY_NAME.fullmatch(name_key(name))
        and 2 * table[name].nunique() <= len(table)
    )
    if not (names := given or [*guesses][:1]):
        return [np.arange(len(table))], []
    # A spreadsheet often names a trajectory on its first row only.
    codes = table[names].astype(object).ffill().groupby(names, sort=False, dropna=False).ngroup()
    return [np.flatnonzero(codes == code) for code in codes.unique()], names


def _read_table(path: Path, request: Request, has_step: bool) -> pd.DataFrame:
    variables = matlab.read_columns(path)
    # Given the step, a matrix is the states whatever stands beside it.
    is_matrix = has_step and any(variable.shape[1] > 1 for variable in variables.values())
    if len(variables) > 1 and not is_matrix:
        return pd.DataFrame(
            {
                name if array.shape[1] == 1 else f"{name}{k}": column
                for name, array in variables.items()
                for k, column in enumerate(array.T)
            }
        )
    samples = read_samples(path, request, "train", None)[0]
    if samples.shape:
        raise DataError(f"{path} holds pictures. Give a table with a row for each time.")
    roles = samples.source.roles
    # A delimiter at the end of each line makes an empty last column, which is no loss.
    for k in (k for k, role in enumerate(roles) if role == "other" and "feature" in roles[k:]):
        log.warning("Warning: leaving out the empty column at position %d of %s.", k, path)
    table = pd.DataFrame(samples.X)
    return table.set_axis(samples.columns or [f"x{k}" for k in range(table.shape[1])], axis=1)


def _numeric_columns(
    table: pd.DataFrame, needed: list[str], path: Path
) -> tuple[dict[str, np.ndarray], list[str], dict[str, float]]:
    """Return the columns of numbers, the names of those that were dates, and the lone numbers."""
    columns = {}
    dated = []
    constants = {}
    for name in table:
        if name not in needed and INDEX_NAME.fullmatch(name_key(name)):
            continue
        values, is_date = _numbers(table[name])
        filled = table[name].count()
        if values is not None and filled > 1:
            columns[name] = values
            dated += [name] if is_date else []
            continue
        problem = {0: "is empty", 1: "has only one value"}.get(filled, "is not numbers")
        if name in needed:
            raise DataError(f"Column {name!r} of {path} {problem}. Name another.")
        log.warning("Warning: leaving out column %r of %s, which %s.", name, path, problem)
        if values is not None and filled:
            constants[name] = float(np.nanmax(values))
    return columns, dated, constants


def _unstated_step(constants: dict[str, float], has_named_states: bool, path: Path) -> float:
    """Return the time between rows of a table that has no times."""
    for name, value in constants.items():
        if STEP_NAME.fullmatch(name_key(name)):
            log.warning("Warning: taking %s = %g for the time between rows.", name, value)
            return value
    if not has_named_states:
        raise DataError(
            f"It is not clear which column of {path} holds the times. Name it with dataset.time, "
            "or give the time between rows, as in dataset.step=0.01."
        )
    log.warning("Warning: %s has no times, so a row is one unit of time. Set dataset.step.", path)
    return 1.0


def read_trajectories(
    train: str | Path,
    time: Name | None = None,
    trajectory: Name | Sequence[Name] | None = None,
    controls: Name | Sequence[Name] | None = None,
    step: float | None = None,
    ignore: Name | Sequence[Name] = (),
    encoding: str | None = None,
    sheet: Any = None,
    header: int | bool | Sequence[int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    states: Name | Sequence[Name] | None = None,
) -> Recording:
    """Read a table of times and states as trajectories.

    Columns go by name, or by position from 0. docs/dynamics.md explains the arguments.
    """
    path = Path(str(train)).expanduser()
    request = Request(False, encoding=encoding, sheet=sheet and str(sheet), mixed=True, named=False)
    request = replace(
        request, header=header, delimiter=delimiter, decimal=decimal, local_time=False
    )
    table = _read_table(path, request, step is not None)
    names = list(table)
    time_names, control_names, left_out, chosen = (
        _find(given, names, path) for given in (time, controls, ignore, states)
    )
    if twice := [name for name in chosen if name in [*time_names, *control_names, *left_out]]:
        raise DataError(f"Column {twice[0]!r} cannot be a state and have another role. Choose one.")
    needed = [*time_names, *control_names, *chosen]
    groups, keys = _groups(table, _find(trajectory, names, path), [*needed, *left_out])
    columns, dated, constants = _numeric_columns(table.drop(columns=keys + left_out), needed, path)
    # A row of units under the header would otherwise be a trajectory of its own.
    is_filled = pd.DataFrame(columns, table.index).notna().any(axis=1).to_numpy()
    groups = [rows for rows in groups if is_filled[rows].any()] or groups
    if step is None and not time_names:
        spare = {name: values for name, values in columns.items() if name not in chosen}
        found = _time_column(spare, dated, groups)
        time_names = [found] if found else []
        step = None if found else _unstated_step(constants, bool(chosen), path)
    if step is not None:
        check_number("dataset.step", step, zero=False)
        times = [np.arange(len(rows)) * float(step) for rows in groups]
        time_name = "t"
    else:
        times = [columns[time_names[0]][rows] for rows in groups]
        time_name = f"seconds of {time_names[0]}" if time_names[0] in dated else time_names[0]
    numbers = pd.DataFrame(columns)
    chosen = chosen or [
        name for name in columns if name not in [*time_names, *dated, *control_names]
    ]
    if not chosen:
        raise DataError(f"{path} has no column of states beside its times. Check dataset.ignore.")
    inputs = [numbers[control_names].iloc[rows] for rows in groups] if control_names else None
    return Recording([numbers[chosen].iloc[rows] for rows in groups], times, inputs, time_name)
