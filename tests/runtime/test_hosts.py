"""ttlearn inside other people's programs."""

import multiprocessing
import os
import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn import ARRClassifier, MANDyClassifier, show_progress
from ttlearn.solvers.sweeps import arr_outputs

from helpers import digits

# With more product features than samples, the fit starts the threads of Numba.
FORKING = """
import multiprocessing, numpy as np, ttlearn
X, y = np.random.default_rng(0).random((90, 12)), np.arange(90) % 3
models = [ttlearn.MANDyClassifier().fit(X, y), ttlearn.ARRClassifier(rank=2).fit(X, y)]
with multiprocessing.get_context("fork").Pool(1) as pool:
    for model in models:
        found = pool.map_async(model.decision_function, [X]).get(100)[0]
        assert np.allclose(found, model.decision_function(X))
    assert pool.apply_async(models[0].fit, (X, y)).get(100).score(X, y) == models[0].score(X, y)
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_predicting_and_fitting_in_a_forked_pool():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-500:]


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_joblibs_back_ends(backend):
    X, y = digits(120)
    model = MANDyClassifier().fit(X, y)
    tasks = (joblib.delayed(model.decision_function)(part) for part in np.split(X, 4))
    found = joblib.Parallel(2, backend=backend, timeout=100)(tasks)
    assert_allclose(np.vstack(found), model.decision_function(X), atol=1e-9)


def test_arr_under_joblibs_forking_back_end():
    X, y = digits(60)
    expected = ARRClassifier(rank=2, sweeps=1, init="identity").fit(X, y).decision_function(X)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        found = ARRClassifier(rank=2, sweeps=1, init="identity").fit(X, y).decision_function(X)
    assert_allclose(found, expected, atol=1e-6)


# The first fit to start ends first, while the second is still at work. It runs in a process of its
# own: a limit set by the test would make threadpoolctl ignore those of all other threads.
OVERLAPPING = """
import threading, numpy as np
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from ttlearn import ARRClassifier
from ttlearn.solvers.sweeps import arr_outputs

started, first_ended = [threading.Event(), threading.Event()], threading.Event()

def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}

def fit_output(vectors, *more, real=arr_outputs.fit_output):
    second = len(vectors) == 5
    started[second].set()
    assert (first_ended if second else started[1]).wait(60)
    return real(vectors, *more)

arr_outputs.fit_output, before = fit_output, blas_threads()
X, y = np.random.default_rng(0).random((40, 6)), np.arange(40) % 2
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(ARRClassifier(rank=2, sweeps=1, n_jobs=1).fit, X, y)
    assert started[0].wait(60)
    second = pool.submit(ARRClassifier(rank=2, sweeps=1, n_jobs=1).fit, X[:, :5], y)
    first.result()
    first_ended.set()
    second.result()
    assert blas_threads() == before, "the fits kept their limit"
    with threadpool_limits(1, "blas"):
        assert blas_threads() == {1}, "the program lost control of BLAS"
"""


def test_overlapping_fits_give_blas_its_threads_back():
    command = [sys.executable, "-c", OVERLAPPING]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-500:]


@pytest.mark.parametrize("shown", [True, False])
def test_a_program_with_no_standard_error(monkeypatch, shown):
    monkeypatch.setattr(sys, "stderr", None)
    X, y = digits(40)
    with show_progress(shown):
        assert MANDyClassifier().fit(X, y).score(X, y) == 1


def test_a_checkpoint_folder_is_made_before_the_work(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(arr_outputs, "fit_output", stop)
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        ARRClassifier(n_jobs=1, checkpoint_dir="~/new/deep").fit(*digits(40))
    assert (tmp_path / "new" / "deep").is_dir()


def test_a_damaged_kernel_cache_costs_a_recompilation(tmp_path):
    source = "from ttlearn.kernels.jit import serial\n@serial\ndef twice(x):\n    return 2 * x\n"
    (tmp_path / "mine.py").write_text(source + "assert twice(2) == 4\n")
    for _ in range(2):
        subprocess.run([sys.executable, "mine.py"], check=True)
        [compiled] = tmp_path.rglob("*.nbc")
        compiled.write_bytes(b"")
