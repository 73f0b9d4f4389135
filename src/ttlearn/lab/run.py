"""One run: load, fit, score, write, record."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mlflow.entities import Run
from omegaconf import OmegaConf
from sklearn.pipeline import Pipeline

from ttlearn import show_progress
from ttlearn.auto.base import AutoModel
from ttlearn.datasets.formats.delimited.text import noting_encodings
from ttlearn.lab import figures
from ttlearn.lab.baselines import is_baseline
from ttlearn.lab.config import Config, code_digest, run_name, settings_digest
from ttlearn.lab.curves import Tracked
from ttlearn.lab.data import RunData, load_data, pretrained_features
from ttlearn.lab.density import without_unused_labels
from ttlearn.lab.dynamics import is_dynamics, learn_equations, load_recording
from ttlearn.lab.evaluation import Metrics, evaluate
from ttlearn.lab.figures import canvas
from ttlearn.lab.fitting import fit_models
from ttlearn.lab.folds import Split, check_folds, fold_data, over_folds, split_into_folds
from ttlearn.lab.model import (
    build_estimator,
    check_labels,
    check_method_keys,
    device_of,
)
from ttlearn.lab.objective import NO_VALIDATION, needs_validation
from ttlearn.lab.predictions import Predictions
from ttlearn.lab.records.provenance import provenance
from ttlearn.lab.records.run_folder import RunFolder
from ttlearn.lab.records.tracking import Store, StoreError
from ttlearn.lab.summary import summary
from ttlearn.lab.targets import is_users_own, users_targets
from ttlearn.lab.text import write_csv
from ttlearn.lab.user_code import UserCode, find_user_code
from ttlearn.runtime.checks import check_count
from ttlearn.runtime.files import write_text
from ttlearn.runtime.memory import peak_memory, reset_peak_memory
from ttlearn.runtime.progress import listen_to_rounds
from ttlearn.runtime.stopwatch import stopwatch

log = logging.getLogger(__name__)

RECORD_VERSION = 1
EQUATION_CUTOFF = 1e-3
CHECKED_SAMPLES = 20  # on which a saved model with users' classes must answer as the fitted one

Work = Callable[[RunFolder, Tracked], Metrics]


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
    is_trial: bool = False  # of a search, which needs a validation score
    recorded: Config | None = None  # the config, with values from the environment unresolved


def run(config: Config, job: Job) -> Metrics:
    """Carry out one run and record it, unless the store has the same one. Return its metrics."""
    check_method_keys(config)
    for key in ("seed", "train_score_size"):
        check_count(key, config.get(key), least=0)
    check_folds(config)
    reset_peak_memory()
    recorded = job.recorded or config
    folder = RunFolder(job.folder)
    with show_progress():
        with noting_encodings() as encodings:
            data_hash, work = _prepare(config, job)
        code = find_user_code(config)  # all its modules are imported by now
        store = Store(str(config["mlflow_experiment"]))
        store.close_abandoned()
        identity = {"data_hash": data_hash, "code_hash": code.digest(code_digest())}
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
            run_id = store.start(run_name(recorded, job.words, job.swept), recorded, tags)
            dataset = recorded["dataset"]
            store.log_dataset(
                run_id, Path(str(dataset.get("train", dataset["name"]))).name or ".", data_hash
            )
            metrics = _carry_out(recorded, work, code, folder, Tracked(store, run_id))
    read_as = ", ".join(f"{name} for {file}" for file, name in encodings.items())
    record = {"encoding": f"{read_as}; dataset.encoding overrides it"} if encodings else {}
    record |= {"run id": metrics["run_id"], "in mlflow ui": store.runs_link}
    record |= {"repeat it with": job.command} if job.command else {}
    log.info(summary(recorded, metrics, job.folder, record))
    return metrics


def _prepare(config: Config, job: Job) -> tuple[str, Work]:
    """Load the data. Return its digest, and the function that does the work on it."""
    if is_dynamics(config):
        recording = load_recording(config)
        return recording.digest(), lambda folder, _: learn_equations(config, recording, folder)
    data = load_data(config)
    if job.is_trial and needs_validation(config) and not data.validation:
        raise ValueError(NO_VALIDATION)
    new_estimator = partial(build_estimator, config, data.source.regression, job.memory_share)
    check_labels(config, data, new_estimator())  # before a run is recorded
    folds = split_into_folds(config, data) if config["folds"] else None
    digest = data.source.digest()
    if pretrained := pretrained_features(config):  # other weights make other features
        digest += f"-{pretrained.network().digest[:16]}"
    return digest, partial(
        _fit_and_write, config, job.recorded or config, data, new_estimator, folds
    )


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


def _carry_out(
    config: Config, work: Work, code: UserCode, folder: RunFolder, tracked: Tracked
) -> Metrics:
    """Do the work, write its files, and record in the store how it ended."""
    with tracked.ending_on_errors():
        try:
            folder.write("config.yaml", lambda path: write_text(path, OmegaConf.to_yaml(config)))
            folder.write_code(code.files)
            metrics = work(folder, tracked)
            metrics |= {"peak_memory_mb": peak_memory() / 1e6}
            metrics |= {"run_id": tracked.run_id, "record_version": RECORD_VERSION}
            folder.write_metrics(metrics)
        except BaseException:
            folder.discard()
            raise
        folder.commit()
        try:
            tracked.log_metrics(metrics)
            folder.upload(tracked.store, tracked.run_id)
            if not folder.problems:
                tracked.store.end(tracked.run_id, "FINISHED")
        except OSError as error:
            folder.problems.append(f"The run could not be recorded. {error}")
        folder.raise_problems()
    return metrics


def _fit_and_score(
    config: Config, data: RunData, estimator: Any, tracked: Tracked
) -> tuple[Pipeline, Metrics, Predictions | None]:
    data = without_unused_labels(data, estimator)
    curves = tracked.watch(data)
    # An automatic model fits many solvers, whose rounds would make no one curve.
    is_single = not isinstance(estimator, AutoModel)
    listening = listen_to_rounds(curves.after_round) if is_single else contextlib.nullcontext()
    if device := device_of(estimator):
        device.reset_peak_memory()
    with stopwatch() as times, listening:
        models = fit_models(config, data, estimator, curves.after_sweep)
    metrics, found = evaluate(models, data, config["train_score_size"])
    if device:
        metrics |= {"device": device.name, "device_peak_memory_mb": device.peak_memory() / 1e6}
    return models[max(models)], curves.series | metrics | times.of_fit(), found


def _cross_validate(
    config: Config,
    recorded: Config,
    data: RunData,
    new_estimator: Callable[[], Any],
    splits: Sequence[Split],
    parent: Tracked,
) -> Metrics:
    """Fit and score each fold as a child of the run, and return the summary of their scores."""
    folds = []
    for number, split in enumerate(splits, 1):
        tags = {"mlflow.parentRunId": parent.run_id, "fold": str(number)}
        name = f"fold {number} of {len(splits)}"
        child = Tracked(parent.store, parent.store.start(name, recorded, tags))
        with child.ending_on_errors():
            metrics = _fit_and_score(config, fold_data(data, split), new_estimator(), child)[1]
            child.log_metrics(metrics)
            child.store.end(child.run_id, "FINISHED")
        folds.append(metrics)
        log.info("Finished %s.", name)
    return over_folds(folds)


def _fit_and_write(
    config: Config,
    recorded: Config,
    data: RunData,
    new_estimator: Callable[[], Any],
    folds: tuple[str, list[Split]] | None,
    folder: RunFolder,
    tracked: Tracked,
) -> Metrics:
    of_folds: Metrics = {}
    if folds:
        how, splits = folds
        data = replace(data, validation=None)
        of_folds = _cross_validate(config, recorded, data, new_estimator, splits, tracked)
        of_folds |= {"folds": len(splits), "folds_drawn": how}
    model, metrics, found = _fit_and_score(config, data, new_estimator(), tracked)
    samples = without_unused_labels(data, model[-1]).reported
    if found:
        table = found.table(samples.names, samples.y, samples.lines)
        folder.write("predictions.csv", lambda path: write_csv(path, table))
    users_own = [target.partition(".")[0] for target in users_targets(config)]
    if is_users_own("method", config["method"]) or not is_baseline(model[-1]):
        folder.write_model(model, users_own, samples[:CHECKED_SAMPLES].X)
    if data.source.coefficients and hasattr(model[-1], "equations"):
        folder.write("equations.txt", lambda path: write_text(path, _equations(model[-1])))
    try:
        for name, figure in figures.of_run(model, data, found) if config["figures"] else ():
            folder.write(f"figures/{name}.png", partial(canvas.write, figure))
    except Exception as error:  # a user's estimator may raise anything, and the scores matter more
        log.warning("Warning: some figures could not be drawn (%r).", error)
    return metrics | of_folds


def _equations(regressor: Any) -> str:
    try:
        return "\n".join(regressor.equations(cutoff=EQUATION_CUTOFF)) + "\n"
    except (ValueError, MemoryError) as error:
        return f"This model has no short equations. {error}\n"
