"""One run: load, fit, score, write, record."""

import contextlib
import logging
import time
import traceback
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from numba.core import event
from omegaconf import OmegaConf

from ttlearn import show_progress
from ttlearn.lab import figures, plotting
from ttlearn.lab.config import Config, code_digest, run_name, settings_digest
from ttlearn.lab.data import RunData, load_data
from ttlearn.lab.evaluation import Metrics, evaluate
from ttlearn.lab.model import build_estimator, fit_models
from ttlearn.lab.provenance import provenance
from ttlearn.lab.run_folder import RunFolder
from ttlearn.lab.summary import summary
from ttlearn.lab.text import write_csv
from ttlearn.lab.tracking import Store, StoreError
from ttlearn.runtime.checks import check_count
from ttlearn.runtime.files import write_text
from ttlearn.runtime.memory import peak_memory, reset_peak_memory

log = logging.getLogger(__name__)

RECORD_VERSION = 1
EQUATION_CUTOFF = 1e-3


@dataclass(frozen=True)
class Job:
    """Where and how a run is carried out."""

    folder: Path
    overrides: str = ""
    sweep: str | None = None
    memory_share: int | None = None  # bytes, when other jobs run beside it


def run(config: Config, job: Job) -> Metrics:
    for key in ("seed", "train_score_size"):
        check_count(key, config[key], least=0)
    reset_peak_memory()
    folder = RunFolder(job.folder)
    with show_progress():
        data = load_data(config)
        estimator = build_estimator(config, data.source.regression, job.memory_share)
        store = Store(config["mlflow_experiment"])
        store.close_abandoned()
        identity = {
            "settings_hash": settings_digest(config),
            "data_hash": data.source.digest(),
            "code_hash": code_digest(),
        }
        metrics = None if config["force"] else _reuse(store, identity, folder)
        if metrics is None:
            tags = {**identity, **provenance(), "overrides": job.overrides}
            tags |= {
                "mlflow.source.git.commit": tags["git_commit"],
                "mlflow.source.name": "ttlearn",
            }
            tags |= {"sweep": job.sweep} if job.sweep else {}
            run_id = store.start(run_name(config), config, tags)
            metrics = _carry_out(config, data, estimator, folder, store, run_id)
    log.info(summary(config, metrics, job.folder))
    return metrics


def _reuse(store: Store, identity: dict[str, str], folder: RunFolder) -> Metrics | None:
    earlier = store.finished(**identity)
    if earlier is None:
        return None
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


def _carry_out(
    config: Config, data: RunData, estimator: Any, folder: RunFolder, store: Store, run_id: str
) -> Metrics:
    try:
        metrics = _fit_and_write(config, data, estimator, folder)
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
    folder.clear()
    folder.write("config.yaml", lambda path: write_text(path, OmegaConf.to_yaml(config)))
    started, compiling = time.perf_counter(), [0.0]
    with event.install_timer("numba:compile", compiling.append):
        models = fit_models(config, data, estimator)
    seconds = time.perf_counter() - started
    model, samples = models[max(models)], data.reported
    folder.write_model(model)

    metrics, found = evaluate(models, data, config["train_score_size"])
    table = found.table(samples.names, samples.y)
    folder.write("predictions.csv", lambda path: write_csv(path, table))
    if data.source.coefficients and hasattr(model[-1], "equations"):
        folder.write("equations.txt", lambda path: write_text(path, _equations(model[-1])))
    if config["figures"]:
        for name, figure in figures.of_run(model, data, found):
            folder.write(f"figures/{name}.png", partial(plotting.write, figure))
    costs = {"fit_seconds": seconds, "compile_seconds": sum(compiling)}
    return {**metrics, **costs, "peak_memory_mb": peak_memory() / 1e6}


def _equations(regressor: Any) -> str:
    try:
        return "\n".join(regressor.equations(cutoff=EQUATION_CUTOFF)) + "\n"
    except (ValueError, MemoryError) as error:
        return f"This model has no short equations. {error}\n"
