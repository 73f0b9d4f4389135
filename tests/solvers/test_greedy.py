import os
import signal
import tracemalloc
import warnings

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from ttlearn import MANDyClassifier, MANDyRegressor, gram, load, save
from ttlearn.basis import GaussianKernel, LaplaceKernel, Polynomial, Trigonometric
from ttlearn.images import Pool, augmented
from ttlearn.kernels.warps import warp
from ttlearn.runtime.workers import DaskWorkerPool
from ttlearn.solvers.kernel.greedy_scan import scattered
from ttlearn.solvers.kernel.growing_factor import GrowingFactor

from helpers import digits

X, LABELS = digits(1797)
ORDER = np.random.default_rng(0).permutation(1797)
TRAIN, TEST = (X[ORDER[:1400]], LABELS[ORDER[:1400]]), (X[ORDER[1400:]], LABELS[ORDER[1400:]])


def greedy(basis=None, **settings):
    return MANDyClassifier(basis, **{"ridge": 0.01, "solver": "greedy", **settings})


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5))
def test_the_growing_factor_solves_at_every_size(sizes):
    rng, factor, top = np.random.default_rng(0), GrowingFactor(np.dtype(float)), 0
    G, Y, shifts = gram(rng.random((200, 9))), rng.random((200, 3)), 0.01 + rng.random(200)
    for end in np.cumsum(sizes):
        factor.extend(
            G[:top, top:end].copy(), G[top:end, top:end].copy(), shifts[top:end], Y[top:end]
        )
        expected = np.linalg.solve(G[:end, :end] + np.diag(shifts[:end]), Y[:end])
        assert_allclose(factor.solve(), expected, atol=1e-10)
        top = end


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@given(st.integers(1, 200), st.integers(1, 300), st.integers(1, 12))
def test_fused_scores_match_the_product(dtype, tolerance, samples, support, outputs):
    rng, basis = np.random.default_rng(samples), Trigonometric(0.3)
    A, B, weights = (
        rng.normal(size=(samples, 70)) / 3,
        rng.normal(size=(support, 70)) ** 9 % 1,
        rng.normal(size=(support, outputs)),
    )
    expected = np.prod(np.cos(0.3 * (A[:, None] - B)), axis=2) @ weights
    assert_allclose(
        basis.operand(A, dtype).times(basis.operand(B, dtype), weights), expected, atol=tolerance
    )


@given(st.integers(1, 5000))
def test_a_pass_meets_every_sample_once(count):
    assert sorted(scattered(np.arange(7, 7 + count), count)) == list(range(count))


@pytest.mark.parametrize(
    "basis", [Trigonometric(), GaussianKernel(), LaplaceKernel(), Polynomial(1)], ids=str
)
def test_the_model_is_the_exact_one_of_its_support(basis):
    samples, new = TRAIN[0] / 4, TEST[0] / 4
    save(greedy(basis, max_support=512).fit(samples, TRAIN[1]), "model.npz")
    model = load("model.npz")
    rows = [np.flatnonzero((samples == row).all(axis=1))[0] for row in model.support_]
    exact = MANDyClassifier(model.basis_, 0.01).fit(samples[rows], TRAIN[1][rows])
    assert len(rows) <= 512
    assert_allclose(model.decision_function(new), exact.decision_function(new), atol=2e-3)
    assert model.score(new, TEST[1]) > 0.97


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"max_support": 100}, "max_support"),
        ({"tol": 0.5}, "held-out error"),
        ({"memory_limit": "15MB", "tol": 1e-9}, "memory_limit"),
    ],
)
def test_it_says_why_it_stopped(settings, reason):
    assert reason in greedy(**settings).fit(*TRAIN).report_.reason


