"""summary.csv and summary.png: each setting's mean and standard deviation over the seeds."""

import re
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.lab.figures import canvas
from ttlearn.lab.figures.sweep import error_bars
from ttlearn.lab.sweep_table import SCORES, SweptJob, aligned
from ttlearn.lab.text import write_csv

SCORE = re.compile(
    r"(train|validation|test)_(accuracy|balanced_accuracy|macro_f1|auc|log_loss|r2|relative_error)"
    r"|held_out_score|coefficient_error|parameters"
)
TIMES = "fit_seconds", "predict_seconds"
SEEDLESS = "the seed changes nothing"


def _fingerprint(job: SweptJob) -> Any:
    """Return all that the job found. Equal scores alone could be chance."""
    file = job.folder / "predictions.csv"
    scores = {key: value for key, value in (job.metrics or {}).items() if SCORE.fullmatch(key)}
    return repr(scores), file.read_bytes() if file.exists() else b""


def _row(jobs: Sequence[SweptJob]) -> dict[str, Any]:
    """Summarise the jobs of one setting. A job that repeats another counts once."""
    runs = list({job.metrics["run_id"]: job.metrics for job in jobs if job.metrics}.values())
    is_seedless = len(runs) > 1 and len(set(map(_fingerprint, jobs))) == 1
    row: dict[str, Any] = {"runs": len(runs)}
    for key in (*filter(SCORE.fullmatch, runs[0]), *TIMES):
        values = [run[key] for run in runs if isinstance(run.get(key), Real)]
        if values:
            has_spread = len(values) > 1 and (key in TIMES or not is_seedless)
            row[f"{key}_mean"] = np.mean(values)
            row[f"{key}_sd"] = np.std(values, ddof=1) if has_spread else np.nan
    return row | {"note": SEEDLESS if is_seedless else ""}


def summarise(jobs: Sequence[SweptJob]) -> pd.DataFrame:
    """Return a row for each setting of the swept keys but the seed."""
    groups: dict[tuple, list[SweptJob]] = {}
    for job in jobs:
        setting = tuple(pair for pair in job.settings.items() if pair[0] != "seed")
        groups.setdefault(setting, []).append(job)
    table = pd.DataFrame([dict(setting) | _row(group) for setting, group in groups.items()])
    return table[[*table.columns.drop("note"), "note"]]


def _cell(row: dict[Any, Any], key: str, form: str) -> str:
    if np.isnan(row[f"{key}_mean"]):
        return ""
    text = form.format(row[f"{key}_mean"])
    if row[f"{key}_sd"] < 1e-12 and key not in TIMES:
        return f"{text} (the same for each seed)"
    if not np.isnan(row[f"{key}_sd"]):
        return f"{text} +- {form.format(row[f'{key}_sd']).removesuffix('%')}"
    return f"{text} ({row['note']})" if row["note"] else text


def write_summary(folder: Path, jobs: Sequence[SweptJob]) -> str:
    """Write the two files, and return the table as text."""
    table = summarise(jobs)
    keys = [key for key in jobs[0].settings if key != "seed"]
    scores = [score for score in SCORES if f"{score[0]}_mean" in table][:2]
    shown = [*scores, ("fit_seconds", "fit (s)", "{:.2f}")]
    rows = [
        {key: str(row[key]) for key in (*keys, "runs")}
        | {title: _cell(row, key, form) for key, title, form in shown}
        for row in table.to_dict("records")
    ]
    title = "Mean +- standard deviation over the seeds, as in summary.csv and summary.png:"
    try:
        write_csv(folder / "summary.csv", table)
        titles = {key: title for key, title, _ in shown}
        canvas.write(error_bars(table, keys, titles), folder / "summary.png")
    except OSError as error:
        title = f"Mean +- standard deviation over the seeds. It could not be saved ({error})."
    return f"{title}\n{aligned(rows)}"
