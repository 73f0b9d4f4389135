"""Pretrained features. ``make test-torch`` installs what the marked tests need."""

import importlib.util
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.datasets import load_sample_images
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn.datasets import files
from ttlearn.images import Pretrained, networks
from ttlearn.lab.commands import predict

from helpers import digits

PIXELS, LABELS = digits(60)
PICTURES = (255 * PIXELS).round().astype(np.uint8).reshape(-1, 8, 8)


def test_without_pytorch_the_remedy_comes_before_any_picture_is_read(run, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *more: None if name == "torch" else find(name, *more),
    )
    with pytest.raises(ValueError, match=r"need torch.*pip install"):
        run("dataset=files", "dataset.train=nowhere", "features=pretrained")


def save_network(folder, seed=0):
    torch = pytest.importorskip("torch", reason="needs the extra 'torch'")
    transformers = pytest.importorskip("transformers", reason="needs the extra 'torch'")
    torch.manual_seed(seed)
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 40}
    config = transformers.Dinov2Config(image_size=80, initializer_range=0.2, **sizes)
    module = transformers.Dinov2Model(config).eval()
    module.save_pretrained(folder)
    return module


@pytest.fixture
def network():
    return save_network("network")


@pytest.fixture
def passes(monkeypatch):
    """The shape of each batch that reaches a network."""
    shapes = []
    features = networks.Network.features
    monkeypatch.setattr(
        networks.Network,
        "features",
        lambda self, X, *more: shapes.append(X.shape) or features(self, X, *more),
    )
    return shapes


@pytest.mark.torch
def test_the_features_are_the_class_token_and_the_mean_of_the_others(network, rng):
    import torch

    pictures = rng.random((3, 80, 80, 3))
    pixels = (pictures - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    tokens = network(torch.tensor(pixels, dtype=torch.float32).permute(0, 3, 1, 2))[0].detach()
    expected = np.hstack([tokens[:, 0], tokens[:, 1:].mean(1)])
    for given in (pictures, 255 * pictures.reshape(3, -1), pictures.transpose(0, 3, 1, 2)):
        found = Pretrained("network", batch_size=2).fit_transform(given)
        assert_allclose(found, expected, atol=1e-4)


@pytest.mark.torch
def test_features_are_computed_once_for_each_content_and_weights(network, passes, caplog):
    def computed(pictures, **settings):
        passes.clear()
        found = Pretrained("network", **settings).fit_transform(pictures)
        return sum(shape[0] for shape in passes), found

    count, first = computed(PICTURES[:20])
    assert count == 20
    count, second = computed(PICTURES[24::-1])
    assert count == 5
    assert_array_equal(second[:4:-1], first)
    assert computed(PICTURES[:20], cache=False)[0] == 20
    save_network("network", seed=1)
    assert computed(PICTURES[:20])[0] == 20
    for file in Path("features").iterdir():
        file.write_text("damaged " * 100)
    assert computed(PICTURES[:20])[0] == 20
    assert "are not cached" in caplog.text


@pytest.mark.torch
def test_a_saved_model_notices_other_weights(network):
    model = make_pipeline(Pretrained("network"), ttlearn.MANDyClassifier()).fit(PICTURES, LABELS)
    ttlearn.save(model, "model.npz")
    assert_array_equal(ttlearn.load("model.npz").predict(PICTURES), LABELS)
    save_network("network", seed=1)
    with pytest.raises(ValueError, match="not those that the model was fitted with"):
        ttlearn.load("model.npz").predict(PICTURES)


@pytest.mark.torch
def test_nothing_is_downloaded_unasked_and_no_code_of_a_model_runs(network, monkeypatch):
    import huggingface_hub

    asked = []

    def download(name, **settings):
        asked.append(settings["local_files_only"])
        if settings["local_files_only"]:
            raise FileNotFoundError(name)
        return shutil.copytree("network", "hub/abc123")

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    with pytest.raises(ValueError, match=r"features\.download=true"):
        Pretrained("some/network").fit(PICTURES)
    fitted = Pretrained("some/network", download=True).fit(PICTURES)
    assert (fitted.network_, fitted.revision_) == ("some/network", "abc123")
    with pytest.raises(ValueError, match="hf download some/network --revision abc123"):
        fitted.transform(PICTURES)
    assert asked == [True, True, False, True]

    Path("network/own.py").write_text("open('ran', 'w')")
    own = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    Path("network/config.json").write_text(json.dumps(own))
    with pytest.raises(ValueError, match="own code is never run"):
        Pretrained("network").fit(PICTURES)
    assert not Path("ran").exists()


@pytest.mark.torch
@pytest.mark.parametrize("method", ["auto", "mandy", "ttn"])
def test_a_run_on_files_and_its_predictions(network, passes, run, monkeypatch, method):
    for k, (picture, label) in enumerate(zip(PICTURES, LABELS % 2, strict=True)):
        Path(f"set/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).resize((120, 100)).save(f"set/{label}/{k}.png")
    data = "dataset=files", "dataset.train=set", "features=pretrained", "features.model=network"
    metrics, folder = run(*data, f"method={method}", f"figures={method == 'auto'}")
    assert metrics["train_accuracy"] > 0.85
    assert (folder / "figures/samples.png").exists() == (method == "auto")
    assert {shape[1:] for shape in passes} == {(80, 80, 3)}
    assert max(passes)[0] == 8 and sum(shape[0] for shape in passes) == 60
    monkeypatch.setenv("TTLEARN_FEATURE_CACHE", "elsewhere")
    monkeypatch.setattr(sys, "argv", ["", f"model={folder}", "input=set"])
    predict.main()
    tested, found = (
        pd.read_csv(file, index_col="sample")
        for file in (folder / "predictions.csv", "predictions.csv")
    )
    assert_allclose(found.score_1[tested.index], tested.score_1, atol=1e-2)
    save_network("network", seed=1)
    assert run(*data, f"method={method}")[0]["run_id"] != metrics["run_id"]
    monkeypatch.setattr(files, "read_samples", None)
    with pytest.raises(ValueError, match="not those"):
        predict.main()


@pytest.mark.torch
def test_the_default_network_tells_two_photographs_apart_in_grey(rng):
    try:
        Pretrained().network()
    except ValueError as error:
        pytest.skip(str(error))
    corners = rng.integers(0, 120, (5, 2))
    photographs = [photograph.mean(axis=2) for photograph in load_sample_images().images]
    X = np.array([each[i : i + 300, j : j + 300] for i, j in corners for each in photographs])
    model = make_pipeline(Pretrained(), ttlearn.MANDyClassifier()).fit(X[:2], ["temple", "flower"])
    assert model.predict(X[2:, :, ::-1]).tolist() == ["temple", "flower"] * 4
    assert len(model[0].revision_) == 40


@pytest.mark.torch
def test_a_network_gets_its_own_image_processor(network, rng):
    import transformers

    square = {"height": 80, "width": 80}
    processor = transformers.ViTImageProcessorPil(size=square, do_normalize=False)
    processor.save_pretrained("network")
    pictures = rng.integers(0, 256, (2, 50, 60, 3)).astype("u1")
    tokens = network(processor(list(pictures), return_tensors="pt")["pixel_values"])[0].detach()
    found = Pretrained("network").fit_transform(pictures)
    assert_allclose(found, np.hstack([tokens[:, 0], tokens[:, 1:].mean(1)]), atol=1e-4)
