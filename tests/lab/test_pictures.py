"""Runs and predictions on pictures that are unlabelled, unfamiliar, or in colour planes."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage

from ttlearn import AutoClassifier, DataWarning
from ttlearn.lab.commands import predict

from helpers import digits

PIXELS, LABELS = digits(700)
PICTURES = (255 * PIXELS).round().astype(np.uint8).reshape(-1, 8, 8)


def test_an_automatic_model_marks_inverted_pictures():
    model = AutoClassifier().fit(PICTURES[:300:2], LABELS[:300:2])
    assert model.unfamiliar(PICTURES[300:]).mean() <= 0.02
    assert model.unfamiliar(255 - PICTURES[300:]).mean() >= 0.95
    with pytest.warns(DataWarning, match="light and dark are swapped"):
        model.predict(255 - PICTURES[:1])


@pytest.mark.parametrize("settings", ["method=mandy", "method=ttn", "dataset.task=regression"])
def test_predicting_marks_inverted_pictures(run, monkeypatch, caplog, settings):
    np.savez("set.npz", X=PICTURES[:500], y=LABELS[:500])
    _, folder = run("dataset=files", "dataset.train=set.npz", settings)
    assert "plainly unlike" not in caplog.text
    np.save("new.npy", np.concatenate([PICTURES[500:], 255 - PICTURES[500:]]))
    monkeypatch.setattr(sys, "argv", ["", f"model={folder}", "input=new.npy"])
    predict.main()
    own, inverted = pd.read_csv("predictions.csv").unfamiliar.to_numpy().reshape(2, -1).mean(axis=1)
    assert own <= 0.02 and inverted >= 0.95
    assert "plainly unlike the training pictures" in caplog.text


def test_unlabelled_test_pictures_get_predictions_and_the_validation_split_a_score(run):
    for k, (picture, label) in enumerate(zip(PICTURES[:90], LABELS % 2, strict=False)):
        place = Path(
            "set", f"train/{label}" if k < 60 else f"val/{label}" if k < 80 else "test/images"
        )
        place.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(place / f"{k}.png")
    metrics, folder = run("dataset=files", "dataset.train=set")
    assert metrics["validation_scored"] == 20
    assert not metrics.keys() & {"test_accuracy", "hint"}
    assert len(pd.read_csv(folder / "predictions.csv")) == 10


def test_colour_planes_are_served_as_they_were_given_and_get_the_hint(
    run, load_served, rng, caplog
):
    caplog.set_level("INFO")
    pictures = ndimage.gaussian_filter(rng.random((40, 3, 16, 16)), (0, 0.6, 2, 2))
    rows = pictures.reshape(40, -1)
    labels = np.arange(40) % 4
    np.savez("set.npz", X=rows, y=labels)
    metrics, _ = run(
        "dataset=files", "dataset.train=set.npz", "dataset.test_size=0", "method=mandy"
    )
    assert "features=pretrained" in caplog.text
    served = load_served(metrics)
    for given in (rows, pictures.transpose(0, 2, 3, 1)):
        assert (served.predict(given) == labels).all()