def test_wrong_labels_and_repeated_rows(rng):
    samples, labels = TRAIN
    flipped = np.where(rng.random(1400) < 0.1, (labels + rng.integers(1, 10, 1400)) % 10, labels)
    exact = MANDyClassifier(ridge=0.01).fit(samples, flipped).score(*TEST)
    assert greedy().fit(samples, flipped).score(*TEST) > max(exact - 0.01, 0.93)
    model = greedy(ridge=0).fit(samples.repeat(5, 0), labels.repeat(5))
    assert len(np.unique(model.support_, axis=0)) == len(model.support_)
    assert model.score(*TEST) > 0.97


def test_noisy_regression_with_few_samples_kept():
    samples, y = make_friedman1(7000, noise=1, random_state=0)
    model = MANDyRegressor(GaussianKernel(0.8), 0.01, "greedy", fit_intercept=True, max_support=512)
    assert model.fit(samples[:6000], y[:6000]).score(samples[6000:], y[6000:]) > 0.9


@pytest.mark.parametrize("kind", [MANDyClassifier, MANDyRegressor])
def test_scikit_learns_checks(kind):
    failing = {
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weight_equivalence_on_sparse_data",
    }
    expected = dict.fromkeys(failing, "a repeated row is kept once, and does not weigh more")
    results = check_estimator(kind(solver="greedy"), expected_failed_checks=expected)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_warping_matches_scipy(rng):
    images, maps = rng.random((4, 7, 9, 3)), np.eye(2, 3) + 0.3 * rng.normal(size=(4, 2, 3))
    for image, found, (*matrix, shift) in zip(
        images, warp(images, maps), maps.transpose(0, 2, 1), strict=True
    ):
        matrix = np.transpose(matrix)
        offset = shift + [3, 4] - matrix @ [3, 4]  # noqa: RUF005
        expected = ndimage.affine_transform(image[..., 1], matrix, offset, order=1, mode="nearest")
        assert_allclose(found[..., 1], expected, atol=1e-12)


def test_a_copy_depends_on_its_name_and_the_seed_alone():
    stream = augmented(X[:50], 9, 1, 10, 0.1, 0.1, True)
    rows, copies = np.arange(50), np.arange(50) % 9
    made = stream.samples(rows, copies)
    assert_array_equal(made[copies == 0], X[:50][copies == 0])
    assert_array_equal(
        stream.part(range(20, 50)).samples(rows[:30][::-1], copies[20:][::-1]), made[20:][::-1]
    )
    assert not np.allclose(
        augmented(X[:50], 9, 1, 10, 0.1, 0.1, True, random_state=1).samples(rows, copies), made
    )
    assert_array_equal(
        augmented(X[:50], 2, flip=True).samples(rows, rows * 0 + 1),
        X[:50].reshape(-1, 8, 8)[..., ::-1].reshape(50, -1),
    )


def test_no_copy_of_a_held_out_image_is_made(monkeypatch):
    stream, asked = augmented(TRAIN[0], 4, rotation=10, transformer=Pool(1).fit(X)), []
    real = type(stream).samples
    monkeypatch.setattr(
        type(stream), "samples", lambda s, *pair: asked.append(pair) or real(s, *pair)
    )
    assert greedy().fit(stream, TRAIN[1]).score(*TEST) > 0.97
    [held] = [rows for rows, copies in asked if len(rows) == 140 and not copies.any()]
    copied = np.concatenate([rows[copies > 0] for rows, copies in asked])
    assert set(copied) == set(range(1400)) - set(held)
    with pytest.raises(ValueError, match=r"takes no stream.*solver='greedy'"):
        MANDyClassifier().fit(stream, TRAIN[1])


