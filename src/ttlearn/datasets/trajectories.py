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
from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import read_samples
from ttlearn.datasets.flows import Law, lorenz
from ttlearn.datasets.request import Request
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
    r"(trajectory|traj|run|trial|episode|replicate|experiment|series|subject|id)([ _]?(id|no\.?))?"
)

Name = str | int


@dataclass(frozen=True)
class Recording:
    """One entry per trajectory."""

    states: list[pd.DataFrame]
    times: list[np.ndarray]
    controls: list[pd.DataFrame] | None = None
    time_name: str = "t"
    true_laws: list[Law] | None = None  # of a simulation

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
    found, keys = [], [*map(name_key, names)]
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
    """Nearly always: a few faults are for the learner to name."""
    steps = np.concatenate([np.diff(values[rows]) for rows in groups])
    return np.sum(steps > 0) > 0.9 * np.sum(~np.isnan(steps))


def _time_column(
    columns: dict[str, np.ndarray], dated: list[str], groups: list[np.ndarray], path: Path
) -> str:
    rising = [name for name, values in columns.items() if _rises(values, groups)]
    named = [name for name in columns if TIME_NAME.fullmatch(name_key(name))]
    # A step is only a count, and T is more often a temperature than a time.
    named.sort(key=lambda name: (name not in rising, name_key(name) == "step"))
    if (
        found := [name for name in named if name in rising or not re.match(r"T(\b|_)", name)]
        + dated
    ):
        return found[0]
    if rising and rising[0] == next(iter(columns)):
        log.warning("Warning: taking %s for the time. If it is not, set dataset.time.", rising[0])
        return rising[0]
    raise DataError(
        f"It is not clear which column of {path} holds the times. Name it with dataset.time, or "
        "give the time between rows, as in dataset.step=0.01."
    )


def _groups(table: pd.DataFrame, given: list[str], taken: list[str]) -> tuple[list, list[str]]:
    """Each trajectory's rows, and the column that tells."""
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
) -> Recording:
    """Columns go by name, or by position from 0. docs/dynamics.md explains the arguments."""
    path = Path(str(train)).expanduser()
    request = Request(False, encoding=encoding, sheet=sheet and str(sheet), mixed=True, named=False)
    request = replace(
        request, header=header, delimiter=delimiter, decimal=decimal, local_time=False
    )
    samples = read_samples(path, request, "train", None)[0]
    if samples.shape:
        raise DataError(f"{path} holds pictures. Give a table with a row for each time.")
    table = pd.DataFrame(samples.X)
    names = samples.columns or [f"x{k}" for k in range(table.shape[1])]
    table = table.set_axis(names, axis=1)
    clock, pushes, left_out = (_find(given, names, path) for given in (time, controls, ignore))
    groups, keys = _groups(table, _find(trajectory, names, path), [*clock, *pushes, *left_out])
    columns, dated = {}, list[str]()
    for name in (name for name in names if name not in [*keys, *left_out]):
        values, is_date = _numbers(table[name])
        if name not in [*clock, *pushes] and INDEX_NAME.fullmatch(name_key(name)):
            continue
        if values is not None and not np.isnan(values).all():
            columns[name], dated = values, dated + [name] * is_date
        elif name in [*clock, *pushes]:
            raise DataError(f"Column {name!r} of {path} is not numbers. Name another.")
        else:
            log.warning("Warning: leaving out column %r of %s, which is not numbers.", name, path)
    if step is not None:
        check_number("dataset.step", step, zero=False)
        times, time_name = [np.arange(len(rows)) * float(step) for rows in groups], "t"
    else:
        time_name = clock[0] if clock else _time_column(columns, dated, groups, path)
        times, clock = [columns[time_name][rows] for rows in groups], [time_name]
        time_name = f"seconds of {time_name}" if time_name in dated else time_name
    numbers = pd.DataFrame(columns).drop(columns=[*clock, *dated])
    if numbers.shape[1] <= len(pushes):
        raise DataError(f"{path} has no column of states beside its times. Check dataset.ignore.")
    states = [numbers.drop(columns=pushes).iloc[rows] for rows in groups]
    inputs = [numbers[pushes].iloc[rows] for rows in groups] if pushes else None
    return Recording(states, times, inputs, time_name)
