import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from ttlearn import MANDyClassifier, images, load, save
from ttlearn.images import base
from ttlearn.images.groups import pooling_weights
from ttlearn.lab import preprocessing

from helpers import digits

shapes = st.tuples(st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 3]))
TRANSFORMERS = [
    images.Pool(),
    images.Deskew(),
    images.Reorder("dct"),
    images.GradientHistograms(components=20),
    images.PatchFilters(filters=8, components=20, whitening=0.4),
    images.Joined([images.GradientHistograms(components=9), images.PatchFilters(3, 4, 0.5, 3, 9)]),
]


def assert_responds_as_its_formula(step, shape):
    stack = np.random.default_rng(0).random((3, *shape))
    weights = pooling_weights(shape[0], 3), pooling_weights(shape[1], 3)
    responses = step.fit(stack)._response_formula(stack).reshape(*stack.shape[:3], -1)
    expected = np.einsum("ai,bj,nijk->nabk", *weights, responses)
    assert_allclose(step._responses(stack, *weights), expected, atol=1e-5)


@given(shapes, st.integers(2, 13))
def test_gradient_histograms_match_their_formula(shape, directions):
    assert_responds_as_its_formula(images.GradientHistograms(directions), shape)


@given(shapes)
def test_filter_responses_match_their_formula(shape):
    assert_responds_as_its_formula(images.PatchFilters(3, 5), shape)


def test_deskewing_matches_an_affine_transform_and_rights_a_slanted_stroke():
    image = np.zeros((15, 17))
    image[np.arange(2, 11), np.arange(3, 12)] = 1
    found = images.Deskew().fit_transform(np.array([image, 0 * image])).reshape(2, 15, 17)
    expected = ndimage.affine_transform(image, [[1, 0], [1, 1]], (-1, -8), order=1)
    assert_allclose(found, [expected, 0 * image], atol=1e-12)
    assert np.argwhere(found[0] > 0.5).tolist() == [[i, 8] for i in range(3, 12)]


@given(shapes, st.integers(1, 4))
def test_pooling_against_its_slow_twin(shape, size):
    stack = np.random.default_rng(0).random((3, *shape))
    pool = images.Pool(size).fit(stack)
    assert np.array_equal(pool.means(stack).reshape(3, -1), pool.formula(stack))


def test_pooling_averages_squares_and_smaller_ones_at_the_edge():
    assert images.Pool(2, (3, 3)).fit_transform([range(9)]).tolist() == [[2, 3.5, 6.5, 8]]


@pytest.mark.parametrize(("ordering", "shape"), [("snake", (5, 7)), ("hilbert", (16, 16))])
def test_a_path_visits_each_pixel_in_single_steps(ordering, shape):
    order = images.Reorder(ordering, shape).fit_transform([range(np.prod(shape))])[0].astype(int)
    assert sorted(order) == list(range(np.prod(shape)))
    assert (np.abs(np.diff(np.unravel_index(order, shape))).sum(axis=0) == 1).all()


def test_the_dct_ordering_keeps_lengths_and_starts_with_the_mean(rng):
    X = rng.random((4, 36))
    found = images.Reorder("dct").fit_transform(X)
    assert_allclose(np.linalg.norm(found, axis=1), np.linalg.norm(X, axis=1))
    assert_allclose(found[:, 0], 6 * X.mean(axis=1))


@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=lambda t: type(t).__name__)
@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 8, 1), (5, 11, 3)])
def test_any_shape_in_any_blocks_and_saved(rng, monkeypatch, transformer, shape):
    stack, new = rng.random((30, *shape)), rng.random((7, *shape))
    fitted = clone(transformer).fit(stack)
    expected = fitted.transform(new)
    save(fitted, "step.npz")
    monkeypatch.setattr(base, "BLOCK_PIXELS", 1)
    assert np.isfinite(expected).all()
    assert_allclose(load("step.npz").transform(new.reshape(7, -1)), expected, atol=1e-4)


@pytest.mark.parametrize("features", TRANSFORMERS[3:], ids=lambda t: type(t).__name__)
def test_group_features_have_unit_variance_and_classify(features):
    X, y = digits(600)
    model = make_pipeline(clone(features), MANDyClassifier(ridge=0.01)).fit(X[::2], y[::2])
    assert model[0].transform(X[::2]).var(axis=0).sum() == pytest.approx(1, rel=0.02)
    assert model.score(X[1::2], y[1::2]) > 0.9


