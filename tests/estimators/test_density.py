"""The non-negative tree, against enumeration on tiny cases, and as users meet it."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import special
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import ttlearn
from ttlearn import TreeDensity
from ttlearn.kernels.circuit import UNIFORM_SHARE
from ttlearn.solvers.circuit import passes
from ttlearn.solvers.circuit.quantiser import Quantiser

import naive

pytestmark = pytest.mark.usefixtures("seeded")

DIGITS, LABELS = load_digits(return_X_y=True)
PICTURES = DIGITS.reshape(-1, 8, 8)
SHAPES = st.sampled_from([(1,), (6,), (2, 3), (3, 1, 2), (1, 1, 1, 6), (17,), (5, 3)])


def tiny(shape, seed=0, levels=3):
    """A model of values that go together, and of two classes."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=300)
    noise = rng.random((300, int(np.prod(shape)))) < 0.3
    X = (y[:, None] + noise * rng.integers(levels, size=noise.shape)) % levels
    return TreeDensity(3, shape, seed, epochs=5).fit(X, y), X


def all_samples(features, levels=3):
    return np.array([*itertools.product(range(levels), repeat=features)], float)


@given(SHAPES, st.integers(0, 99))
def test_the_passes_and_a_step_are_those_of_the_plain_formula(shape, seed):
    model, X = tiny(shape, seed)
    circuit = model.circuit_
    gaps = np.random.default_rng(seed).random((9, X.shape[1])) < 0.3
    codes = circuit.encode(np.where(gaps, np.nan, X[:9]))[0]
    expected = np.array([naive.circuit_joint(circuit, row) for row in codes])
    assert_allclose(passes.joint_logs(circuit, codes), np.log(expected), atol=1e-4)

    # The expected counts are the weights times the gradient, which a linear function shows.
    def likelihoods(weights):
        changed = replace(circuit, weights=[weights, *circuit.weights[1:]])
        return np.array([naive.circuit_joint(changed, row).sum() for row in codes])

    row = circuit.weights[0][0, 0]
    counts = np.zeros(len(row))
    for state in range(len(row)):
        without = circuit.weights[0].copy()
        without[0, 0, state] = 0
        counts[state] = np.mean(1 - likelihoods(without) / expected.sum(axis=1))
    running = [np.zeros_like(each) for each in circuit.weights]
    batch = passes.Passes(circuit, 9)
    batch.down(special.softmax(batch.up(codes), axis=0), running, 1.0, 0.1)
    assert_allclose(running[0][0, 0], counts, atol=1e-5)
    shares = (counts + 0.1 / len(row)) / (counts.sum() + 0.1)
    assert_allclose(row, (1 - UNIFORM_SHARE) * shares + UNIFORM_SHARE / len(row), atol=1e-4)


@pytest.mark.parametrize("bins", [2, 3])
def test_a_leafs_step_counts_its_known_values(bins, rng):
    X = rng.choice([0, 1, 2, np.nan], (19, 1), p=[0.5, 0.1, 0.2, 0.2])
    model = TreeDensity([1], epochs=30, bins=bins).fit(np.repeat(X, 50, axis=0))
    shares = np.bincount(X[~np.isnan(X)].astype(int)) / np.count_nonzero(~np.isnan(X))
    assert_allclose(np.exp(model.score_samples(all_samples(1))), shares, atol=0.06)


@pytest.mark.parametrize("shape", [(6,), (2, 3), (3, 1, 2), (1, 1, 1, 6)])
def test_the_likelihood_its_marginals_and_the_means_against_enumeration(shape):
    model, every = tiny(shape)[0], all_samples(6)
    likelihoods = np.exp(model.score_samples(every))
    assert 0.995 < likelihoods.sum() < 1  # the tails have the rest
    assert model.score_samples(np.full((1, 6), np.nan))[0] == pytest.approx(0, abs=1e-5)
    given = np.array([[1, np.nan, 0, np.nan, np.nan, 2]])
    matching = likelihoods * ((every == given) | np.isnan(given)).all(axis=1)
    assert np.exp(model.score_samples(given))[0] == pytest.approx(matching.sum(), rel=4e-3)
    assert_allclose(model.impute(given)[0], matching @ every / matching.sum(), atol=5e-3)
    by_class = matching @ model.predict_proba(every) / matching.sum()
    assert_allclose(model.predict_proba(given)[0], by_class, atol=1e-3)


