import logging

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ttlearn import ARRClassifier, ARRRegressor, DMRGClassifier, paper
from ttlearn.basis import Polynomial, Trigonometric
from ttlearn.runtime.splits import held_out_rows
from ttlearn.solvers.sweeps import arr, arr_outputs
from ttlearn.tensor.stack import pad_samples
from ttlearn.tensor.starts import STARTS, starting_cores

import naive
from helpers import digits


@pytest.mark.parametrize("micro_solver", ["truncate", "tikhonov"])
@pytest.mark.parametrize(
    ("rcond", "precision", "tolerance"),
    [(1e-2, "float64", 1e-8), (1e-2, "float32", 2e-3), (1e-6, "float64", 1e-6)],
)
def test_arr_is_the_papers_algorithm_2(rng, micro_solver, rcond, precision, tolerance):
    X, y = rng.random((300, 7)), rng.random(300)
    vectors = naive.trigonometric(X, 2.0)
    start = starting_cores("random", vectors, 3, np.random.RandomState(0))
    [cores] = paper.arr(vectors, y[None], start, 2, rcond, micro_solver == "tikhonov")
    model = ARRRegressor(Trigonometric(2.0), sweeps=2, rcond=rcond, init=start)
    model.set_params(micro_solver=micro_solver, precision=precision).fit(X, y)
    expected = naive.contract(cores, vectors, 300)[0]
    assert_allclose(model.predict(X), expected, atol=tolerance)
    assert model.losses_[0][-1] == pytest.approx(np.mean((expected - y) ** 2), rel=1e-2)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("cores", [784, 3000])
def test_arr_stays_finite_and_learns_on_long_trains(rng, cores, precision):
    y = np.arange(60) % 2
    X = 0.5 * rng.random((60, cores)) + 0.3 * y[:, None]
    model = ARRClassifier(rank=3, sweeps=1, precision=precision).fit(X, y)
    assert np.isfinite(model.decision_function(X)).all()
    assert model.score(X, y) > 0.9


def test_the_identity_start_is_what_orthonormalising_zeros_by_svd_gives():
    vectors = naive.trigonometric(np.zeros((1, 9)), 1.0)
    for core in starting_cores("identity", vectors, 5, np.random.RandomState(0)):
        matrix = core.reshape(len(core), -1)
        assert_array_equal(matrix, np.linalg.svd(0 * matrix, full_matrices=False)[2])


@pytest.mark.parametrize("init", STARTS)
def test_every_start_learns_digits(init):
    X, y = digits(900)
    model = ARRClassifier(rank=5, sweeps=2, init=init, random_state=0).fit(X[::2], y[::2])
    assert model.score(X[1::2], y[1::2]) > 0.75


def test_validation_stops_the_sweeps_and_keeps_the_best(rng):
    X, noise = rng.random((120, 8)), rng.normal(size=120)
    model = ARRRegressor(rank=4, sweeps=30, validation_fraction=0.3, patience=1, random_state=0)
    [losses] = model.set_params(loss="squared").fit(X, noise).validation_losses_
    held = held_out_rows(X, noise, 0.3, np.random.RandomState(0))
    assert len(losses) < 30
    assert np.mean((model.predict(X[held]) - noise[held]) ** 2) == pytest.approx(min(losses))