def test_whitening_divides_each_component_by_a_power_of_its_spread():
    X, _ = digits(300)
    plain, whitened = (
        images.GradientHistograms(components=12, whitening=power).fit_transform(X).std(axis=0)
        for power in (0, 0.4)
    )
    assert_allclose(whitened, plain**0.6 / np.linalg.norm(plain**0.6), rtol=0.02)


def test_joined_features_are_those_of_the_parts():
    X, _ = digits(50)
    expected = np.hstack([clone(part).fit_transform(X) for part in TRANSFORMERS[2:4]])
    assert_allclose(images.Joined(TRANSFORMERS[2:4]).fit_transform(X), expected / 2**0.5, 1e-6)
    with pytest.raises(ValueError, match="parts must be a list"):
        images.Joined(images.Pool()).fit(X)


def test_augmentation_shifts_and_mirrors():
    image = np.zeros((1, 3, 5), np.uint8)
    image[0, 1, 1] = 1
    X, y = images.augment(image, ["a"], shift=1, flip=True)
    places = [(1, 1), (0, 1), (2, 1), (1, 0), (1, 2)]
    assert [divmod(k, 5) for k in X.argmax(axis=1)] == places + [(i, 4 - j) for i, j in places]
    assert y.tolist() == ["a"] * 10


def test_scaling_is_learned_from_training_data_and_matches_columns_by_name():
    train = [[0, 10], [4, 30]]
    assert_array_equal(images.Scale("global").fit(train).transform([[15, 60]]), [[0.5, 2]])
    scale = images.Scale("columns", columns=["a", "b"]).fit(train)
    assert_array_equal(scale.transform(pd.DataFrame({"b": [20], "c": [0], "a": [8]})), [[2, 0.5]])
    with pytest.raises(ValueError, match=r"lacks columns.*'a'"):
        scale.transform(pd.DataFrame({"b": [20], "c": [0]}))


def test_rows_that_are_not_square_ask_for_a_shape():
    with pytest.raises(ValueError, match="Give shape"):
        images.Pool().fit(np.zeros((2, 10)))


@pytest.mark.parametrize("size", [0.3, 3e20])
@pytest.mark.parametrize("method", ["columns", "global"])
def test_scale_does_not_stretch_rounding(method, size):
    X = np.array([[size]] * 9 + [[np.nextafter(size, np.inf)]])
    assert_allclose(images.Scale(method).fit_transform(X), 0, atol=1e-8)


@pytest.mark.parametrize("names", [["a", "b", "c"], [3, 1, 2]])
def test_scale_matches_a_frames_columns_by_name(rng, names):
    frame = pd.DataFrame(rng.random((9, 3)) * [1, 10, 100], columns=names)
    scale = images.Scale("columns").fit(frame)
    assert_allclose(scale.transform(frame.iloc[:, ::-1]), scale.transform(frame))


EVERY_KIND = [
    *(
        images.Scale(),
        images.Pool(),
        images.Deskew(),
        images.Reorder(),
        images.Joined([images.Pool()]),
    ),
    *(images.GradientHistograms(components=3), images.PatchFilters(2, 2, components=3)),
]


@pytest.mark.parametrize("transformer", EVERY_KIND, ids=lambda t: type(t).__name__)
def test_pictures_of_another_shape_are_refused(rng, transformer):
    fitted = clone(transformer).fit(rng.random((9, 6, 8)))
    with pytest.raises(ValueError, match=r"\(8, 6\).*\(6, 8.*Transpose"):
        fitted.transform(rng.random((2, 8, 6)))
    with pytest.raises(ValueError, match="Transpose"):
        clone(transformer).set_params(shape=(6, 8)).fit(rng.random((9, 8, 6)))


@pytest.mark.parametrize("transformer", EVERY_KIND, ids=lambda t: type(t).__name__)
def test_set_output_gives_frames(rng, transformer):
    frame = pd.DataFrame(rng.random((9, 16)), index=range(5, 14)).add_prefix("p")
    found = clone(transformer).set_output(transform="pandas").fit_transform(frame)
    assert found.index.equals(frame.index) and found.columns.is_unique
    assert_allclose(found, clone(transformer).fit_transform(frame))


@pytest.mark.parametrize("size", [2, 3, 9])
def test_a_run_pools_bytes_to_the_very_numbers_of_its_pipeline(rng, size):
    pictures = rng.integers(3, 250, (20, 7, 8, 3), np.uint8)
    steps = make_pipeline(images.Scale(), images.Pool(size, (7, 8, 3)))
    found = preprocessing.fit_transform(steps, pictures, None)
    assert np.array_equal(found, steps.fit_transform(pictures))
