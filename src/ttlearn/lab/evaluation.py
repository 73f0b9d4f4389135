"""The figures of merit of a fitted model."""

import math
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ttlearn.auto.base import AutoModel, heaviest
from ttlearn.datasets.dataset import Samples
from ttlearn.datasets.splitting import repeats_of
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.density import TreeDensity
from ttlearn.images import Pretrained
from ttlearn.lab.data import RunData
from ttlearn.lab.density import likelihood_scores
from ttlearn.lab.predictions import Predictions, predict, with_scores
from ttlearn.lab.scores import classification_scores, parameter_count
from ttlearn.runtime.stopwatch import stopwatch
from ttlearn.tensor import TensorTrain

Metrics = dict[str, Any]

USUAL_ODD_SHARE = 0.05  # of a run's own test pictures, which is not worth a warning
LEAST_PHOTOGRAPH_SIDE = 16
PRETRAINED_HINT = (
    "On photographs, features=pretrained is usually far more accurate. It runs a network that was "
    "trained on outside data, and needs the extra 'torch'."
)


def relative_error(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / (np.linalg.norm(true) or 1.0))


def _score(
    model: Pipeline, samples: Samples, found: Predictions, regression: bool
) -> dict[str, float]:
    if samples.y is None:
        return {}
    if regression:
        r2 = {"r2": float(r2_score(samples.y, found.predicted))} if len(samples) > 1 else {}
        return {"relative_error": relative_error(found.predicted, samples.y), **r2}
    if isinstance(model[-1], MLPBaseline) and model[-1].seeds > 1:
        accuracies = model[-1].accuracies(model[:-1].transform(samples.X), samples.y)
        return {"accuracy": accuracies.mean(), "accuracy_std": accuracies.std(ddof=1)}
    return {"accuracy": float(np.mean(found.predicted == samples.y))}


def main_score(model: Pipeline, samples: Samples, regression: bool) -> dict[str, float]:
    """Return the accuracy or R^2 alone, as a curve shows it."""
    scores = _score(model, samples, predict(model, samples.X), regression)
    return {key: value for key, value in scores.items() if key in ("accuracy", "r2")}


def _constant_score(train: Samples, samples: Samples, regression: bool) -> dict[str, float]:
    """Return the score of always predicting the training mean, or the most common class."""
    if samples.y is None or (regression and len(samples) < 2):
        return {}
    if regression:
        mean = np.broadcast_to(train.labels.mean(axis=0), samples.y.shape)
        return {"constant_r2": float(r2_score(samples.y, mean))}
    if train.labels.ndim > 1:
        return {"constant_accuracy": float(np.mean(samples.y == (train.labels.mean(axis=0) > 0.5)))}
    classes, counts = np.unique(train.labels, return_counts=True)
    return {"constant_accuracy": float(np.mean(samples.y == classes[counts.argmax()]))}


def _without_repeats(
    train: Samples, test: Samples, found: Predictions, regression: bool
) -> dict[str, float]:
    """Count the samples of a given test set that training has too, and score the others."""
    is_new = ~repeats_of(train, test)
    if is_new.all():
        return {}
    scores: dict[str, float] = {"repeats": int(np.count_nonzero(~is_new))}
    true = test.labels[is_new]
    if regression and len(true) > 1:
        scores["r2_without_repeats"] = float(r2_score(true, found.predicted[is_new]))
    elif len(true) and not regression:
        scores["accuracy_without_repeats"] = float(np.mean(true == found.predicted[is_new]))
    return scores


def _auto_metrics(model: AutoModel) -> Metrics:
    metrics: Metrics = {"choice": model.choice_, "held_out_score": model.held_out_score_}
    metrics["held_out_on"] = model.held_out_on_
    if hasattr(model, "column_weights_"):
        metrics["heaviest_columns"] = heaviest(model.column_weights_, 5)
    return metrics | ({"warnings": "\n".join(model.notes_)} if model.notes_ else {})


def coefficient_error(found: list[TensorTrain], true: list[TensorTrain]) -> float:
    """Return the relative Frobenius error over all outputs."""
    errors = [(ours - theirs).norm() for ours, theirs in zip(found, true, strict=True)]
    return math.hypot(*errors) / math.hypot(*(train.norm() for train in true))


