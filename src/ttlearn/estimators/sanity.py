"""Warnings of fits that are plainly bad, at a small share of a fit's cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ttlearn.basis import Kernel
from ttlearn.basis.bandwidth import variances
from ttlearn.estimators.labels import has_several_labels
from ttlearn.estimators.problem import Evidence, Problem, Rows
from ttlearn.losses import Loss
from ttlearn.runtime.checks import PoorFitWarning, warn
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.loss_probes import best_constant, call
from ttlearn.solvers.selection.leave_one_out import leave_one_out

LEAST_SAMPLES = 30  # with fewer, chance alone would often raise the alarm
CHECKED_SAMPLES = 500
PROBE_SAMPLES = 2000
REAL_GAIN = 0.95  # of a constant's squared error
MOST_SPREAD_RATIO = 30  # of the widest column to the median one
FEW_COLUMNS = 3  # the total variance, in that of the widest column
ROUNDING = 1e-12  # of the widest column's spread; a column under it is constant


def _advice(model: Any) -> str:
    return "AutoClassifier" if is_classifier(model) else "AutoRegressor"


def evidence_of(model: Any, rows: Rows, where: str = "held-out samples") -> Evidence:
    tensor = model.tensor_
    outputs = (
        tensor.outputs(rows.X) if model.device is None else tensor.answer(rows.X, model.device)
    )
    return Evidence(rows.Y, outputs + model.intercept_, where)


def on_training_samples(model: Any, rows: Rows) -> Evidence:
    """Return the cheapest evidence of how good a fit is."""
    some = rows[some_rows(len(rows), CHECKED_SAMPLES)]
    return evidence_of(model, some, "its own training samples")


def left_out_outputs(
    kernel: Kernel, given: Rows, intercept: np.ndarray | float, ridge: float, budget: int
) -> Evidence:
    """Return a subsample's leave-one-out outputs, with the least ridge that works."""
    rows = given[some_rows(len(given), max(1, min(PROBE_SAMPLES, int((budget / 32) ** 0.5))))]
    where = "held-out samples"
    if len(rows) < len(given):
        where += f" in a trial on {len(rows):,}"
    G = kernel.operand(rows.X, np.float64).symmetric()
    shifts = ridge / rows.weights_or_ones
    for floor in (1e-14, 1e-12, 1e-10):
        try:
            found = leave_one_out(G, rows.Y - intercept, shifts + floor * G.diagonal())
        except np.linalg.LinAlgError:
            continue
        return Evidence(rows.Y, found + intercept, where)
    return Evidence(rows.Y[:0], rows.Y[:0], where)


def warn_if_poor(model: Any, evidence: Evidence) -> None:
    """Warn if the outputs are no better than a constant."""
    targets, outputs, where = evidence
    if len(targets) < LEAST_SAMPLES or not np.ptp(targets, axis=0).any():
        return
    deviations = targets - targets.mean(axis=0)
    unit = np.abs(deviations).max()
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.sum(((outputs - targets) / unit) ** 2) / np.sum((deviations / unit) ** 2)
    if is_classifier(model) and not has_several_labels(model):
        labels = targets.argmax(axis=1)
        accuracy = np.mean(outputs.argmax(axis=1) == labels)
        constant = np.bincount(labels).max() / len(labels)
        # Where one class is rare, a sound model may yet predict the other every time.
        if accuracy > constant or ratio < REAL_GAIN:
            return
        figures = f"accuracy {accuracy:.0%}, against {constant:.0%}"
    elif ratio < 1:
        return
    else:
        figures = f"R^2 {1 - ratio:.3g}"
    _warn_of_no_gain(model, where, figures)


def warn_if_loss_is_poor(model: Any, losses: Sequence[Loss], evidence: Evidence) -> None:
    """Warn by each output's own loss. R^2 is no fair measure of a robust one, or of a quantile."""
    targets, outputs, where = evidence
    if all(loss.is_least_squares for loss in losses):
        warn_if_poor(model, evidence)
        return
    excess = np.zeros(len(targets))
    for loss, y, f in zip(losses, targets.T, outputs.T, strict=True):
        constant = np.full(len(y), best_constant(loss, y, np.ones(len(y))))
        if np.ptp(y):
            excess += call(loss.value, f, y) - call(loss.value, constant, y)
    if len(excess) >= LEAST_SAMPLES and not excess.sum() <= 0:
        _warn_of_no_gain(model, where, f"its mean loss is higher by {excess.mean():.3g}")


def _warn_of_no_gain(model: Any, where: str, figures: str) -> None:
    warn(
        f"{type(model).__name__} does no better than a constant on {where} ({figures}). Its "
        f"settings do not suit this data. {_advice(model)} scales the data and chooses them.",
        PoorFitWarning,
    )


def warn_if_unequal(model: Any, problem: Problem) -> None:
    """Warn if the columns share an automatic alpha, and a few of them drown out the others."""
    basis = model._given_basis()
    X = problem.rows.X
    if not isinstance(getattr(basis, "alpha", None), str) or len(getattr(basis, "categorical", ())):
        return
    if basis.is_users_own or np.ndim(getattr(problem.basis, "alpha", ())):  # one for each column
        return
    spreads = np.sqrt(variances(X[some_rows(len(X), PROBE_SAMPLES)], None))
    if len(X) < LEAST_SAMPLES or not 0 < spreads.max() < np.inf:
        return
    relative = spreads[spreads > ROUNDING * spreads.max()] / spreads.max()
    usual = np.quantile(relative, 0.5, method="lower")
    # Images have faint pixels too, but many strong ones beside them.
    if usual < 1 / MOST_SPREAD_RATIO and np.sum(relative**2) < FEW_COLUMNS:
        warn(
            f"Feature {spreads.argmax()} varies {1 / usual:,.0f} times as much as a usual one, and "
            "all share one alpha, so the model hardly sees the others. If their units differ, "
            f"standardise the columns, or use {_advice(model)}.",
            PoorFitWarning,
        )


def warn_if_outside(model: Any, X: np.ndarray) -> None:
    """Warn if a feature lies far outside the range that the basis was fitted on."""
    if model.input_range_ is None:
        return
    low, high = model.input_range_
    reach = model.basis_.reach()
    far = (X.min(axis=0) < low - reach) | (X.max(axis=0) > high + reach)
    if far.any():
        k = int(far.argmax())
        warn(
            f"Feature {k} ranges from {X[:, k].min():.3g} to {X[:, k].max():.3g}, far outside what "
            f"the basis was fitted on ({low[k]:.3g} to {high[k]:.3g}), so f(x) means little there. "
            f"Check the units. {_advice(model)} tames wild values.",
            PoorFitWarning,
        )
