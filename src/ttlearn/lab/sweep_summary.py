"""The end of a sweep: a table of its jobs, and each setting's mean and deviation over the seeds."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf
from tabulate import tabulate

from ttlearn.lab.figures import canvas
from ttlearn.lab.figures.sweep import of_sweep, plain_name
from ttlearn.lab.sweep_table import FAILURE_MARK
from ttlearn.lab.text import latex_table, write_csv
from ttlearn.runtime.files import write_text

# A job's score is the first of these that it has: the metric, its title and its format.
SCORES = (
    ("test_bits_per_value", "test bits a value", "{:.4f}"),
    ("validation_bits_per_value", "validation bits a value", "{:.4f}"),
    ("test_mean_auc", "test mean AUC", "{:.4f}"),
    ("validation_mean_auc", "validation mean AUC", "{:.4f}"),
    ("test_accuracy", "test accuracy", "{:.2%}"),
    ("validation_accuracy", "validation accuracy", "{:.2%}"),
    ("test_r2", "test R^2", "{:.4f}"),
    ("validation_r2", "validation R^2", "{:.4f}"),
    ("held_out_score", "held out", "{:.4f}"),
)
OVERRIDES = Path(".hydra", "overrides.yaml")
OPTUNA_RESULT = "optimization_results.yaml"
SCORE = re.compile(
    r"(train|validation|test)_(accuracy|balanced_accuracy|macro_f1|(mean_)?auc|log_loss|r2|relative_error)"
    r"|(train|validation|test)_(nll|bits_per_value)|held_out_score|coefficient_error|parameters"
)
TIMES = "fit_seconds", "predict_seconds"
SEEDLESS = "the seed changes nothing"


@dataclass(frozen=True)
class SweptJob:
    """A job's folder, the settings in which it differs from the others, and how it ended."""

    folder: Path
    settings: dict[str, str]
    metrics: dict[str, Any] | None
    has_failed: bool


def _is_new(file: Path, since: float) -> bool:
    return file.exists() and file.stat().st_ctime >= since


def read_jobs(folder: Path, since: float) -> list[SweptJob]:
    """Return the jobs that have started in the folder since that time."""
    since -= 0.05  # a file's clock is coarser than time.time()
    files = (file for file in folder.rglob(OVERRIDES.name) if file.stat().st_mtime >= since)
    folders = sorted((file.parents[1] for file in files), key=lambda job: (len(job.name), job))
    overrides = [
        dict(str(word).lstrip("+").partition("=")[::2] for word in OmegaConf.load(job / OVERRIDES))
        for job in folders
    ]
    keys = dict.fromkeys(key for given in overrides for key in given)
    varied = [key for key in keys if len({given.get(key) for given in overrides}) > 1]
    jobs = []
    for job, given in zip(folders, overrides, strict=True):
        file = job / "metrics.json"
        metrics = json.loads(file.read_text()) if _is_new(file, since) else None
        settings = {key: given.get(key, "") for key in varied}
        jobs.append(SweptJob(job, settings, metrics, _is_new(job / FAILURE_MARK, since)))
    return jobs


def aligned(rows: list[dict[str, str]]) -> str:
    return tabulate(rows, "keys", "plain", disable_numparse=True)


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
            # Seeds that differ by rounding alone have no deviation worth printing.
            has_spread = len(values) > 1 and (
                key in TIMES or not np.allclose(values, values[0], 1e-9, 0)
            )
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
    if not np.isnan(row[f"{key}_sd"]):
        return f"{text} +- {form.format(row[f'{key}_sd']).removesuffix('%')}"
    note = row["note"] or ("the same for each seed" if row["runs"] > 1 else "")
    return f"{text} ({note})" if note else text