def sweep_losses(estimator: Any) -> dict[str, dict[int, float]]:
    """Return the outputs' mean losses by sweep or epoch. One that stopped early keeps its last."""
    series = {}
    for name, key in (("losses_", "sweep_loss"), ("validation_losses_", "sweep_validation_loss")):
        outputs = getattr(estimator, name, [])
        if sweeps := range(1, max(map(len, outputs), default=0) + 1):
            series[key] = {k: float(np.mean([each[:k][-1] for each in outputs])) for k in sweeps}
    return series


def _solver_metrics(estimator: Any) -> Metrics:
    metrics: Metrics = _auto_metrics(estimator) if isinstance(estimator, AutoModel) else {}
    if count := parameter_count(estimator):
        metrics["parameters"] = count
    if isinstance(ridge := getattr(estimator, "ridge_", getattr(estimator, "ridge", None)), Real):
        metrics["ridge"] = float(ridge)
    if isinstance(estimator, TreeDensity):
        return metrics | estimator.settings_ | sweep_losses(estimator)
    if not isinstance(estimator, Estimator):  # another class's attributes may mean anything
        return metrics
    if isinstance(alpha := getattr(estimator.basis_, "alpha", None), float):
        metrics["alpha"] = alpha
    if report := getattr(estimator, "report_", None):
        metrics |= {key: value for key, value in asdict(report).items() if value is not None}
    metrics |= estimator.tensor_.facts() | getattr(estimator, "settings_", {})
    return metrics | sweep_losses(estimator)


def evaluate(
    models: dict[int, Pipeline], data: RunData, train_score_size: int
) -> tuple[Metrics, Predictions | None]:
    """Return the metrics, and the predictions for any held-out samples. A series is a dict."""
    size = max(models)
    regression = data.source.regression
    model = models[size]
    metrics: Metrics = {"train_size": size, **_solver_metrics(model[-1])}
    shape = data.train.shape
    is_colour = shape is not None and shape[2] == 3 and min(shape[:2]) >= LEAST_PHOTOGRAPH_SIDE
    if isinstance(model[0], Pretrained):
        revision = model[0].revision_
        metrics["network"] = model[0].network_ + (f" at {revision[:10]}" if revision else "")
    elif is_colour and not isinstance(model[-1], TreeDensity):
        metrics["hint"] = PRETRAINED_HINT
    if data.source.is_split_by_us and not data.train.ordered:
        metrics["test_is_drawn"] = True
    if data.train.structure:
        metrics["structure"] = data.train.structure
    if data.train.source.label:
        metrics["label"] = data.train.source.label
    for name, part in (("skipped_lines", data.train), ("skipped_test_lines", data.test)):
        # A test split shares the training file, and so its skipped lines.
        if part and part.skipped and (part is data.train or part.source is not data.train.source):
            metrics[name] = part.skipped
    if data.train.source is data.source.test.source and data.train.source.label:
        parts = data.source.train, data.source.test  # both came from one file
        metrics["labelled_rows"] = sum(map(len, parts))
    with stopwatch() as times:
        reported = predict(model, data.reported.X) if data.holds_out else None
    if reported:
        metrics["predict_seconds"] = times.seconds
        reported = with_scores(model, data.reported.X, reported)
        reported.warn_of_odd_pictures(data.reported.names, USUAL_ODD_SHARE)

    scored = data.train[: min(train_score_size, size)]
    for name, part in (("train", scored), ("validation", data.validation), ("test", data.test)):
        if not part:
            continue
        found = reported if reported and part is data.reported else predict(model, part.X)
        metrics[f"{name}_scored"] = len(part)
        scores = _score(model, part, found, regression) | likelihood_scores(model, part)
        if name != "train":
            scores |= _constant_score(data.train, part, regression)
        if name != "train" and not regression and part.y is not None:
            found = found if found is reported else with_scores(model, part.X, found)
            scores |= classification_scores(part.y, found)
        if name == "test" and part.y is not None and not data.source.is_split_by_us:
            scores |= _without_repeats(data.train, part, found, regression)
        metrics |= {f"{name}_{k}": v for k, v in scores.items()}
        for step, other in models.items() if len(models) > 1 and name != "train" else ():
            for key, value in _score(other, part, predict(other, part.X), regression).items():
                metrics.setdefault(f"curve_{name}_{key}", {})[step] = value
    true = data.source.coefficients
    basis = getattr(model[-1], "basis_", None)
    if true and isinstance(model[-1], Estimator) and repr(basis) == repr(data.source.basis):
        metrics["coefficient_error"] = coefficient_error(model[-1].coefficient_trains(), true)
    return metrics, reported
