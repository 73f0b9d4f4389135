"""The start and the end of a sweep: a table of its jobs, and a summary over the seeds."""

import json
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from ttlearn.lab.objective import NO_VALIDATION, check_direction, is_search, needs_validation

# A job's score is the first of these that it has: the metric, its title and its format.
SCORES = (
    ("test_accuracy", "test accuracy", "{:.2%}"),
    ("validation_accuracy", "validation accuracy", "{:.2%}"),
    ("test_r2", "test R^2", "{:.4f}"),
    ("validation_r2", "validation R^2", "{:.4f}"),
    ("held_out_score", "held out", "{:.4f}"),
)
OVERRIDES = Path(".hydra", "overrides.yaml")
FAILURE_MARK = Path(".hydra", "failed")
OPTUNA_RESULT = "optimization_results.yaml"


class SweepStart(Callback):
    """Notes where and when a sweep starts. Hydra calls nothing at its end if a job has failed."""

    folder: Path | None = None
    time = 0.0

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if is_search(config.hydra.sweeper):
            try:
                _check_search(config)
            except ValueError as error:
                sys.exit(f"Error: {error}")  # Hydra would turn any exception into a warning
        SweepStart.folder = Path(config.hydra.sweep.dir)
        SweepStart.time = time.time()


def _check_search(config: Any) -> None:
    swept = [word.partition("=")[0].lstrip("+") for word in config.hydra.overrides.task]
    # Files may bring a validation split. Then the first trial tells, before it fits.
    may_bring_its_own = config.dataset.get("name") == "files" or "dataset" in swept
    if needs_validation(config, swept) and not may_bring_its_own:
        raise ValueError(NO_VALIDATION)
    check_direction(config.hydra.sweeper, config.get("objective"))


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
    """Return the rows as columns of text, under their keys."""
    titles = dict.fromkeys(title for row in rows for title in row)
    columns = [[title, *(row.get(title, "") for row in rows)] for title in titles]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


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
        # Imported here, as Hydra imports this module for every run.
        from ttlearn.lab.sweep_summary import write_summary

        print(f"\n{write_summary(folder, finished)}", flush=True)
    if _is_new(file := folder / OPTUNA_RESULT, since):
        result: Any = OmegaConf.load(file)
        settings = " ".join(
            f"{key}={value}" for key, value in result.get("best_params", {}).items()
        )
        if settings:
            print(f"\nThe best trial, at {result.best_value:.6g}: {settings}", flush=True)
