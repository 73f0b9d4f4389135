"""A whole model as one function of raw samples, for any library of arrays."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ttlearn.fitted.base import Arrays
from ttlearn.runtime.array_api import Array, NoFormula, reshaped
from ttlearn.runtime.pipelines import steps_of

TRIAL_SAMPLES = 24


@contextlib.contextmanager
def naming_what_is_refused(caller: str) -> Iterator[None]:
    try:
        yield
    except NoFormula as error:
        raise ValueError(f"{caller} cannot convert {error}.") from error


class ModelFormula:
    """The formulas of a model's steps, and of its estimator's tensors."""

    def __init__(self, model: Any) -> None:
        *self.steps, self.last = parts = list(steps_of(model))
        for part in parts:
            # Another class may compute its outputs in another way, even a subclass of ours.
            is_ours = type(part).__module__.startswith("ttlearn.")
            if part is self.last and not (is_ours and hasattr(type(part), "_tensors")):
                raise NoFormula(f"the {type(part).__name__}. It takes ttlearn's tensor networks")
            if part is not self.last and not (is_ours and hasattr(part, "formula")):
                raise NoFormula(
                    f"the step {type(part).__name__}. Convert the estimator alone, model[-1], and "
                    "give it the features"
                )
            check_is_fitted(part)
        self.first = parts[0]
        self.features = int(self.first.n_features_in_)
        self.tensors = self.last._tensors
        reader = getattr(self.first, "front_", self.first)
        self.shape = tuple(map(int, getattr(reader, "shape_", None) or (self.features,)))
        self.low, self.high = _training_range(reader)

    def __call__(self, X: Array, arrays: Sequence[Arrays | None] = ()) -> Array:
        """Return the scores or predictions, perhaps with other ``arrays`` for the tensors."""
        for step in self.steps:
            X = step.formula(reshaped(X, -1, step.n_features_in_))
        X = reshaped(X, -1, self.last.n_features_in_)
        pairs = zip(self.tensors, arrays or [None] * len(self.tensors), strict=True)
        formulas = [partial(tensor.formula, arrays=given) for tensor, given in pairs]
        outputs = self.last._formula(X, formulas)
        return outputs[:, 0] if getattr(self.last, "flat_output_", False) else outputs

    def trial_samples(self) -> np.ndarray:
        """Return rows that the model should be able to answer: faint ones, and strong ones."""
        kept = getattr(getattr(self.first, "tensor_", None), "kept_samples", None)
        if kept is not None:
            return kept[:TRIAL_SAMPLES]
        shares = np.random.default_rng(0).random((TRIAL_SAMPLES, self.features))
        powers = np.geomspace(1, 30, TRIAL_SAMPLES)[:, None]
        return self.low + (self.high - self.low) * shares**powers

    def expected(self, X: np.ndarray) -> np.ndarray:
        """Return what the model itself says of some rows, which may be unfamiliar to it."""
        with warnings.catch_warnings(action="ignore"):
            for step in self.steps:
                X = step.transform(X)
            return getattr(self.last, "class_scores", self.last.predict)(X)


def _training_range(reader: Any) -> tuple[Any, Any]:
    if hasattr(reader, "span_") and getattr(reader, "method", None) != "none":
        return reader.low_, reader.low_ + reader.span_
    if (seen := getattr(reader, "input_range_", None)) is not None:
        return seen[0], seen[1]
    brightness = getattr(reader, "brightness_", None)
    return 0.0, 1.0 if brightness is None else brightness[-1]
