import contextlib
import gc
import os
import shutil
import signal

import numpy as np
import pytest
from hypothesis import settings

import ttlearn.lab  # noqa: F401  (turns MLflow's telemetry off before any test imports it)

from helpers import POSIX, STARTED

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Imports and Numba's compiler make millions of objects that live on. Searching them for garbage as
# often as Python does by default takes a good share of the tests' time.
gc.set_threshold(100_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def seeded():
    """Estimators with no random_state draw from NumPy's global generator."""
    np.random.seed(0)


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    """No test sees the user's store, data or working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TTLEARN_FEATURE_CACHE", str(tmp_path / "features"))
    for name in ("MLFLOW_TRACKING_URI", "TTLEARN_DATA"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(autouse=True)
def no_process_left_behind():
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)  # a pool's forked workers would inherit a command's
    while STARTED:
        process = STARTED.pop()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL) if POSIX else process.kill()
        process.wait()


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    from ttlearn.lab.records.sqlite_store import create_database

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    create_database(path)
    return path


@pytest.fixture
def store(empty_database, tmp_path):
    """An empty store in the working folder. Copying one is much faster than creating it."""
    from ttlearn.lab.records.tracking import Store

    shutil.copy(empty_database, tmp_path / "mlflow.db")
    return Store()


@pytest.fixture
def load_served(store, monkeypatch):
    """Loads a run's model through MLflow, given the run's metrics."""
    from mlflow import pyfunc

    def load_served(metrics):
        # MLflow keeps its default store for the whole process, so that may be another test's.
        monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
        return pyfunc.load_model(f"runs:/{metrics['run_id']}/model")

    return load_served


@pytest.fixture
def run(store, tmp_path):
    """Runs overrides in this process, and returns the metrics and the run's folder."""
    from ttlearn.lab import run as lab
    from ttlearn.lab.config import compose

    folders = (tmp_path / f"run{k}" for k in range(100))

    def run(*overrides):
        folder = next(folders)
        return lab.run(compose(["figures=false", *overrides]), lab.Job(folder)), folder

    return run


def pytest_sessionstart():
    """scikit-learn 1.6 cannot import its checks beside array-api-compat without this variable."""
    import sklearn.base

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SCIPY_ARRAY_API", "1")
        import sklearn.utils._testing  # noqa: F401
