"""A matrix of zeros and ones as the labels."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import ttlearn

from helpers import digits, predict_file

pytestmark = pytest.mark.usefixtures("seeded")

X, DIGITS = digits(600)
MARKS = np.column_stack([DIGITS % 2, DIGITS > 4, DIGITS == 8, DIGITS < 0]).astype(np.uint8)


@pytest.mark.parametrize("kind", [ttlearn.TTNClassifier, ttlearn.ConvTNClassifier])
@pytest.mark.parametrize(("loss", "count"), [("softmax", 4), ("squared", 2), ("hinge", 2)])
def test_each_label_is_decided_by_itself(kind, loss, count):
    y = MARKS[:, :count]
    ttlearn.save(kind(loss=loss, epochs=15, random_state=0).fit(X[::2], y[::2]), "model.npz")
    model = ttlearn.load("model.npz")
    assert model.score(X[1::2], y[1::2]) > 0.85
    assert model.decision_function(X).shape == y.shape and model.predict(X).dtype == np.uint8
    if loss == "softmax":
        probabilities = model.predict_proba(X[1::2])
        assert roc_auc_score(y[1::2, :3], probabilities[:, :3]) > 0.98
        assert np.allclose(probabilities.mean(axis=0), y[1::2].mean(axis=0), atol=0.05)


def test_other_matrices_and_other_labels_later_are_refused():
    model = ttlearn.TTNClassifier(epochs=1)
    with pytest.raises(ValueError, match="only zeros and ones"):
        model.fit(X, 2 * MARKS)
    model.partial_fit(X, MARKS, classes=range(4)).partial_fit(X, MARKS)
    for y in (MARKS[:, :2], DIGITS):
        with pytest.raises(ValueError, match="labels for each sample"):
            model.partial_fit(X, y)


def test_a_run_reports_the_mean_auc(run, load_served, capsys):
    pictures = X.reshape(-1, 8, 8)
    parts = {"train": slice(0, None, 2), "test": slice(1, None, 2)}
    arrays = {f"{part}_images": pictures[rows] for part, rows in parts.items()}
    np.savez("set.npz", **arrays, **{f"{part}_labels": MARKS[rows] for part, rows in parts.items()})
    words = "dataset=files", "dataset.train=set.npz", "method.epochs=15"
    metrics, folder = run(*words, "method=convtn", "figures=true", "folds=2")
    table = predict_file(folder, "set.npz")
    expected = roc_auc_score(MARKS[1::2, :3], table.filter(regex="score_[012]"))
    assert metrics["test_mean_auc"] == pytest.approx(expected) and expected > 0.98
    assert f"Mean AUC: {expected:.4f}" in capsys.readouterr().out
    assert metrics["validation_mean_auc"] > 0.9
    assert (load_served(metrics).predict(pictures[1::2]) == table.filter(like="predicted")).all(
        axis=None
    )
    with pytest.raises(ValueError, match="Use method=convtn or method=ttn"):
        run(*words[:2], "method=auto")
