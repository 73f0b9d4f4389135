import pickle
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.metrics import log_loss

import ttlearn
from ttlearn import PoorFitWarning, TTNClassifier, TTNRegressor, explain, losses
from ttlearn.basis import FunctionMajor, GaussianKernel, Polynomial, Sine, Trigonometric
from ttlearn.estimators import descent
from ttlearn.images import augmented
from ttlearn.solvers.descent import epoch, training

import naive
from helpers import digits

PIXELS, LABELS = digits(1500)
X, y = PIXELS[::2], LABELS[::2]
TEST = PIXELS[1::2], LABELS[1::2]
TABLE, TARGET = make_friedman1(1000, noise=0.3, random_state=0)


def classifier(**settings):
    return TTNClassifier(**{"random_state": 0, "epochs": 12} | settings)


def regressor(**settings):
    return TTNRegressor(**{"random_state": 0, "epochs": 30} | settings)


@pytest.fixture(scope="module")
def model():
    return classifier().fit(X, y)


def test_it_classifies_digits_as_pictures_with_sound_probabilities(model):
    assert model.shape_ == (8, 8)
    assert model.score(*TEST) > 0.95
    probabilities = model.predict_proba(TEST[0])
    assert_array_equal(probabilities.argmax(axis=1), model.predict(TEST[0]))
    assert log_loss(TEST[1], probabilities) < 0.2
    assert probabilities.max() > 0.98  # the smoothed labels stop at 0.955


@pytest.mark.parametrize("basis", [None, Trigonometric(), Polynomial(2), FunctionMajor([Sine()])])
def test_the_outputs_are_the_tensors_on_any_basis(basis):
    fitted = regressor(basis=basis).fit(TABLE, TARGET)
    outputs = fitted.tree_.evaluate(fitted.basis_.local_vectors(TABLE)) + fitted.intercept_
    assert_allclose(fitted.predict(TABLE), outputs[:, 0], atol=1e-4)
    assert fitted.score(TABLE, TARGET) > 0.7


def test_a_table_gets_powers_and_a_scale_for_each_column():
    units = 10.0 ** np.arange(-5, 5)
    targets = np.column_stack([1e-9 * TARGET, 1e9 * TABLE[:, 7] + 1e15])
    fitted = regressor().fit(TABLE[:700] * units, targets[:700])
    assert fitted.shape_ is None
    assert fitted.score(TABLE[700:] * units, targets[700:]) > 0.97


def test_a_table_or_signal_of_64_columns_is_no_picture(rng):
    correlated = rng.normal(size=(200, 64)) + rng.normal(size=(200, 1))
    for rows in (correlated, correlated.cumsum(axis=1)):
        assert regressor(epochs=1).fit(rows, rows[:, 0]).shape_ is None


COLOUR = PIXELS.reshape(-1, 8, 8, 1) * [1, 100, -3]
SHAPES = {
    "oblong": (PIXELS.reshape(-1, 8, 8)[:, :, 1:], (8, 7), 2),
    "colour": (COLOUR, (8, 8), 4),
    "flat colour": (np.abs(COLOUR).reshape(-1, 192), (8, 8), 4),
    "channels first": (COLOUR.transpose(0, 3, 1, 2), (8, 8), 4),
    "volume": (PIXELS.reshape(-1, 2, 4, 8), (2, 4, 8), 2),
    "list": (list(PIXELS.reshape(-1, 8, 8)), (8, 8), 2),
    "inverted bytes": ((255 - 255 * PIXELS).astype(np.uint8), (8, 8), 2),
}


@pytest.mark.parametrize("name", SHAPES)
def test_any_shape(name):
    samples, grid, size = SHAPES[name]
    fitted = classifier().fit(samples[::2], y)
    assert fitted.basis_.grid_ == grid
    assert fitted.tree_.shape == (*[size] * np.prod(grid), 10)
    assert fitted.score(samples[1::2], TEST[1]) > 0.94


def test_pictures_of_another_shape_are_refused():
    pictures = X.reshape(-1, 4, 16)
    with pytest.raises(ValueError, match="Transpose"):
        classifier(epochs=1).fit(pictures, y).predict(pictures.transpose(0, 2, 1))


