"""The MLflow store."""

import contextlib
import json
import logging
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import psutil
import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Metric, Param, Run, RunTag, ViewType
from mlflow.exceptions import MlflowException

from ttlearn.lab.config import Config, flatten, settings_digest
from ttlearn.lab.records.sqlite_store import (
    EXPERIMENT_TAGS,
    SQLITE,
    create_database,
    follow_move,
    sqlite_uri,
)

ATTEMPTS = 5
RACES = "RESOURCE_ALREADY_EXISTS", "RESOURCE_DOES_NOT_EXIST", "INVALID_STATE", "BAD_REQUEST"

LONGEST_TAG = 5000  # that every MLflow store takes; metrics.json has the whole
LONGEST_NAME = 250  # of a run or a data set
LOCAL_UI = "http://127.0.0.1:5000"  # where a bare `mlflow ui` listens


class StoreError(OSError):
    """The MLflow store could not be read or written."""


def _database_file() -> Path | None:
    """Return the SQLite file of MLFLOW_TRACKING_URI, or where a bare ``mlflow ui`` looks.

    It is None if that variable names another kind of store.
    """
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    if not uri.startswith(SQLITE):
        return None
    # A path that was pasted in as it is, and not escaped, is what its folder shows it to be.
    typed = Path(uri.removeprefix(SQLITE))
    read = Path(sqlalchemy.make_url(uri).database or "")
    pasted = typed.parent != read.parent and typed.parent.is_dir()
    return Path(os.path.abspath(typed if pasted else read))


def tracking_uri() -> str:
    if (file := _database_file()) is None:
        return os.environ["MLFLOW_TRACKING_URI"]
    options = re.search(r"\?[^/]*=[^/]*$", os.environ.get("MLFLOW_TRACKING_URI", ""))
    return sqlite_uri(file) + (options[0] if options else "")


def _process_name(pid: int) -> str:
    """Return a name for a process. It has the start time, because process numbers are reused."""
    return f"{pid}@{psutil.Process(pid).create_time():.0f}"


def _is_alive(process: str) -> bool:
    pid = int(process.partition("@")[0])
    try:
        return _process_name(pid) == process and psutil.Process(pid).status() != "zombie"
    except psutil.NoSuchProcess:
        return False


class Store:
    """One experiment in the MLflow store."""

    def __init__(self, experiment: str = "ttlearn") -> None:
        self.uri = tracking_uri()
        self.file = _database_file()
        logging.getLogger("alembic").setLevel(logging.WARNING)
        with self._turn():
            if self.file and not self.file.exists():
                create_database(self.file)
            self.client = MlflowClient(self.uri)
            if self.file:
                follow_move(self.file)
            self.experiment_id = self._experiment(experiment)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Take the lock on an SQLite store, and turn any store's errors into StoreError."""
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
        artifacts = (self.file.parent / "mlruns").as_uri() if self.file else None
        for attempts_left in reversed(range(ATTEMPTS)):
            try:
                if not (found := self.client.get_experiment_by_name(name)):
                    return self.client.create_experiment(name, artifacts, EXPERIMENT_TAGS)
                if found.lifecycle_stage != "active":
                    self._restore_without_runs(found.experiment_id)
                break
            except MlflowException as error:
                # Only SQLite has our lock. On a server, another run may just have done the same.
                raced = error.error_code in RACES
                if not (raced and attempts_left):
                    raise
                time.sleep(0.2)
        return found.experiment_id

    def _restore_without_runs(self, experiment_id: str) -> None:
        """Restore a deleted experiment, which keeps its name, and delete its runs again."""
        deleted = []
        token = None
        while True:
            page = self.client.search_runs(
                [experiment_id], "", ViewType.DELETED_ONLY, page_token=token
            )
            deleted += [run.info.run_id for run in page]
            if not (token := page.token):
                break
        self.client.restore_experiment(experiment_id)
        for run_id in deleted:
            self.client.delete_run(run_id)

    def _search(self, status: str, tags: Mapping[str, str]) -> list[Run]:
        tests = [f"attributes.status = '{status}'", *(f"tags.{k} = '{v}'" for k, v in tags.items())]
        return self.client.search_runs([self.experiment_id], " and ".join(tests))

    def finished_with(self, config: Config, **tags: str) -> Run | None:
        """Return the latest finished run with these settings and tags."""
        with self._turn():
            runs = self._search("FINISHED", {"settings_hash": settings_digest(config), **tags})
        return next(iter(runs), None)

    @property
    def runs_link(self) -> str:
        """The page that lists the experiment's runs. The UI's own first page does not."""
        is_server = self.uri.startswith(("http://", "https://"))
        address = re.sub("//[^/]*@", "//", self.uri).rstrip("/") if is_server else LOCAL_UI
        return f"{address}/#/experiments/{self.experiment_id}/runs?workflowType=machine_learning"

    def log_dataset(self, run_id: str, name: str, digest: str) -> None:
        source = json.dumps({"tags": {"mlflow.source.name": "ttlearn"}})
        dataset = Dataset(name[-LONGEST_NAME:], digest, "code", source)
        with self._turn():
            self.client.log_inputs(run_id, [DatasetInput(dataset)])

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
                self.experiment_id, tags=tags, run_name=name[:LONGEST_NAME]
            ).info.run_id
            self.client.log_batch(run_id, params=params)
        return run_id

    def log_metrics(self, run_id: str, metrics: Mapping[str, Any]) -> None:
        """Record numbers and series as metrics, and anything else as a tag."""
        now = int(1000 * time.time())
        numbers = []
        tags = []
        for key, value in metrics.items():
            if isinstance(value, Mapping):
                numbers += [Metric(key, float(v), now, int(step)) for step, v in value.items()]
            elif isinstance(value, Real) and not isinstance(value, bool):
                numbers.append(Metric(key, float(value), now, 0))
            else:
                tags.append(RunTag(key, str(value)[:LONGEST_TAG]))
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