@pytest.mark.parametrize("kind", ["whole", "levels", "real"])
def test_with_its_tails_the_likelihood_adds_up_to_one(kind, rng):
    values = rng.normal(5, 4, (60, 1)) + rng.normal(size=(60, 2))
    step = {"whole": 1, "levels": 0.25, "real": None}[kind]
    X = values if step is None else step * np.tile(values.round(), (3, 1))
    model = TreeDensity(2, shape=(2,), epochs=3, bins=5, random_state=0).fit(X)
    [quantiser] = model.circuit_.quantisers
    assert (quantiser.has_levels, quantiser.step) == (bool(step), step or quantiser.step)
    cells = len(quantiser.bins)
    axis = quantiser.low + quantiser.step * (np.arange(-2 * cells, 3 * cells) + 0.5)
    size = 1 if step else quantiser.step
    pairs = np.array([*itertools.product(axis, axis if step else [np.nan])])
    total = np.exp(model.score_samples(pairs)).sum() * size
    assert total == pytest.approx(1, abs=2e-5)
    assert np.isfinite(model.score_samples([[-1e300, 1e9], [0.123, 7777]])).all()


def test_samples_and_draws_have_the_frequencies_of_the_likelihood():
    model, every = tiny((5,))[0], all_samples(5)
    likelihoods = np.exp(model.score_samples(every))
    given = np.array([[np.nan, 2, np.nan, 0, np.nan]])
    cases = [
        (model.sample(40_000, random_state=0), 1),
        (model.sample(40_000, 1, random_state=0), model.predict_proba(every)[:, 1]),
        (model.impute(given.repeat(40_000, 0), True, 0), (every[:, [1, 3]] == [2, 0]).all(axis=1)),
    ]
    for drawn, factors in cases:
        expected = 40_000 * likelihoods * factors / np.sum(likelihoods * factors)
        inside = drawn[((drawn >= 0) & (drawn <= 2)).all(axis=1)]
        counts = np.bincount((inside @ 3 ** np.arange(5)[::-1]).astype(int), minlength=len(every))
        assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 3).all()


@given(st.integers(0, 99), st.integers(2, 40), st.sampled_from([1e-9, 1, 1e9]), st.booleans())
def test_a_quantisers_draws_have_its_bins_and_their_means(seed, bins, unit, is_rounded):
    rng = np.random.default_rng(seed)
    values = np.maximum(rng.normal(3, 20, 300), 0)
    quantiser = Quantiser.learn(unit * (values.round() if is_rounded else values), bins)
    wanted = np.arange(len(quantiser.bin_counts))[:, None].repeat(3000, axis=1)
    drawn = quantiser.draw(wanted, rng.random((2, *wanted.shape)))
    assert len(wanted) <= bins and np.mean(quantiser.encode(drawn, 255)[0] == wanted) > 0.999
    errors = np.abs(drawn.mean(axis=1) - quantiser.bin_means())
    assert (errors <= 0.12 * drawn.std(axis=1) + 0.02 * unit).all()


@pytest.fixture(scope="module")
def density():
    return TreeDensity(random_state=0).fit(PICTURES[::2], LABELS[::2])


def with_gaps(pictures, share=0.5):
    return np.where(np.random.default_rng(0).random(pictures.shape) < share, np.nan, pictures)


def test_it_beats_independent_pixels_and_keeps_its_best_epoch(density):
    independent = TreeDensity([1, 1, 1], random_state=0).fit(PICTURES[::2])
    assert density.score(PICTURES[1::2]) > independent.score(PICTURES[1::2]) + 5
    [losses] = density.validation_losses_
    assert len(losses) < density.settings_["epochs"] and np.argmin(losses) == len(losses) - 5


def test_it_imputes_before_a_classifier_and_learns_from_gaps(density):
    given = with_gaps(PICTURES, 0.3)
    filled = density.impute(given)
    assert_array_equal(filled[~np.isnan(given)], given[~np.isnan(given)])
    by_means = np.where(np.isnan(given), PICTURES.mean(axis=0), given)
    assert np.mean((filled - PICTURES)[1::2] ** 2) < 0.6 * np.mean((by_means - PICTURES) ** 2)
    model = make_pipeline(TreeDensity(random_state=0), ttlearn.ConvTNClassifier(random_state=0))
    assert model.fit(given[::2], LABELS[::2]).score(given[1::2], LABELS[1::2]) > 0.88


def test_units_and_a_wild_cell_change_little(density):
    scaled = TreeDensity(random_state=0).fit(PICTURES[::2] / 17, LABELS[::2])
    assert scaled.score(PICTURES / 17) == pytest.approx(density.score(PICTURES), abs=1e-3)
    wild = PICTURES[::2].copy()
    wild[3, 4, 4] = 1e12
    model = TreeDensity(random_state=0).fit(wild, LABELS[::2])
    assert model.score(PICTURES[1::2]) == pytest.approx(density.score(PICTURES[1::2]), abs=1.5)
    assert model.impute(with_gaps(PICTURES)).max() <= 16
    for method in (density.impute, density.score_samples, density.predict):
        with pytest.raises(ValueError, match="other units"):
            method(with_gaps(PICTURES) / 255)


