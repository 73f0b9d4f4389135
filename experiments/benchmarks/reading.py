"""From a CSV file to a model's numbers, beside pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import Measurements, best_times
from ttlearn.datasets.files import load_files
from ttlearn.tables import ColumnReader

ROWS = 200_000
TEN_TIMES = "ttlearn, ten times the rows"
# pandas is told each convention. We have to find it.
CONVENTIONS: dict[str, dict[str, Any]] = {
    "decimal points and ISO dates": {"date_format": "%Y-%m-%d %H:%M:%S"},
    "decimal commas and day first": {"date_format": "%d.%m.%Y %H:%M", "sep": ";", "decimal": ","},
}


def _table(rows: int) -> pd.DataFrame:
    """Return six columns of numbers, two with gaps; two of text; one of times; and a label."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(100, 30, (rows, 5)).round(4)).add_prefix("x")
    table["count"] = rng.integers(0, 1000, rows)
    for name in ("x0", "x1"):
        table[name] = table[name].mask(rng.random(rows) < 0.05)
    table["colour"] = rng.choice(["red", "green", "blue", ""], rows)
    table["town"] = rng.choice([f"town {k}" for k in range(500)], rows)
    minutes = pd.to_timedelta(rng.integers(0, 2_000_000, rows), "min")
    table["when"] = pd.Timestamp("2020-01-01") + minutes
    table["label"] = rng.choice(["yes", "no"], rows)
    return table


def _to_numbers(path: Path) -> np.ndarray:
    """Do what a run does: read the file, split it, fit the schema, and apply it to every row."""
    data = load_files(path, mixed=True)
    reader = ColumnReader().fit(data.train.X)
    return np.vstack([reader.transform(data.train.X), reader.transform(data.test.X)])


def measure_reading(found: Measurements) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        larger = Path(folder, "larger.csv")
        for name, options in CONVENTIONS.items():
            _table(ROWS).to_csv(path, index=False, **options)
            calls = {
                "pandas.read_csv": partial(pd.read_csv, path, parse_dates=["when"], **options),
                "ttlearn": partial(_to_numbers, path),
            }
            if not larger.exists():
                _table(10 * ROWS).to_csv(larger, index=False, **options)
                calls[TEN_TIMES] = partial(_to_numbers, larger)
            for by, seconds in best_times(calls, 3).items():
                found.add(f"Read, {name}", by, 10 * ROWS if by == TEN_TIMES else ROWS, seconds)
