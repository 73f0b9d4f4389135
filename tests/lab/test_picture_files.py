"""Picture files as a model's input: from Python, in a request, and with their labels."""

import base64
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow.pyfunc import scoring_server
from numpy.testing import assert_allclose
from PIL import Image
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import ttlearn
from ttlearn.images import Scale
from ttlearn.lab.serving import _Served

from helpers import digits, predict_file

pytestmark = pytest.mark.usefixtures("seeded")

X, LABELS = digits(100)
PICTURES = (255 * X).astype(np.uint8).reshape(-1, 8, 8)


@pytest.fixture
def files():
    paths = [Path(f"set/kind{label}/{k:03}.png") for k, label in enumerate(LABELS)]
    for path, pixels in zip(paths, PICTURES, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    return paths


@pytest.mark.parametrize("method", ["auto", "ttn"])
def test_a_runs_model_takes_files_of_any_size_and_mode(run, files, load_served, method):
    metrics, folder = run("dataset=files", "dataset.train=set", f"method={method}")
    model, served = ttlearn.load(folder / "model.npz"), load_served(metrics)
    some = files[:4]
    forms = [str(some[0]), some[1], some[2].read_bytes(), Image.open(some[3]).convert("CMYK")]
    assert_allclose(model.predict_proba(forms), model.predict_proba(PICTURES[:4]), atol=1e-5)
    assert model.predict(some[1]).tolist() == ["kind1"]
    Image.open(some[0]).resize((80, 64), Image.Resampling.NEAREST).convert("RGB").save("big.jpg")
    texts = [base64.b64encode(Path(path).read_bytes()).decode() for path in ("big.jpg", some[1])]
    for request in (
        {"inputs": texts},
        {"instances": [f"data:image/jpeg;base64,{texts[0]}", texts[1]]},
        {"dataframe_records": [{"image": text} for text in texts]},
    ):
        reply = scoring_server.invocations(json.dumps(request), "application/json", served, None)
        assert json.loads(reply.response)["predictions"] == ["kind0", "kind1"]
    for text in (str(some[0].absolute()), some[0].absolute().as_uri(), "c2V0"):
        with pytest.raises(ValueError, match="Picture 1 is"):
            served.predict(pd.DataFrame({"image": [text]}))


def test_no_step_of_a_served_model_opens_a_path(files):
    model = make_pipeline(FunctionTransformer(), Scale(), ttlearn.MANDyClassifier())
    model.fit(PICTURES, LABELS)
    assert model.predict([str(files[3])]).tolist() == [3]
    with pytest.raises(ValueError, match="opens no path"):
        _Served(model, False).predict(pd.DataFrame({"image": [str(files[3])]}))


@pytest.mark.parametrize("form", ["bytes", "shares", "channels first"])
def test_an_estimator_of_arrays_takes_files_in_its_own_units(files, form):
    arrays = {"bytes": PICTURES, "shares": PICTURES / 255}.get(form, PICTURES[:, None].repeat(3, 1))
    model = ttlearn.ConvTNClassifier(epochs=2).fit(arrays, LABELS)
    assert_allclose(model.class_scores(files), model.class_scores(arrays), atol=1e-4)


@pytest.mark.parametrize("arrays", [PICTURES / 16, PICTURES - 100.0])
def test_files_are_refused_where_their_units_are_not_known(files, arrays):
    with pytest.raises(ValueError, match="not known how a picture file becomes such"):
        ttlearn.TTNClassifier(epochs=1).fit(arrays, LABELS).predict(files)


def test_predict_scores_what_has_labels(run, files, capsys):
    folder = run("dataset=files", "dataset.train=set", "dataset.test_size=0", "method=mandy")[1]
    files[0].rename("set/kind1/moved.png")
    assert len(predict_file(folder, "set")) == 100
    assert "Accuracy: 99.00% on 100 labelled samples" in capsys.readouterr().out
    for k in range(10):
        Path(f"set/kind{k}").rename(f"set/day{k}")
    predict_file(folder, "set")
    assert "Accuracy" not in capsys.readouterr().out


def test_predict_scores_a_tables_known_targets(run, rng, capsys):
    table = pd.DataFrame({"a": rng.random(60), "b": rng.random(60)}).eval("price = 2 * a + b")
    table.to_csv("train.csv", index=False)
    words = "dataset=files dataset.train=train.csv dataset.task=regression dataset.label=price"
    folder = run(*words.split())[1]
    table.assign(price=table.price.mask(table.index < 7)).to_csv("new.csv", index=False)
    assert len(predict_file(folder, "new.csv")) == 60
    assert "on 53 labelled samples" in capsys.readouterr().out