def test_memory_mapped_samples_stay_on_disk(rng):
    stored = np.lib.format.open_memmap("X.npy", "w+", np.float32, (150_000, 100))
    stored[:] = rng.random(stored.shape, np.float32)
    y = stored[:, 0] > 0.5
    stored[:, 0] = 5 * y
    greedy().fit(stored[:300], y[:300])  # loads the kernels
    tracemalloc.start()
    model = greedy(max_support=256, memory_limit="60MB").fit(stored, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes
    assert model.score(stored[:999], y[:999]) > 0.95


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="the extra 'dask' is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("solver", ["greedy", "cg"])
def test_dask_gives_one_processs_predictions(client, monkeypatch, caplog, solver, killed):
    samples = augmented(TRAIN[0], 3, rotation=10) if solver == "greedy" else TRAIN[0]
    expected = greedy(solver=solver, tol=1e-3, max_support=640).fit(samples, TRAIN[1])
    client.wait_for_workers(2, timeout=60)
    calls, real = [], DaskWorkerPool.ask

    def ask(pool, *arguments):
        calls.append(arguments[0])
        if killed and len(calls) == (9 if solver == "greedy" else 3):
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        return real(pool, *arguments)

    monkeypatch.setattr(DaskWorkerPool, "ask", ask)
    with joblib.parallel_config(backend="dask"):
        found = greedy(solver=solver, tol=1e-3, max_support=640).fit(samples, TRAIN[1])
    assert ("is being set up again" in caplog.text) == killed
    assert found.report_.bytes_per_step > 0
    assert_allclose(
        found.decision_function(TEST[0]), expected.decision_function(TEST[0]), atol=2e-3
    )


def test_tol_0_goes_on_to_max_support(rng):
    X, y = rng.random((2000, 3)), rng.integers(2, size=2000)
    with warnings.catch_warnings(action="ignore"):
        assert len(greedy(tol=0, max_support=1024).fit(X, y).support_) == 1024


def test_a_class_of_five_rows_among_thousands_is_kept(rng):
    centres = 4 * np.eye(4)
    labels = np.append(rng.integers(0, 3, 4000), [3] * 5)
    samples = (
        centres[labels] + rng.normal(size=(4005, 4)) * np.where(labels == 3, 0.3, 1.5)[:, None]
    )
    for seed in range(3):
        rows = np.random.default_rng(seed).permutation(4005)
        model = greedy(GaussianKernel(), ridge=0.1).fit(samples[rows], labels[rows])
        assert model.predict(centres[[3]]) == 3


def test_the_chosen_support_beats_a_random_one(rng):
    samples = rng.random((14_000, 2))
    labels = (samples * 4).astype(int).sum(axis=1) % 2
    kernel = GaussianKernel(12.0)
    chosen = greedy(kernel, max_support=640, tol=0).fit(samples[:10_000], labels[:10_000])
    drawn = MANDyClassifier(kernel, 0.01).fit(samples[:640], labels[:640])
    errors = [1 - model.score(samples[10_000:], labels[10_000:]) for model in (chosen, drawn)]
    assert errors[0] < 0.6 * errors[1]


def test_a_stream_of_single_copies_is_refitted_on_its_features(rng):
    y = X[:, :32].sum(axis=1) + rng.normal(size=len(X))
    pool = Pool(2).fit(X)
    model = MANDyRegressor(GaussianKernel(), 0.1, "greedy", max_support=128)
    expected = model.fit(pool.transform(X), y).predict(pool.transform(X))
    found = model.fit(augmented(X, 1, transformer=pool), y).predict(pool.transform(X))
    assert_allclose(found, expected, atol=1e-6)


def test_samples_of_two_widths_cannot_meet():
    wide, narrow = (LaplaceKernel(1.0).operand(X[:9, :width], np.float64) for width in (8, 4))
    with pytest.raises(ValueError, match="different numbers of features"):
        wide.cross(narrow)
    with pytest.raises(ValueError, match="different numbers of features"):
        wide.times(narrow, np.ones((9, 1)))


@pytest.mark.parametrize("solver", ["greedy", "cg"])
def test_a_search_on_a_cluster_fits_each_candidate_where_it_runs(client, solver):
    search = GridSearchCV(greedy(solver=solver), {"ridge": [0.01, 1]}, cv=2, error_score="raise")
    expected = search.fit(*TRAIN).cv_results_["mean_test_score"]
    client.wait_for_workers(2, timeout=60)
    with joblib.parallel_config(backend="dask"):
        assert_allclose(search.fit(*TRAIN).cv_results_["mean_test_score"], expected, atol=0.005)
