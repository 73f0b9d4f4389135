"""Which figures a run gets."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from sklearn.pipeline import Pipeline

from ttlearn.auto.base import AutoModel
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.density import TreeDensity
from ttlearn.estimators.labels import has_several_labels
from ttlearn.explanations.explain import explain
from ttlearn.lab.data import RunData
from ttlearn.lab.figures.canvas import grid, short
from ttlearn.lab.figures.density import of_density
from ttlearn.lab.figures.explanations import bond_entropies, importance
from ttlearn.lab.figures.pictures import MOST_CLASSES, of_images, pixel_entropies
from ttlearn.lab.predictions import Predictions
from ttlearn.lab.preprocessing import transform
from ttlearn.runtime.pipelines import steps_of
from ttlearn.runtime.sampling import some_rows

log = logging.getLogger(__name__)

MOST_OUTPUTS = 4
MOST_POINTS = 5000
EXPLAINED_ROWS = (5, 100)
BACKGROUND_ROWS = 20
EXPLAINING_STEPS = 10**10  # a few seconds
MOST_VARIABLES = 6
ORTHONORMAL_ROWS = 2000  # on which the basis of the entropies is made orthonormal


def _predicted_against_true(predicted: np.ndarray, true: np.ndarray, label: str | None) -> Figure:
    """Draw a panel for each of the first MOST_OUTPUTS outputs."""
    step = -(-len(true) // MOST_POINTS)
    predicted, true = (y.reshape(len(y), -1)[::step, :MOST_OUTPUTS].T for y in (predicted, true))
    names = (label or "").split(", ") if len(true) > 1 else [label or "target"]
    figure, axes = grid(1, len(true), 4.5 if len(true) < 3 else 3)
    for k, (panel, x, y) in enumerate(zip(axes.flat, true, predicted, strict=True)):
        name = short(names[k] if len(names) >= len(true) else f"output {k}", 30)
        panel.scatter(x, y, s=12, alpha=0.5, linewidths=0)
        panel.axline((x[0], x[0]), slope=1, color="grey", linewidth=0.8)
        panel.set(xlabel=f"true {name}", ylabel=f"predicted {name}", box_aspect=1)
        limits = min(panel.get_xlim() + panel.get_ylim()), max(panel.get_xlim() + panel.get_ylim())
        panel.set(xlim=limits, ylim=limits)
    figure.suptitle("Predicted against true, on samples that were not fitted", fontsize=10)
    return figure


def _importance(model: Pipeline, data: RunData) -> Iterator[tuple[str, Figure]]:
    """Yield the figure of the columns' importance, from as many rows as take a few seconds."""
    members = getattr(model[-1], "models_", [model[-1]])
    steps = sum(member.tensor_.explaining_steps(data.train.X.shape[1]) for member in members)
    count = EXPLAINING_STEPS // (BACKGROUND_ROWS * steps)
    rows = data.reported[some_rows(len(data.reported), min(count, EXPLAINED_ROWS[1]))]
    try:
        if count < EXPLAINED_ROWS[0]:
            raise ValueError("It would take long; predict with explain=true does it.")
        found = explain(model, rows.X, data.train[some_rows(len(data.train), BACKGROUND_ROWS)].X)
    except ValueError as error:
        log.info("The columns' importance is not drawn. %s", error)
    else:
        yield "importance", importance(found)


def _entanglement(model: Pipeline, data: RunData) -> Iterator[tuple[str, Figure]]:
    """Yield the entropies of a train's bonds, and of a train's or a tree's pixels."""
    *steps, last = steps_of(model)
    if not isinstance(last, Estimator) or "rank" not in last.get_params():
        return
    if len(getattr(last, "classes_", ())) > MOST_CLASSES and "sweeps" not in last.get_params():
        return
    X = transform(steps, data.train[some_rows(len(data.train), ORTHONORMAL_ROWS)].X)
    classes = None if has_several_labels(last) else getattr(last, "classes_", None)
    if "sweeps" in last.get_params() and (entropies := last.entanglement_entropy(X)).size:
        yield "entropy", bond_entropies(entropies, classes)
    is_pixels = data.train.shape and not {"features", "ordering"} & model.named_steps.keys()
    if is_pixels and (maps := last.pixel_entropy(X)).ndim > 2:
        yield "pixel_entropy", pixel_entropies(maps, classes)


def of_run(
    model: Pipeline, data: RunData, found: Predictions | None
) -> Iterator[tuple[str, Figure]]:
    """Yield a run's figures with their names."""
    last = model[-1]
    true = data.reported.y
    if found and data.source.regression and true is not None:
        yield "predicted", _predicted_against_true(found.predicted, true, data.train.source.label)
    if isinstance(last, TreeDensity):
        yield from of_density(model, data)
        return
    yield from _entanglement(model, data)
    if data.train.shape is None:
        if isinstance(last, AutoModel | Estimator) and not data.source.coefficients:
            yield from _importance(model, data)
    elif found and data.source.has_classes:
        yield from of_images(model, data, found)


def measured_and_simulated(
    times: np.ndarray, measured: np.ndarray, simulated: np.ndarray, names: Sequence[str], clock: str
) -> Figure:
    count = min(len(names), MOST_VARIABLES)
    figure, axes = grid(count, 1, 1.3 * count + 0.9, sharex=True)
    for panel, points, path, name in zip(axes.flat, measured.T, simulated.T, names, strict=False):
        panel.plot(times, points, ".", markersize=2.5, color="tab:gray", label="measured")
        panel.plot(times, path, linewidth=1, color="tab:red", label="simulated from the start")
        margin = 0.2 * np.ptp(points) or 1.0
        panel.set(ylabel=short(name, 18), ylim=(points.min() - margin, points.max() + margin))
    axes[-1, 0].set_xlabel(short(clock, 40))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