def _varied_by_seeds(job: SweptJob) -> list[str]:
    file = job.folder / "config.yaml"
    config: Any = OmegaConf.to_container(OmegaConf.load(file)) if file.exists() else {}
    is_drawn = config.get("subset") == "random" and config.get("train_size")
    holds_out = config.get("validation_size") or config.get("folds")
    varies = {
        "the choice of training samples": is_drawn,
        "the held-out samples": holds_out or (job.metrics or {}).get("test_is_drawn"),
        "the order of the samples": config.get("shuffle"),
        "any random steps of the method": True,
    }
    return [what for what, is_varied in varies.items() if is_varied]


def _caption(table: pd.DataFrame, jobs: Sequence[SweptJob]) -> str:
    """Say what the deviations are taken over: all that the seeds varied in every job."""
    if table.runs.max() == 1:
        return "One run of each setting, so there are no error bars"
    first, *others = map(_varied_by_seeds, jobs)
    *some, last = (what for what in first if all(what in other for other in others))
    varied = f"{', '.join(some)} and {last}" if some else f"only {last}, and not the samples"
    if any(other != first for other in others):
        varied = f"at least {', '.join([*some, last])}"
    return f"Mean and standard deviation over the seeds, which vary {varied}"


def write_summary(folder: Path, jobs: Sequence[SweptJob]) -> str:
    """Write the files of the summary, and return the table as text."""
    table = summarise(jobs)
    keys = [key for key in jobs[0].settings if key != "seed"]
    scores = [score for score in SCORES if f"{score[0]}_mean" in table][:2]
    shown = [*scores, ("fit_seconds", "fit (s)", "{:.2f}")]
    rows = [
        {key: str(row[key]) for key in (*keys, "runs")}
        | {title: _cell(row, key, form) for key, title, form in shown}
        for row in table.to_dict("records")
    ]
    caption = _caption(table, jobs)
    names = {key: plain_name(key) for key in keys}
    names = names if len({*names.values(), "runs"}) > len(keys) else {}
    for_latex = [
        {names.get(k, k): cell if k in keys else cell.replace("+-", "±") for k, cell in row.items()}
        for row in rows
    ]
    try:
        write_csv(folder / "summary.csv", table)
        write_text(folder / "summary.tex", latex_table(for_latex, len(keys), f"{caption}."))
        figure = of_sweep(table, keys, {key: title for key, title, _ in shown}, caption)
        for suffix in ("png", "pdf"):
            canvas.write(figure, folder / f"summary.{suffix}")
        saved = "See summary.csv, .tex, .png and .pdf."
    except OSError as error:
        saved = f"It could not be saved ({error})."
    return f"{caption}. {saved}\n{aligned(rows)}"


def _outcome(job: SweptJob, was_stopped: bool) -> dict[str, str]:
    if (metrics := job.metrics) is None:
        return {"status": "stopped" if was_stopped and not job.has_failed else "failed"}
    scores = [(title, form.format(metrics[key])) for key, title, form in SCORES if key in metrics]
    return dict(scores[:2]) | {"fit (s)": f"{metrics['fit_seconds']:.1f}"}


def sweep_table(folder: Path, since: float, was_stopped: bool = False) -> str:
    """Return a row for each job that has started in the folder since that time."""
    jobs = read_jobs(folder, since)
    return aligned([{"job": j.folder.name} | j.settings | _outcome(j, was_stopped) for j in jobs])


def report_sweep(folder: Path, since: float, was_stopped: bool) -> None:
    """Print the table of the jobs, and write and print the summary of those that finished."""
    if table := sweep_table(folder, since, was_stopped):
        print(f"\nThe sweep in {folder}:\n{table}", flush=True)
    if finished := [job for job in read_jobs(folder, since) if job.metrics]:
        print(f"\n{write_summary(folder, finished)}", flush=True)
    if _is_new(file := folder / OPTUNA_RESULT, since):
        result: Any = OmegaConf.load(file)
        settings = " ".join(
            f"{key}={value}" for key, value in result.get("best_params", {}).items()
        )
        if settings:
            print(f"\nThe best trial, at {result.best_value:.6g}: {settings}", flush=True)