def test_an_interrupted_fit_resumes_from_its_last_class(tmp_path, monkeypatch, caplog):
    X, y = digits(100)
    model = ARRClassifier(rank=2, sweeps=1, n_jobs=1, checkpoint_dir=tmp_path / "waiting")
    expected, real, calls = model.fit(X, y).decision_function(X), arr_outputs.fit_output, []

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(arr_outputs, "fit_output", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    with caplog.at_level(logging.INFO):
        assert_array_equal(model.fit(X, y).decision_function(X), expected)
    assert len(calls) == 11
    assert "4 of 10 classes" in caplog.text
    assert not list((tmp_path / "waiting").iterdir())


@pytest.mark.parametrize(("n_jobs", "expected"), [(None, 3), (2, 2)])
def test_classes_run_one_per_core_unless_told_otherwise(monkeypatch, n_jobs, expected):
    asked, real = [], joblib.Parallel
    monkeypatch.setattr(joblib, "Parallel", lambda n, **more: asked.append(n) or real(n, **more))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    monkeypatch.setattr(arr_outputs.numba, "get_num_threads", lambda: 3)
    ARRClassifier(rank=2, sweeps=1, n_jobs=n_jobs).fit(*digits(30))
    assert asked == [expected]


def test_other_processes_give_the_same_result():
    X, y = digits(100)
    model = ARRClassifier(rank=3, sweeps=1, n_jobs=2)
    expected = model.fit(X, y).decision_function(X)
    with joblib.parallel_config(backend="loky"):
        assert_array_equal(model.fit(X, y).decision_function(X), expected)


@pytest.mark.parametrize("optimizer", ["cg", "gradient"])
def test_dmrg_learns_digits_with_one_train(optimizer):
    X, y = digits(1200)
    model = DMRGClassifier(rank=12, sweeps=2, optimizer=optimizer).fit(X[::2], y[::2])
    assert model.score(X[1::2], y[1::2]) > 0.93
    assert max(model.ranks_) == 12
    assert_array_equal(model.trains_[0].cores[5], model.trains_[9].cores[5])


@pytest.mark.parametrize("damping, is_float64", [(1e-6, False), (9e-7, True)])
def test_dmrg_predicts_with_the_error_that_it_trained_to_across_dark_margins(damping, is_float64):
    X, y = digits(300)
    X = np.pad(X[:, 16:48], ((0, 0), (40, 40)))
    X[np.arange(40), np.arange(40)] = 1e-3  # faint specks: directions of almost no variance
    model = DMRGClassifier(rank=10, damping=damping).fit(X, y)
    error = np.mean((model.decision_function(X) - np.eye(10)[y]) ** 2)
    [[first, last]] = model.losses_
    assert error == pytest.approx(last, rel=0.02)
    assert last < 0.01  # a constant has 0.09
    if is_float64:  # in float32, rounding can undo a sweep's gain at so little damping
        assert last < first


def test_dmrg_at_full_rank_reaches_least_squares(rng):
    X, y = rng.normal(size=(200, 3)), rng.integers(0, 3, 200)
    model = DMRGClassifier(Polynomial(1), sweeps=3, steps=10, cutoff=0).fit(X, y)
    features = naive.features(list(Polynomial(1).local_vectors(X)))
    expected = features @ np.linalg.lstsq(features, np.eye(3)[y])[0]
    assert_allclose(model.decision_function(X), expected, atol=1e-6)
    assert model.losses_[0][-1] == pytest.approx(np.mean((expected - np.eye(3)[y]) ** 2))


def test_dmrg_lowers_ranks_that_are_not_needed():
    X = np.column_stack([np.arange(200) % 2, np.zeros((200, 4))])
    # Only the first pixel's two values need to reach the label, in the middle.
    assert DMRGClassifier(cutoff=1e-3).fit(X, X[:, 0]).ranks_ == (1, 2, 2, 1, 1, 1)


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_the_number_of_threads_changes_rounding_alone(rng, threads):
    X = rng.random((700, 6)) * (rng.random((700, 6)) < 0.6)
    vectors = [pad_samples(mode) for mode in Trigonometric(1.0).local_vectors(X)]
    y = np.sin(X.sum(axis=1)) * (X[:, 0] > 0)
    start = starting_cores("identity", vectors, 3, None)
    one, several = (
        arr.fit_output(vectors, y, start, arr.Settings(2, 1e-3, "tikhonov", None, count))
        for count in (1, threads)
    )
    np.testing.assert_allclose(several.losses, one.losses, rtol=1e-8)


@pytest.mark.parametrize(("outputs", "expected"), [(1, 2), (2, 1)])
def test_samples_are_split_among_threads_where_cores_would_idle(
    rng, monkeypatch, outputs, expected
):
    used = set()

    def fit_output(vectors, target, start, settings, *more):
        used.add(settings.threads)
        return arr.fit_output(vectors, target, start, settings, *more)

    monkeypatch.setattr(arr_outputs, "fit_output", fit_output)
    monkeypatch.setattr(arr_outputs.numba, "get_num_threads", lambda: 2)
    X = rng.random((4000, 3))
    ARRRegressor(rank=2, sweeps=1, n_jobs=2, loss="squared").fit(X, X[:, :outputs])
    assert used == {expected}
