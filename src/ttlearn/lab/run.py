"""One run: load, fit, score, write, record."""

import contextlib
import logging
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mlflow.entities import Run
from omegaconf import OmegaConf

from ttlearn import show_progress
from ttlearn.lab import figures
from ttlearn.lab.config import Config, code_digest, run_name, settings_digest
from ttlearn.lab.data import RunData, load_data
from ttlearn.lab.dynamics import is_dynamics, learn_equations, load_recording
from ttlearn.lab.evaluation import Metrics, evaluate
from ttlearn.lab.figures import canvas
from ttlearn.lab.model import build_estimator, check_method_keys, fit_models
from ttlearn.lab.records.provenance import provenance
from ttlearn.lab.records.run_folder import RunFolder
from ttlearn.lab.records.tracking import Store, StoreError
from ttlearn.lab.schema import checked
from ttlearn.lab.stopwatch import stopwatch
from ttlearn.lab.summary import summary
from ttlearn.lab.text import write_csv
from ttlearn.runtime.checks import check_count
from ttlearn.runtime.files import write_text
from ttlearn.runtime.memory import peak_memory, reset_peak_memory

log = logging.getLogger(__name__)

RECORD_VERSION = 1
EQUATION_CUTOFF = 1e-3

Work = Callable[[RunFolder], Metrics]


@dataclass(frozen=True)
class Job:
    """Where and how a run is carried out."""

    folder: Path
    overrides: str = ""
    sweep: str | None = None
    memory_share: int | None = None  # bytes, when other jobs run beside it
    words: Sequence[str] = ()  # the overrides, one by one
    command: str | None = None  # that repeats it
    swept: Sequence[str] = ()  # the keys that its sweep varies


def run(config: Config, job: Job) -> Metrics:
    """Carry out one run and record it, unless the store has the same one. Return its metrics."""
    config = checked(config)
    check_method_keys(config)
    for key in ("seed", "train_score_size"):
        check_count(key, config.get(key), least=0)
    reset_peak_memory()
    folder = RunFolder(job.folder)
    with show_progress():
        data_hash, work = _prepare(config, job)
        store = Store(str(config["mlflow_experiment"]))
        store.close_abandoned()
        identity = {"data_hash": data_hash, "code_hash": code_digest()}
        earlier = None if config["force"] else store.finished_with(config, **identity)
        metrics = _reuse(store, earlier, folder) if earlier else None
        if metrics is None:
            tags = {**identity, **provenance(), "overrides": job.overrides}
            tags["settings_hash"] = settings_digest(config)
            tags |= {
                "mlflow.source.git.commit": tags["git_commit"],
                "mlflow.source.name": "ttlearn",
            }
            tags |= {"sweep": job.sweep} if job.sweep else {}
            run_id = store.start(run_name(config, job.words, job.swept), config, tags)
            dataset = config["dataset"]
            store.log_dataset(
                run_id, Path(str(dataset.get("train", dataset["name"]))).name or ".", data_hash
            )
            metrics = _carry_out(config, work, folder, store, run_id)
    record = {"run id": metrics["run_id"], "in mlflow ui": store.runs_link}
    record |= {"repeat it with": job.command} if job.command else {}
    log.info(summary(config, metrics, job.folder, record))
    return metrics


def _prepare(config: Config, job: Job) -> tuple[str, Work]:
    """Load the data. Return its digest, and the function that does the work on it."""
    if is_dynamics(config):
        recording = load_recording(config)
        return recording.digest(), partial(learn_equations, config, recording)
    data = load_data(config)
    estimator = build_estimator(config, data.source.regression, job.memory_share)
    return data.source.digest(), partial(_fit_and_write, config, data, estimator)


def _reuse(store: Store, earlier: Run, folder: RunFolder) -> Metrics | None:
    """Fill the folder from an earlier run, and return its metrics.

    None means its files are gone.
    """
    try:
        metrics = folder.restore(store, earlier)
    except StoreError:
        log.warning("The same run finished before, but its files are gone. Running it again.")
        return None
    log.info(
        "Skipped: run %s finished with the same config, data and code. force=true repeats it.",
        earlier.info.run_id,
    )
    return metrics


def _carry_out(config: Config, work: Work, folder: RunFolder, store: Store, run_id: str) -> Metrics:
    """Do the work, write its files, and record in the store how it ended."""
    try:
        folder.clear()
        folder.write("config.yaml", lambda path: write_text(path, OmegaConf.to_yaml(config)))
        metrics = work(folder)
        metrics |= {"peak_memory_mb": peak_memory() / 1e6}
        metrics |= {"run_id": run_id, "record_version": RECORD_VERSION}
        folder.write_metrics(metrics)
        try:
            store.log_metrics(run_id, metrics)
            folder.upload(store, run_id)
            if not folder.problems:
                store.end(run_id, "FINISHED")
        except OSError as error:
            folder.problems.append(f"The run could not be recorded. {error}")
        folder.raise_problems()
    except BaseException as error:
        with contextlib.suppress(OSError):  # the store may be what failed
            store.end(run_id, "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
            store.log_text(run_id, traceback.format_exc(), "traceback.txt")
        raise
    return metrics


def _fit_and_write(config: Config, data: RunData, estimator: Any, folder: RunFolder) -> Metrics:
    with stopwatch() as times:
        models = fit_models(config, data, estimator)
    model = models[max(models)]
    samples = data.reported
    folder.write_model(model)

    metrics, found = evaluate(models, data, config["train_score_size"])
    if found:
        table = found.table(samples.names, samples.y, samples.lines)
        folder.write("predictions.csv", lambda path: write_csv(path, table))
    if data.source.coefficients and hasattr(model[-1], "equations"):
        folder.write("equations.txt", lambda path: write_text(path, _equations(model[-1])))
    if config["figures"]:
        for name, figure in figures.of_run(model, data, found):
            folder.write(f"figures/{name}.png", partial(canvas.write, figure))
    return metrics | times.of_fit()


def _equations(regressor: Any) -> str:
    try:
        return "\n".join(regressor.equations(cutoff=EQUATION_CUTOFF)) + "\n"
    except (ValueError, MemoryError) as error:
        return f"This model has no short equations. {error}\n"