@pytest.mark.parametrize("size", [10, 255, 1e300])
def test_a_few_wild_rows_change_little(rng, model, size):
    wild = X.copy()
    wild[::40] = size * rng.random(wild[::40].shape)
    fitted = classifier().fit(wild, y)
    assert_allclose(fitted.basis_.deviations_, model.basis_.deviations_, 0.02)
    assert fitted.score(*TEST) > 0.94
    assert np.isfinite(fitted.predict_proba(wild)).all()


def test_wild_cells_and_targets_of_a_table():
    wild = TABLE[:700].copy()
    wild[::50, :3] *= 1e6
    targets = TARGET[:700] + 1e4 * (np.arange(700) % 30 == 1)
    assert regressor(loss="huber").fit(wild, targets).score(TABLE[700:], TARGET[700:]) > 0.95


def test_samples_that_make_the_products_explode_are_warned_of(rng):
    signals = rng.normal(size=(400, 256))
    fitted = regressor(shape=(256,), epochs=10).fit(signals, signals.sum(axis=1) ** 2)
    with pytest.warns(PoorFitWarning, match="1 of 2 samples.*number 2.*explode"):
        assert np.isfinite(fitted.predict([signals[0], np.full(256, 4.0)])).all()


def test_a_rare_class_has_its_probability_and_weights_bring_it_out(rng):
    is_rare = np.arange(6000) % 50 == 0
    rows = rng.normal(size=(6000, 2)) + 1.5 * is_rare[:, None]
    plain, balanced = (
        classifier(class_weight=weight).fit(rows, is_rare) for weight in (None, "balanced")
    )
    assert 0.015 < plain.predict_proba(rows)[:, 1].mean() < 0.03
    assert plain.predict(rows[is_rare]).mean() < 0.4 < 0.75 < balanced.predict(rows[is_rare]).mean()


def test_many_repeats_of_few_rows_count_as_many(rng):
    bits = rng.integers(2, size=(1000, 5))
    parity = bits.sum(axis=1) % 2
    assert TTNClassifier(random_state=0).fit(bits, parity).score(bits, parity) == 1


def test_a_diverging_fit_recovers_or_says_what_to_change():
    with pytest.warns(PoorFitWarning, match="diverged at learning_rate=10"):
        assert classifier(learning_rate=10).fit(X, y).score(*TEST) > 0.9
    with pytest.raises(ValueError, match="Lower learning_rate"):
        classifier(learning_rate=1e12).fit(X, y)


def test_noise_is_warned_of(rng):
    with pytest.warns(PoorFitWarning, match="no better than a constant on held-out"):
        regressor().fit(TABLE[:200], rng.normal(size=200))


@pytest.mark.parametrize("loss", ["squared", "hinge", "logistic", "huber"])
def test_other_losses(loss):
    fitted = classifier(loss=loss).fit(X, y)
    assert fitted.score(*TEST) > 0.93
    assert hasattr(fitted, "predict_proba") == (loss == "logistic")


class OwnHinge(losses.SquaredHinge):
    pass


class Quantile(losses.Loss):
    def value(self, f, y):
        return np.maximum(0.9 * (y - f), 0.1 * (f - y))

    def gradient(self, f, y):
        return np.where(y > f, -0.9, 0.1)

    def curvature(self, f, y):
        return np.zeros_like(f)


def test_a_users_loss_takes_the_steps_of_the_compiled_one():
    ours, own = (
        classifier(loss=loss, epochs=2, shift=1).fit(X, y) for loss in ("hinge", OwnHinge())
    )
    assert_allclose(own.class_scores(X), ours.class_scores(X), atol=2e-3)
    assert_allclose(own.losses_, ours.losses_, 1e-3)


def test_a_loss_without_curvature_in_large_units(rng):
    targets = 1e6 * (TABLE[:, 0] + 0.3 * rng.normal(size=1000))
    fitted = regressor(loss=Quantile(), epochs=10).fit(TABLE, targets)
    assert 0.86 < np.mean(fitted.predict(TABLE) > targets) < 0.95


def test_a_seed_fixes_the_model_and_threads_change_only_rounding(model):
    assert_array_equal(classifier().fit(X, y).class_scores(X), model.class_scores(X))
    assert not np.allclose(
        classifier(random_state=1).fit(X, y).class_scores(X), model.class_scores(X)
    )
    brief = classifier(epochs=2, shift=1, flip=True)
    expected = brief.fit(X, y).class_scores(X)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert_allclose(brief.fit(X, y).class_scores(X), expected, atol=2e-3)
    finally:
        numba.set_num_threads(threads)


