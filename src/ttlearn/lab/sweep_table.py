"""The table that ends a sweep: what varied, and each job's score and time."""

import json
import time
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

# A job's score is the first of these that it has: the metric, its title and its format.
SCORES = (
    ("test_accuracy", "test accuracy", "{:.2%}"),
    ("validation_accuracy", "validation accuracy", "{:.2%}"),
    ("test_r2", "test R^2", "{:.4f}"),
    ("validation_r2", "validation R^2", "{:.4f}"),
    ("held_out_score", "held out", "{:.4f}"),
)
OVERRIDES = Path(".hydra", "overrides.yaml")


class SweepStart(Callback):
    """Notes where and when a sweep starts. Hydra calls nothing at its end if a job has failed."""

    folder: Path | None = None
    time = 0.0

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepStart.folder = Path(config.hydra.sweep.dir)
        SweepStart.time = time.time()


def _outcome(folder: Path, since: float) -> dict[str, str]:
    file = folder / "metrics.json"
    if not file.exists() or file.stat().st_ctime < since:
        return {"status": "failed"}
    metrics = json.loads(file.read_text())
    scores = [(title, form.format(metrics[key])) for key, title, form in SCORES if key in metrics]
    return dict(scores[:1]) | {"fit (s)": f"{metrics['fit_seconds']:.1f}"}


def sweep_table(folder: Path, since: float) -> str:
    """Return a row for each job that has started in the folder since that time."""
    since -= 0.05  # a file's clock is coarser than time.time()
    files = (own for own in folder.rglob(OVERRIDES.name) if own.stat().st_mtime >= since)
    jobs = sorted((file.parents[1] for file in files), key=lambda job: (len(job.name), job))
    settings = [
        dict(str(word).partition("=")[::2] for word in OmegaConf.load(job / OVERRIDES))
        for job in jobs
    ]
    keys = dict.fromkeys(key for own in settings for key in own)
    varied = [key for key in keys if len({own.get(key) for own in settings}) > 1]
    rows = [
        {"job": job.name} | {key: own.get(key, "") for key in varied} | _outcome(job, since)
        for job, own in zip(jobs, settings, strict=True)
    ]
    titles = dict.fromkeys(title for row in rows for title in row)
    columns = [[title, *(row.get(title, "") for row in rows)] for title in titles]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))
