"""The MLflow store."""

import contextlib
import logging
import os
import re
import shutil
import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from ttlearn.lab.config import flatten

SQLITE = "sqlite:///"


class StoreError(OSError):
    """The MLflow store could not be read or written."""


def tracking_uri() -> str:
    """MLFLOW_TRACKING_URI, or else where a bare ``mlflow ui`` looks."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    return SQLITE + os.path.abspath(uri.removeprefix(SQLITE)) if uri.startswith(SQLITE) else uri


def _process_name(pid: int) -> str:
    """With the start time, because process numbers are reused."""
    return f"{pid}@{psutil.Process(pid).create_time():.0f}"


def _is_alive(process: str) -> bool:
    pid = int(process.partition("@")[0])
    try:
        return _process_name(pid) == process and psutil.Process(pid).status() != "zombie"
    except psutil.NoSuchProcess:
        return False


def _create_database(path: Path) -> None:
    """Built aside and moved into place: half of MLflow's migrations would be a broken store."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f"{path.name}.new") as folder:
        draft, whole = Path(folder, "draft.db"), Path(folder, "whole.db")
        MlflowClient(f"{SQLITE}{draft}").search_experiments()
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.execute("VACUUM INTO ?", [str(whole)])
        whole.replace(path)


class Store:
    def __init__(self, experiment: str = "ttlearn") -> None:
        self.uri = tracking_uri()
        self.file = Path(self.uri.removeprefix(SQLITE)) if self.uri.startswith(SQLITE) else None
        logging.getLogger("alembic").setLevel(logging.WARNING)
        with self._turn():
            if self.file and not self.file.exists():
                _create_database(self.file)
            self.client = MlflowClient(self.uri)
            self.experiment_id = self._experiment(experiment)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """One process at a time on SQLite, and one kind of error for every kind of store."""
        try:
            with FileLock(f"{self.file}.lock") if self.file else contextlib.nullcontext():
                yield
        except Exception as error:
            cause = (str(error).strip() or repr(error)).splitlines()[0]
            raise StoreError(
                f"The MLflow store {re.sub('//[^/]*@', '//', self.uri)} failed: {cause}. "
                "Repair it, or set MLFLOW_TRACKING_URI to another."
            ) from error

    def _experiment(self, name: str) -> str:
        if found := self.client.get_experiment_by_name(name):
            if found.lifecycle_stage != "active":
                self.client.restore_experiment(found.experiment_id)
            return found.experiment_id
        artifacts = (self.file.parent / "mlruns").as_uri() if self.file else None
        # The tag makes the UI open on the runs, and not on its pages for language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self.client.create_experiment(name, artifacts, tags)

    def _search(self, status: str, tags: Mapping[str, str]) -> list[Run]:
        tests = [f"attributes.status = '{status}'", *(f"tags.{k} = '{v}'" for k, v in tags.items())]
        return self.client.search_runs([self.experiment_id], " and ".join(tests))

    def finished(self, **tags: str) -> Run | None:
        """The latest finished run with these tags."""
        with self._turn():
            return next(iter(self._search("FINISHED", tags)), None)

    def close_abandoned(self) -> None:
        """Mark as KILLED the runs of this machine whose process is gone, as after SIGKILL."""
        with self._turn():
            for run in self._search("RUNNING", {"host": socket.gethostname()}):
                if not _is_alive(run.data.tags["process"]):
                    self.client.set_terminated(run.info.run_id, "KILLED")

    def start(self, name: str, config: Mapping[str, Any], tags: Mapping[str, str]) -> str:
        tags = {**tags, "host": socket.gethostname(), "process": _process_name(os.getpid())}
        params = [Param(re.sub(r"[^\w.\-/ ]", "_", k), str(v)) for k, v in flatten(config).items()]
        with self._turn():
            run_id = self.client.create_run(
                self.experiment_id, tags=tags, run_name=name
            ).info.run_id
            self.client.log_batch(run_id, params=params)
        return run_id

    def log_metrics(self, run_id: str, metrics: Mapping[str, Any]) -> None:
        """Numbers and series become metrics; anything else a tag."""
        now, numbers, tags = int(1000 * time.time()), [], []
        for key, value in metrics.items():
            if isinstance(value, Mapping):
                numbers += [Metric(key, float(v), now, int(step)) for step, v in value.items()]
            elif isinstance(value, Real) and not isinstance(value, bool):
                numbers.append(Metric(key, float(value), now, 0))
            else:
                tags.append(RunTag(key, str(value)))
        with self._turn():
            self.client.log_batch(run_id, metrics=numbers, tags=tags)

    def log_folder(self, run_id: str, folder: Path) -> None:
        with self._turn():
            self.client.log_artifacts(run_id, str(folder))

    def log_text(self, run_id: str, text: str, name: str) -> None:
        with self._turn():
            self.client.log_text(run_id, text, name)

    def end(self, run_id: str, status: str) -> None:
        with self._turn():
            self.client.set_terminated(run_id, status)

    def fetch(self, run: Run, artifact: str, target: Path) -> None:
        """Copy one of a run's files to ``target``, whole or not at all."""
        target.parent.mkdir(parents=True, exist_ok=True)
        with self._turn(), tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
            shutil.move(self.client.download_artifacts(run.info.run_id, artifact, folder), target)