def test_a_regressors_targets_are_no_classes():
    assert not hasattr(TreeDensity(epochs=1).fit(PICTURES, DIGITS.sum(axis=1)), "classes_")


def test_outliers_are_found_on_both_sides_of_the_likelihood(density, rng):
    usual = density.decision_function(PICTURES[1::2])
    assert 0.01 < np.mean(usual < 0) < 0.12
    assert 0.01 < np.mean(density.decision_function(with_gaps(PICTURES[1::2])) < 0) < 0.15
    noise = rng.integers(17, size=(200, 8, 8))
    model = TreeDensity(random_state=0).fit(np.concatenate([noise, noise[:, ::-1] // 8]))
    blank = np.zeros((1, 8, 8))
    assert model.score(blank) > model.score_samples(noise).max()
    assert model.predict(blank) == -1 and np.mean(model.predict(noise.mT) == 1) > 0.85
    scores = np.r_[usual, density.decision_function(noise)]
    assert roc_auc_score(np.arange(len(scores)) < len(usual), scores) > 0.99


def test_a_plain_picture_of_a_usual_likelihood_is_an_outlier(rng):
    noise = rng.integers(4, size=(600, 8, 8))
    model = TreeDensity([1, 1, 1], random_state=0).fit(noise)
    stripes = np.array([np.resize(row, (8, 8)) for row in itertools.permutations(range(4))])
    low, high = np.quantile(model.score_samples(noise), [0.05, 0.95])
    assert low < model.score(stripes) < high and (model.predict(stripes) == -1).all()


def test_a_stopped_fit_resumes_to_the_same_model():
    def stop(step, model):
        if step == 2:
            raise KeyboardInterrupt

    model = TreeDensity(epochs=4, checkpoint_dir="saved")
    with pytest.raises(KeyboardInterrupt):
        model.fit(PICTURES[:200], monitor=stop)
    steps = []
    model.fit(PICTURES[:200], monitor=lambda step, _: steps.append(step))
    whole = TreeDensity(epochs=4, random_state=0).fit(PICTURES[:200])
    assert steps == [3, 4] and not any(Path("saved").iterdir())
    assert_array_equal(model.score_samples(PICTURES), whole.score_samples(PICTURES))


def test_it_is_stored_whole_and_its_shapes_are_checked(density):
    ttlearn.save(density, "model.npz")
    loaded, given = ttlearn.load("model.npz"), with_gaps(PICTURES[:9])
    for method in ("score_samples", "impute", "predict", "decision_function"):
        assert_array_equal(getattr(loaded, method)(given), getattr(density, method)(given))
    with pytest.raises(ValueError, match="do not fit"):
        replace(density.circuit_, leaves=density.circuit_.leaves[:, 1:])


@pytest.mark.parametrize("X", [np.ones((1, 4)), np.zeros((30, 3, 3)), np.full((5, 1), 0.3)])
def test_one_row_and_constants(X):
    model = TreeDensity().fit(X)
    assert np.isfinite([model.score(X), *model.decision_function(X)]).all()
    assert model.sample(3).shape == (3, *X.shape[1:])


@parametrize_with_checks([TreeDensity(2, epochs=2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_run_records_the_likelihood_and_draws(run, load_served):
    metrics, folder = run("method=density", "method.epochs=3", "figures=true", "folds=2")
    assert metrics["test_bits_per_value"] == pytest.approx(metrics["test_nll"] / 64 / np.log(2))
    assert metrics["validation_nll"] > metrics["train_nll"] and metrics["test_accuracy"] > 0.85
    assert {file.stem for file in folder.glob("figures/*")} == {"samples", "completed"}
    assert np.mean(load_served(metrics).predict(with_gaps(DIGITS, 0.2)) == LABELS) > 0.85


def test_a_run_takes_pictures_with_no_labels_and_pools_them(run):
    Path("set").mkdir()
    for k, pixels in enumerate(PICTURES[:60]):
        Image.fromarray((15 * pixels).astype(np.uint8)).save(f"set/{k}.png")
    words = "dataset=files dataset.train=set method=density resolution=reduced figures=true"
    metrics, folder = run(*words.split())
    assert "test_nll" in metrics and "test_accuracy" not in metrics
    assert ttlearn.load(folder / "model.npz")[-1].sample().shape == (1, 4, 4, 1)
    assert (folder / "figures/completed.png").exists()
