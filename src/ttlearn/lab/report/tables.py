"""From the MLflow store to the CSV tables. Rows that the store cannot replace are kept."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ttlearn.lab.config import choices
from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.records.tracking import Store
from ttlearn.lab.report.studies import Planned
from ttlearn.lab.text import write_csv

GROUPS = ("dataset", "resolution", "features", "method")
METRICS = (
    *("train_size", "test_accuracy", "test_accuracy_std", "validation_accuracy"),
    *("train_accuracy", "train_scored", "alpha", "ridge", "solver", "peak_memory_mb"),
)
# Other studies are sweeps, whose runs may share a machine: their times mean little.
TIMED_STUDIES = ("best", "yardsticks")
RUN_FIGURES = ("samples", "misclassified", "confusion", "sensitivity")


def read_table(folder: Path, name: str) -> pd.DataFrame:
    file = folder / f"{name}.csv"
    return pd.read_csv(file, dtype={"commit": str}) if file.exists() else pd.DataFrame()


def _run_rows(planned: Planned, metrics: Metrics, commit: str) -> Iterator[dict[str, Any]]:
    row = {
        "study": planned.study,
        **{group: choices(planned.config)[group] for group in GROUPS},
        **{key: metrics.get(key) for key in METRICS},
        "fit_seconds": metrics["fit_seconds"] if planned.study in TIMED_STUDIES else None,
        "commit": commit[:10] + "-dirty" * commit.endswith("-dirty"),
        "command": planned.command,
    }
    for size, accuracy in metrics.get("curve_test_accuracy", {}).items():
        if int(size) < metrics["train_size"]:
            unscored = dict.fromkeys(["train_accuracy", "train_scored", "peak_memory_mb"])
            yield row | unscored | {"train_size": int(size), "test_accuracy": accuracy}
    yield row


def _confusion(predictions: pd.DataFrame) -> pd.DataFrame:
    """For each pair of labels: how many images, and how large their f(x) is."""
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
            rows = _run_rows(planned, json.loads(scratch.read_text()), run.data.tags["git_commit"])
            runs.append(pd.DataFrame(rows))

            dataset, resolution, _, method = (choices(planned.config)[own] for own in GROUPS)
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
