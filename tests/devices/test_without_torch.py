"""What users see where PyTorch is not installed."""

import importlib.util

import pytest
from numpy.testing import assert_array_equal

from ttlearn import MANDyClassifier, gram, to_torch

from helpers import digits


def test_the_remedy_is_named_and_a_fitted_model_still_predicts(monkeypatch):
    X, y = digits(50)
    model = MANDyClassifier().fit(X, y).set_params(device="cuda")
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: None if name == "torch" else find(name)
    )
    for call in (lambda: model.fit(X, y), lambda: gram(X, device="cpu"), lambda: to_torch(model)):
        with pytest.raises(ValueError, match=r"needs PyTorch.*pip install"):
            call()
    assert_array_equal(model.predict(X), y)
