"""From the MLflow store to the CSV tables. Rows that the store cannot replace are kept."""

import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from reproduction.studies import Planned
from ttlearn.lab.config import choices
from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.records.tracking import Store
from ttlearn.lab.text import write_csv

GROUPS = ("dataset", "resolution", "features", "method")
METRICS = (
    *("train_size", "test_accuracy", "test_accuracy_std", "validation_accuracy"),
    *("train_accuracy", "train_scored", "alpha", "ridge", "solver", "peak_memory_mb"),
)
# Other studies are sweeps, whose runs may share a machine: their times mean little.
TIMED_STUDIES = ("headline", "paper", "best", "yardsticks")
# One fit gives a whole curve, so these stand only in the row of its largest size.
OF_WHOLE_CURVE = ("train_accuracy", "train_scored", "peak_memory_mb", "fit_seconds")
RUN_FIGURES = ("samples", "misclassified", "confusion", "sensitivity")


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """Return one of the CSV tables, or an empty table if the folder lacks it."""
    file = folder / f"{name}.csv"
    return pd.read_csv(file, dtype={"commit": str}) if file.exists() else pd.DataFrame()


def short_commit(commit: str) -> str:
    """Return a commit as the tables name it."""
    return commit[:10] + ("-dirty" if commit.endswith("-dirty") else "")


def recorded_commands(folder: Path, commit: str) -> set[tuple[str, str]]:
    """Return the study and the command of each run that the tables hold from exactly this code."""
    runs = read_table(folder, "runs")
    if runs.empty or not re.fullmatch(r"[0-9a-f]+", commit):
        return set()
    rows = runs[runs.commit == short_commit(commit)]
    return set(zip(rows.study, rows.command, strict=True))


def _run_rows(planned: Planned, metrics: Metrics, tags: dict[str, str]) -> Iterator[dict[str, Any]]:
    """Yield a run's row, after one for each smaller size of its learning curve."""
    is_timed = planned.study in TIMED_STUDIES
    row = {
        "study": planned.study,
        **{group: choices(planned.config)[group] for group in GROUPS},
        **{key: metrics.get(key) for key in METRICS},
        "fit_seconds": metrics["fit_seconds"] if is_timed else None,
        "machine": f"{tags['cores']} cores of {tags['cpu']}" if is_timed else None,
        "commit": short_commit(tags["git_commit"]),
        "command": planned.command,
    }
    for size, accuracy in metrics.get("curve_test_accuracy", {}).items():
        if int(size) < metrics["train_size"]:
            point = {"train_size": int(size), "test_accuracy": accuracy}
            yield row | dict.fromkeys(OF_WHOLE_CURVE) | point
    yield row


def _confusion(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return, for each pair of labels, the number of images and the size of their f(x)."""
    largest = predictions.filter(like="score_").abs().max(axis=1)
    pairs = predictions.assign(largest=largest).groupby(["true", "predicted"], as_index=False)
    return pairs.agg(
        count=("largest", "size"), near_zero=("unfamiliar", "sum"), mean_score=("largest", "mean")
    )


def _merge(folder: Path, name: str, parts: list[pd.DataFrame], keys: list[str]) -> None:
    if not parts:
        return
    table = pd.concat(parts)
    old = read_table(folder, name)
    if not old.empty:
        replaced = old.set_index(keys).index.isin(table.set_index(keys).index)
        table = pd.concat([old[~replaced], table])
    table = table.infer_objects().sort_values(keys, kind="stable")
    write_csv(folder / f"{name}.csv", table.round(6))


def collect(plan: Sequence[Planned], store: Store, folder: Path) -> None:
    """Update the CSV tables and the figures with the planned runs that the store has."""
    runs = []
    confusions = []
    exact: dict[tuple[str, str], pd.Series] = {}
    default: dict[tuple[str, str], pd.Series] = {}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name, "file")
        for planned in plan:
            run = store.finished_with(planned.config)
            if run is None:
                continue
            store.fetch(run, "metrics.json", scratch)
            rows = _run_rows(planned, json.loads(scratch.read_text()), run.data.tags)
            runs.append(pd.DataFrame(rows))

            dataset, resolution, _, method = (choices(planned.config)[group] for group in GROUPS)
            whole = method == "mandy" and not planned.config["train_size"]
            if not whole or planned.study not in ("paper", "kernels"):
                continue
            store.fetch(run, "predictions.csv", scratch)
            predictions = pd.read_csv(scratch)
            if planned.study == "kernels":
                default[dataset, resolution] = predictions["predicted"]
                continue
            if planned.config["curve"]:
                exact[dataset, resolution] = predictions["predicted"]
            confusions.append(
                _confusion(predictions).assign(dataset=dataset, resolution=resolution)
            )
            for figure in RUN_FIGURES if resolution == "reduced" else ():
                store.fetch(
                    run, f"figures/{figure}.png", folder / f"figures/{dataset}_{figure}.png"
                )
    agreements = [
        pd.DataFrame(
            [[*key, (exact[key] == default[key]).mean()]], columns=[*GROUPS[:2], "same_predictions"]
        )
        for key in sorted(exact.keys() & default.keys())
    ]
    _merge(folder, "runs", runs, ["study", "command"])
    _merge(folder, "confusion", confusions, ["dataset", "resolution"])
    _merge(folder, "agreement", agreements, ["dataset", "resolution"])
