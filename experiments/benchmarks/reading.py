"""From a CSV file to a model's numbers, beside pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import OURS, Measurements
from ttlearn.datasets.files import load_files
from ttlearn.tables import ColumnReader

ROWS = 200_000
# pandas is told each convention. We have to find it.
ISO = {"date_format": "%Y-%m-%d %H:%M:%S"}
GERMAN = {"date_format": "%d.%m.%Y %H:%M", "sep": ";", "decimal": ","}
NO_SEARCH = {"groups": False, "ordered": False}
CASES: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    ("A CSV file, searched for groups and an order", ISO, {}),
    ("A CSV file, not searched", ISO, NO_SEARCH),
    ("A German CSV file, not searched", GERMAN, NO_SEARCH),
]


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


def _to_numbers(path: Path, **options: Any) -> np.ndarray:
    """Do what a run does: read the file, split it, fit the schema, and apply it to every row."""
    data = load_files(path, mixed=True, **options)
    reader = ColumnReader().fit(data.train.X)
    return np.vstack([reader.transform(data.train.X), reader.transform(data.test.X)])


def measure_reading(found: Measurements, quick: bool) -> None:
    rows = ROWS // 20 if quick else ROWS
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, options, ours in CASES:
            _table(rows).to_csv(path, index=False, **options)
            calls = {
                OURS: partial(_to_numbers, path, **ours),
                "pandas.read_csv": partial(pd.read_csv, path, parse_dates=["when"], **options),
            }
            found.compare(name, rows, calls, 3)
