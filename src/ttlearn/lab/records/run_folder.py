"""A run's files: writing them, recording them in MLflow, and getting them back."""

import json
import logging
import shutil
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mlflow.entities import Run

from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.predictions import predict
from ttlearn.lab.records.manifest import Manifest
from ttlearn.lab.records.tracking import Store
from ttlearn.lab.serving import package_model
from ttlearn.runtime.files import atomic_write, keep_permissions, write_text
from ttlearn.storage.files import load, needed_modules, save

log = logging.getLogger(__name__)

MODEL = "model.npz"
MODEL_ARTIFACT = f"model/data/{MODEL}"


def _write_bytes(content: bytes, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(content)


def _check_same_answers(model: Any, loaded: Any, X: Any) -> None:
    expected, found = (predict(each, X).predicted for each in (model, loaded))
    is_real = expected.dtype.kind == "f"
    if not (np.allclose(found, expected, 1e-5, 0) if is_real else np.array_equal(found, expected)):
        raise ValueError(
            "Read back, it answers differently, so its state is not all in attributes."
        )


def _packaged(model_file: Path, folder: Path) -> bool:
    try:
        package_model(model_file, folder, needed_modules(model_file))
    except OSError:
        raise
    except Exception as error:
        log.warning("Warning: the model file is kept, but MLflow cannot serve it. %s", error)
        return False
    return True


class RunFolder:
    """A run's folder. Files wait in a hidden folder, and replace an earlier run's only at the end.

    A write that fails is noted, so that the other files are still saved.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[str, Path] = {}
        self.problems: list[str] = []
        self._waiting = path / f".{uuid.uuid4().hex[:8]}.partial"
        self._spare: Path | None = None
        self._log = path / "run.log"
        self._old_log_bytes = self._log.stat().st_size if self._log.is_file() else 0

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Write a file for the run folder or, if that fails, into a temporary folder."""
        target = self._waiting / name
        try:
            writer(target)
        except OSError as error:
            self._note(name, error)
            try:
                self._spare = self._spare or Path(tempfile.mkdtemp(prefix="ttlearn-rescued-"))
                target = self._spare / name
                writer(target)
            except OSError:
                return
        self.files[name] = target

    def _note(self, name: str, error: OSError) -> None:
        self.problems.append(
            f"{self.path / name} could not be written ({error.strerror or error})."
        )

    def commit(self) -> None:
        """Put the files in the place of an earlier run's, unless some could not be written."""
        manifest = Manifest(self.path)
        if self.problems and manifest.earlier():
            return
        waiting = [name for name, file in self.files.items() if file.is_relative_to(self._waiting)]
        for name in waiting:
            keep_permissions(self.path / name, self.files[name])
        if manifest.clear() and self._old_log_bytes:  # Hydra appends to the log
            self._log.write_bytes(self._log.read_bytes()[self._old_log_bytes :])
        for name in waiting:
            try:
                manifest.make_way(name)
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                self.files[name] = self.files[name].replace(self.path / name)
                manifest.add(name)
            except OSError as error:
                self._note(name, error)
        if not any(file.is_relative_to(self._waiting) for file in self.files.values()):
            self.discard()

    def discard(self) -> None:
        """Remove the files that wait."""
        shutil.rmtree(self._waiting, ignore_errors=True)

    def write_code(self, files: Mapping[str, bytes]) -> None:
        for name, source in files.items():
            self.write(f"code/{name}", partial(_write_bytes, source))

    def write_model(self, model: Any, trusted: Sequence[str] = (), X: Any = None) -> None:
        """Write the model file, or warn that this model cannot be stored.

        One with users' classes is read back, and must give the model's answers for X.
        """

        def write(path: Path) -> None:
            save(model, path, trusted)
            try:
                if (modules := needed_modules(path)) and X is not None:
                    _check_same_answers(model, load(path, modules), X)
            except Exception:
                path.unlink()
                raise

        try:
            self.write(MODEL, write)
        except Exception as error:  # a user's class may raise anything, and the scores matter more
            log.warning("Warning: the run keeps its scores, but has no model file. %s", error)

    def write_metrics(self, metrics: Metrics) -> None:
        text = json.dumps(metrics, indent=2) + "\n"
        self.write("metrics.json", lambda path: write_text(path, text))

    def upload(self, store: Store, run_id: str) -> None:
        """Copy the files to the store. The model file goes in once, inside an MLflow model."""
        with tempfile.TemporaryDirectory() as name:
            for artifact, file in self.files.items():
                if artifact != MODEL or not _packaged(file, Path(name, "model")):
                    target = Path(name, MODEL_ARTIFACT if artifact == MODEL else artifact)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)
            store.log_folder(run_id, Path(name))
        store.log_metrics(run_id, {"files": " ".join(self.files)})

    def restore(self, store: Store, run: Run) -> Metrics:
        """Fill the folder with a finished run's files."""
        try:
            for name in run.data.tags["files"].split():
                store.fetch(run, MODEL_ARTIFACT if name == MODEL else name, self._waiting / name)
                self.files[name] = self._waiting / name
        except BaseException:
            self.files.clear()
            self.discard()
            raise
        self.commit()
        self.raise_problems()
        return json.loads((self.path / "metrics.json").read_text())

    def raise_problems(self) -> None:
        if self.problems:
            saved = "".join(f"\n  {path}" for path in self.files.values()) or " nothing"
            raise OSError("\n".join(["Training finished, but:", *self.problems, f"Saved:{saved}"]))
