"""What a model says about samples, as a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ttlearn import AutoClassifier, AutoRegressor
from ttlearn.dynamics import EquationLearner

COVERAGE = 0.9
BLOCK_VALUES = 20_000_000  # of input at a time, so that memory does not grow with the samples

# A familiar sample's scores sum to about 1, and one far from all training data has none above 0.
NEAR_ZERO = 0.05


@dataclass(frozen=True)
class Predictions:
    predicted: np.ndarray
    scores: np.ndarray | None = None  # if the model is a classifier
    classes: np.ndarray | None = None
    outside: np.ndarray | None = None  # of an Auto model, whose scores are probabilities
    interval: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def unfamiliar(self) -> np.ndarray:
        """A mask of the samples that nothing in the training data resembles."""
        if self.outside is not None:
            return self.outside
        if self.scores is None:
            return np.zeros(len(self.predicted), bool)
        return np.abs(self.scores).max(axis=1) < NEAR_ZERO

    def table(
        self,
        names: np.ndarray | None = None,
        truth: np.ndarray | None = None,
        lines: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """Return the columns of predictions.csv."""
        columns: dict[str, Any] = {} if names is None else {"sample": names}
        named = {"predicted": self.predicted, "true": truth}
        named |= zip(("lower", "upper"), self.interval or (), strict=False)
        for title, values in named.items():
            if values is not None and values.ndim == 1:
                columns[title] = values
            elif values is not None:
                columns |= {f"{title}_{k}": column for k, column in enumerate(values.T)}
        if self.scores is not None and self.classes is not None:
            pairs = zip(self.classes, self.scores.T, strict=True)
            columns |= {f"score_{label}": column for label, column in pairs}
        if self.scores is not None or self.outside is not None:
            columns["unfamiliar"] = self.unfamiliar
        if lines is not None:
            columns["line"] = lines
        return pd.DataFrame(columns)


def _of_auto(model: AutoClassifier | AutoRegressor, X: Any) -> Predictions:
    outputs, outside = model._outputs_and_flags(X)
    if isinstance(model, AutoClassifier):
        scores = model._probabilities(outputs)
        return Predictions(model.classes_[scores.argmax(axis=1)], scores, model.classes_, outside)
    predicted = outputs[:, 0] if model.flat_output_ else outputs
    if len(model.errors_) < 1 / (1 - COVERAGE):
        return Predictions(predicted, outside=outside)
    return Predictions(predicted, None, None, outside, model._interval(outputs, COVERAGE))


def predict(model: Any, X: Any) -> Predictions:
    """Return the predictions of an estimator, or of a Pipeline that ends in one."""
    *steps, last = [step for _, step in model.steps] if isinstance(model, Pipeline) else [model]
    if isinstance(last, AutoClassifier | AutoRegressor):
        for step in steps:
            X = step.transform(X)
        return _of_auto(last, X)
    if isinstance(last, EquationLearner):
        return Predictions(last.predict(X))
    scored = hasattr(last, "class_scores")
    rows = max(1, BLOCK_VALUES // int(np.prod(X.shape[1:])))
    parts = []
    for top in range(0, X.shape[0], rows):
        block = X[top : top + rows]
        for step in steps:
            block = step.transform(block)
        parts.append(last.class_scores(block) if scored else last.predict(block))
    outputs = np.concatenate(parts)
    if not scored:
        return Predictions(outputs)
    return Predictions(last.classes_[outputs.argmax(axis=1)], outputs, last.classes_)