def test_shifts_and_mirror_images_are_learned():
    pictures = TEST[0].reshape(-1, 8, 8)
    for moves, moved in (
        ({"flip": True}, pictures[:, :, ::-1]),
        ({"shift": 1}, np.roll(pictures, 1, 2)),
    ):
        scores = [classifier(**each).fit(X, y).score(moved, TEST[1]) for each in ({}, moves)]
        assert scores[1] > scores[0] + 0.15


def test_a_stream_of_copies():
    fitted = classifier(epochs=3).fit(augmented(X, 4, flip=True), y)
    assert fitted.steps_ == 3 * -(-4 * len(X) // fitted.settings_["batch_size"])
    assert fitted.score(TEST[0].reshape(-1, 8, 8)[:, :, ::-1], TEST[1]) > 0.85


def test_a_file_that_is_read_in_slices_gives_the_same_model(monkeypatch):
    many = np.tile(np.uint8(16 * X), (8, 1))
    labels = np.tile(y, 8)
    np.save("many.npy", many)
    settings = {"epochs": 2, "shift": 1, "validation_fraction": 0.1}
    expected = classifier(**settings).fit(many, labels).class_scores(many[:50])
    monkeypatch.setattr(descent, "MOST_CACHED_BYTES", 0)
    monkeypatch.setattr(epoch, "SLICE_PRODUCTS", 1e7)
    fitted = classifier(**settings).fit(np.load("many.npy", "r"), labels)
    assert_array_equal(fitted.class_scores(many[:50]), expected)


@pytest.mark.parametrize("row", [0, 3, 5999])
def test_a_gap_in_a_large_array_is_refused(row):
    many = np.tile(X, (8, 1))
    many[row, 5] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        classifier().fit(many, np.tile(y, 8))


def test_the_monitor_gets_a_model_of_its_own_and_can_stop():
    seen = []

    def watch(step, model):
        seen.append((step, model))
        return step == 3

    fitted = classifier().fit(X, y, monitor=watch)
    assert [(step, len(model.losses_[0])) for step, model in seen] == [(1, 1), (2, 2), (3, 3)]
    assert seen[0][1].score(*TEST) < seen[2][1].score(*TEST) == fitted.score(*TEST)


def test_validation_keeps_the_best_epoch_and_patience_stops(rng):
    seen = []
    fitted = classifier(epochs=40, validation_fraction=0.3, patience=4, dropout=0)
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
        fitted.fit(X, rng.permutation(y), monitor=lambda _, model: seen.append(model))
    [curve] = fitted.validation_losses_
    assert len(curve) == np.argmin(curve) + 5 < 40
    assert_array_equal(fitted.class_scores(X), seen[np.argmin(curve)].class_scores(X))


def test_a_warm_start_goes_on_after_saving_too():
    fitted = classifier(epochs=2, warm_start=True).fit(X, y)
    ttlearn.save(fitted, "tree.npz")
    fitted.fit(X[y < 9], y[y < 9])
    first, _, third, _ = fitted.losses_[0]
    assert third < 0.6 * first
    again = ttlearn.load("tree.npz").fit(X[y < 9], y[y < 9])
    assert_array_equal(again.class_scores(X), fitted.class_scores(X))
    for change, message in (
        ({"rank": 8}, "Keep the rank"),
        ({"basis": Polynomial(2)}, "Keep the basis"),
    ):
        with pytest.raises(ValueError, match=message):
            ttlearn.load("tree.npz").set_params(**change).fit(X, y)


def test_partial_fit_learns_from_parts():
    fitted = TTNClassifier(random_state=0, batch_size=32)
    fitted.partial_fit(X[y < 5], y[y < 5], classes=range(10))
    for rows in np.array_split(np.tile(np.arange(len(X)), 12), 45):
        fitted = pickle.loads(pickle.dumps(fitted)).partial_fit(X[rows], y[rows])
    assert fitted.partial_fit(X[:1], y[:1]).score(*TEST) > 0.94
    with pytest.raises(ValueError, match="are new"):
        fitted.partial_fit(X[:2], [3, 10])
    assert len(fitted.set_params(epochs=2).fit(X, y).losses_[0]) == 2


@pytest.mark.parametrize("is_killed", [False, True])
def test_an_interrupted_fit_resumes(tmp_path, monkeypatch, is_killed):
    settings = {"epochs": 5, "validation_fraction": 0.2, "checkpoint_dir": tmp_path / "progress"}
    expected = classifier(**settings).fit(X, y)
    left = {}

    def interrupt(step, _):
        if step == 2:
            left.update({file: file.read_bytes() for file in tmp_path.glob("progress/*")})
            raise KeyboardInterrupt

    if is_killed:  # then only what was written before the interrupt survives
        monkeypatch.setattr(training, "CHECKPOINT_PRODUCTS", 1)
    with pytest.raises(KeyboardInterrupt):
        classifier(**settings).fit(X, y, monitor=interrupt)
    assert len(left) == is_killed
    for file, content in left.items():
        file.write_bytes(content)
    steps = []
    for other in (classifier(**settings, label_smoothing=0.2), classifier(**settings)):
        other.fit(X, y, monitor=lambda step, _: steps.append(step))
    assert steps == [1, 2, 3, 4, 5, 3, 4, 5]
    assert_array_equal(other.class_scores(X), expected.class_scores(X))
    assert other.validation_losses_ == expected.validation_losses_
    assert not list(tmp_path.glob("progress/*"))


@pytest.mark.parametrize("basis", [None, Trigonometric()])
def test_saving_keeps_everything(basis):
    frame = pd.DataFrame(TABLE).add_prefix("x")
    fitted = regressor(epochs=2, basis=basis, loss=losses.Huber()).fit(frame, TARGET)
    ttlearn.save(fitted, "tree.npz")
    loaded = ttlearn.load("tree.npz")
    assert_array_equal(loaded.predict(frame), fitted.predict(frame))
    assert loaded.settings_ == fitted.settings_


@pytest.mark.parametrize(
    "settings", [{}, {"basis": Trigonometric()}, {"shape": (2, 1, 3)}, {"shape": (3, 1, 5)}]
)
def test_shapley_values_are_those_of_the_definition(settings):
    width = np.prod(settings.get("shape", 6))
    rows = np.hstack([TABLE, TABLE**2])[:200, :width]
    fitted = regressor(**settings).fit(
        rows, np.column_stack([TARGET[:200], rows[:, 0] * rows[:, 5]])
    )
    rows[:3, 6:] = 0.5  # features that never differ have the value 0
    rows[1, 2] = rows[0, 2]

    def output(some):
        whole = np.hstack([some, np.full((len(some), width - 6), 0.5)])
        return fitted.tree_.evaluate(fitted.basis_.local_vectors(whole))

    [found] = explain(fitted, rows[:1], rows[1:3]).values
    assert_allclose(found[:6], naive.shapley_values(output, rows[0, :6], rows[1:3, :6]), atol=1e-10)
    assert not found[6:].any()


def test_shapley_values_of_pictures_add_up_to_the_scores(model):
    pictures = X.reshape(-1, 8, 8)
    found = explain(model, pictures[:2], pictures[2:6])
    assert found.image_shape == (8, 8, 1)
    assert_allclose(
        found.values.sum(axis=1) + found.base_values, model.class_scores(X[:2]), atol=1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": [4, 4]}, "has 3 levels"),
        ({"epochs": "many"}, "epochs"),
        ({"dropout": 1}, "dropout"),
        ({"shape": (7, 9)}, "Correct the shape"),
        ({"shape": 64}, "shape must be"),
        ({"shift": 8}, "out of view"),
        ({"shift": 1, "basis": FunctionMajor([Sine()])}, "all pixels alike"),
        ({"basis": GaussianKernel()}, "no local vectors"),
        ({"loss": "cross_entropy"}, "'softmax'"),
        ({"rank": 4096, "memory_limit": "1GB"}, "Lower the rank"),
    ],
)
def test_bad_settings_get_clear_errors(settings, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        classifier(**settings).fit(X, y)


def test_what_a_tree_cannot_do_is_said(model):
    with pytest.raises(ValueError, match="need the samples' shape"):
        regressor(flip=True).fit(TABLE, TARGET)
    with pytest.raises(ValueError, match="no tensor trains"):
        model.coefficient_trains()
