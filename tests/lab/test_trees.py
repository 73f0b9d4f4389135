import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn.images import Pool, Scale
from ttlearn.lab import preprocessing

from helpers import digits

QUICK = "method=ttn", "method.epochs=3"


def test_a_run_records_its_curves_and_serves_its_model(run, load_served):
    metrics, folder = run("method=ttn", "validation_size=100", "figures=true")
    assert metrics["test_accuracy"] > 0.96
    assert metrics["test_log_loss"] < 0.2
    assert (
        len(metrics["sweep_loss"]) == metrics["epochs"] == max(metrics["sweep_validation_accuracy"])
    )
    assert (folder / "figures/sensitivity.png").exists()
    model = ttlearn.load(folder / "model.npz")
    assert metrics["parameters"] == model[-1].tree_.size
    X = 16 * digits(9)[0]
    served = load_served(metrics)
    assert_array_equal(served.predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("overrides", "shift", "flip", "copies"),
    [
        ("augment.shift=1 augment.flip=true", 1, True, 1),
        ("augment.shift=2 resolution=reduced", 1, False, 1),
        ("augment.shift=1 resolution=reduced", 0, False, 5),  # half a pixel of the tree's
        ("augment.shift=1 augment.rotation=5 augment.copies=3", 0, False, 3),
    ],
)
def test_the_tree_draws_the_moves_that_it_can(run, overrides, shift, flip, copies):
    metrics, folder = run(*QUICK, "train_size=200", *overrides.split())
    tree = ttlearn.load(folder / "model.npz")[-1]
    assert (tree.shift, tree.flip, metrics["train_size"]) == (shift, flip, 200 * copies)
    assert tree.basis_.grid_ == ((4, 4) if "reduced" in overrides else (8, 8))


def test_regression_on_a_table_with_a_basis_and_a_loss(run, rng):
    table = pd.DataFrame(rng.random((300, 3)), columns=list("abc"))
    table.assign(y=table.a * table.b).to_csv("table.csv", index=False)
    data = "dataset=files", "dataset.train=table.csv", "dataset.task=regression", "method=ttn"
    metrics, folder = run(*data, "basis=polynomial", "method.loss=huber", "figures=true")
    assert metrics["test_r2"] > 0.98
    assert ttlearn.load(folder / "model.npz")[-1].basis_.basis.degree == 3
    assert (folder / "figures/importance.png").exists()
    with pytest.raises(ValueError, match="label_smoothing is for classification"):
        run(*data, "method.label_smoothing=0.1")


def test_pooling_in_blocks_changes_nothing(rng, monkeypatch):
    monkeypatch.setattr(preprocessing, "BLOCK_PIXELS", 100)
    X = rng.integers(200, size=(7, 35)).astype(np.uint8)
    steps = make_pipeline(Scale(shape=(5, 7)), Pool(2, (5, 7)))
    assert_array_equal(preprocessing.fit_transform(steps, X, None), steps.fit_transform(X))
