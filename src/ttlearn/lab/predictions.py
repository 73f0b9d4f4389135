"""What a model says about samples, as a table."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ttlearn import AutoClassifier, AutoRegressor
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Classifier
from ttlearn.estimators.labels import has_several_labels, labels_of
from ttlearn.images import Scale
from ttlearn.images.familiarity import ADVICE
from ttlearn.lab.preprocessing import transform

log = logging.getLogger(__name__)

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
    are_probabilities: bool = False
    judges_familiarity: bool = True  # other people's scores say nothing about it
    odd_pictures: np.ndarray | None = None  # a mask of those that are unlike the training ones

    @property
    def unfamiliar(self) -> np.ndarray:
        """A mask of the samples that nothing in the training data resembles."""
        return (
            self.out_of_reach
            if self.odd_pictures is None
            else self.out_of_reach | self.odd_pictures
        )

    @property
    def out_of_reach(self) -> np.ndarray:
        """A mask of the samples that the estimator itself knows nothing about."""
        if self.outside is not None:
            return self.outside
        if self.scores is None or not self.judges_familiarity:
            return np.zeros(len(self.predicted), bool)
        return np.abs(self.scores).max(axis=1) < NEAR_ZERO

    def warn_of_odd_pictures(self, names: np.ndarray | None, least_share: float = 0.0) -> None:
        if self.odd_pictures is None or self.odd_pictures.mean() <= least_share:
            return
        odd = np.flatnonzero(self.odd_pictures)
        shown = ", ".join(map(str, (odd + 1 if names is None else names[odd])[:5]))
        log.warning(
            "Warning: %d of %d pictures (%s) are plainly unlike the training pictures, so their "
            "predictions are guesses. %s See the column 'unfamiliar'.",
            *(len(odd), len(self.odd_pictures), shown, ADVICE),
        )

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
                keys = range(values.shape[1]) if self.classes is None else self.classes
                columns |= {f"{title}_{k}": each for k, each in zip(keys, values.T, strict=True)}
        if self.scores is not None and self.classes is not None:
            pairs = zip(self.classes, self.scores.T, strict=True)
            columns |= {f"score_{label}": column for label, column in pairs}
        is_judged = self.judges_familiarity and (
            self.scores is not None or self.outside is not None
        )
        if is_judged or self.odd_pictures is not None:
            columns["unfamiliar"] = self.unfamiliar
        if lines is not None:
            columns["line"] = lines
        return pd.DataFrame(columns)


def _of_auto(model: AutoClassifier | AutoRegressor, X: Any) -> Predictions:
    outputs, outside = model._outputs_and_flags(X)
    if isinstance(model, AutoClassifier):
        scores = model._probabilities(outputs)
        best = model.classes_[scores.argmax(axis=1)]
        return Predictions(best, scores, model.classes_, outside, are_probabilities=True)
    predicted = outputs[:, 0] if model.flat_output_ else outputs
    if len(model.errors_) < 1 / (1 - COVERAGE):
        return Predictions(predicted, outside=outside)
    return Predictions(predicted, None, None, outside, model._interval(outputs, COVERAGE))


def _steps(model: Any) -> list[Any]:
    return [step for _, step in model.steps] if isinstance(model, Pipeline) else [model]


def _in_blocks(model: Any, method: str, X: Any) -> np.ndarray:
    """Call a method of the last step on the output of the others."""
    *steps, last = _steps(model)
    rows = max(1, BLOCK_VALUES // int(np.prod(X.shape[1:])))
    parts = []
    for top in range(0, X.shape[0], rows):
        block = transform(steps, X[top : top + rows])
        parts.append(np.asarray(getattr(last, method)(block)))
    return np.concatenate(parts)


def _label_names(first: Any, last: Any) -> list[str]:
    names = getattr(getattr(first, "source_", None), "label_names", ())
    return list(names or map(str, range(len(last.classes_))))


def _predicts_best_score(model: Any) -> bool:
    """Tell whether it is one of our classifiers. A subclass may have its own ``predict``."""
    return getattr(type(model), "predict", None) in (Classifier.predict, MLPBaseline.predict)


def predict(model: Any, X: Any) -> Predictions:
    """Return the predictions of an estimator, or of a Pipeline that ends in one."""
    *steps, last = _steps(model)
    if isinstance(last, AutoClassifier | AutoRegressor):
        return _of_auto(last, transform(steps, X))
    if isinstance(last, EquationLearner):
        return Predictions(last.predict(X))
    if not _predicts_best_score(last):
        predicted = _in_blocks(model, "predict", X)
        if len(predicted) != X.shape[0]:
            raise ValueError(f"{type(last).__name__}.predict must return one answer for each row.")
        is_column = predicted.shape[1:] == (1,) and not hasattr(last, "flat_output_")
        return Predictions(predicted[:, 0] if is_column else predicted)
    scores = _in_blocks(model, "class_scores", X)
    if has_several_labels(last):
        names = np.array(_label_names(_steps(model)[0], last))
        return Predictions(labels_of(last, scores), scores, names, judges_familiarity=False)
    best = last.classes_[scores.argmax(axis=1)]
    return Predictions(best, scores, last.classes_, are_probabilities=isinstance(last, MLPBaseline))


def with_scores(model: Any, X: Any, found: Predictions) -> Predictions:
    """Add the classes' probabilities or decision function, where they take a second pass.

    Pictures are also compared with the training pictures.
    """
    first = _steps(model)[0]
    last = _steps(model)[-1]
    familiarity = getattr(first, "familiarity_", None)
    if familiarity and np.prod(X.shape[1:]) == np.prod(familiarity.shape):
        rows = first._samples(X) if isinstance(X, pd.DataFrame) and isinstance(first, Scale) else X
        found = replace(found, odd_pictures=familiarity.unfamiliar(rows))
    if found.are_probabilities or not hasattr(last, "classes_"):
        return found
    is_ours = found.scores is not None
    outside = found.out_of_reach if is_ours and found.judges_familiarity else None
    if is_ours and hasattr(last, "predict_proba") and type(last).__module__.startswith("ttlearn."):
        scores = last._probabilities(found.scores)
    elif hasattr(last, "predict_proba"):
        scores = _in_blocks(model, "predict_proba", X)
    elif hasattr(last, "decision_function") and not is_ours:
        scores = _in_blocks(model, "decision_function", X)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    else:
        return found
    if scores.shape != (len(found.predicted), len(last.classes_)):  # such as one for each pair
        return found
    return replace(
        found,
        scores=scores,
        classes=found.classes if is_ours else np.asarray(last.classes_),
        outside=outside,
        are_probabilities=hasattr(last, "predict_proba"),
        judges_familiarity=is_ours and found.judges_familiarity,
    )
