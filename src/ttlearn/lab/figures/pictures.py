"""The figures of a run on images, which follow the paper's."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.pipeline import Pipeline

from ttlearn import PoorFitWarning
from ttlearn.auto.base import AutoModel
from ttlearn.datasets.dataset import Samples
from ttlearn.images import Pretrained
from ttlearn.lab.data import RunData
from ttlearn.lab.figures.canvas import grid, short
from ttlearn.lab.predictions import Predictions, predict
from ttlearn.runtime.stream import PictureFiles

COLUMNS = 10
MOST_CLASSES = 20
MOST_PROBE_VALUES = 60_000_000  # one probe image per pixel: 64x64 in colour still fits


def _picture(model: Pipeline, row: np.ndarray) -> np.ndarray:
    """Return a sample at the resolution at which the model sees it."""
    if isinstance(model[0], AutoModel):
        preprocessor: Any = model[0].front_
        return (row.reshape(preprocessor.shape_) - preprocessor.low_) / preprocessor.span_
    if isinstance(model[0], Pretrained):
        return row.reshape(model[0].shape_) / model[0].white_
    scale = model["scale"]
    image = scale.transform(row[None]).reshape(1, *scale.shape)
    if "pool" in model.named_steps:
        return model["pool"].transform(image).reshape(model["pool"].output_shape_)
    return image[0]


def show(axes: Any, image: np.ndarray) -> None:
    image = image / max(1.0, image.max())
    axes.imshow(
        image.clip(0, 1) if image.shape[2] == 3 else image.mean(axis=2), "gray_r", vmin=0, vmax=1
    )
    axes.set_visible(True)


def panels(rows: int, row_height: float, title: str) -> tuple[Figure, Any]:
    figure, axes = grid(rows, COLUMNS, rows * row_height + 0.5, subplot_kw={"visible": False})
    figure.suptitle(title, fontsize=10)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    return figure, axes


def _samples(model: Pipeline, train: Samples, titles: dict[Any, str]) -> Figure:
    figure, axes = panels(3 * -(-len(titles) // COLUMNS), 0.9, "Training samples")
    for k, (label, title) in enumerate(titles.items()):
        column = axes[3 * (k // COLUMNS) :, k % COLUMNS]
        column[0].set_title(title)
        for panel, row in zip(column, np.asarray(train.X[train.y == label][:3]), strict=False):
            show(panel, _picture(model, row))
    return figure


def _misclassified(model: Pipeline, test: Samples, found: Predictions, names: Any) -> Figure:
    wrong = np.flatnonzero(found.predicted != test.y)
    shown = wrong[: 3 * COLUMNS]
    title = f"{len(shown)} of {len(wrong)} misclassified images: predicted above, true below"
    figure, axes = panels(max(1, -(-len(shown) // COLUMNS)), 1.25, title)
    for panel, k in zip(axes.flat, shown, strict=False):
        show(panel, _picture(model, test.X[k]))
        predicted, true = (short(names.get(x, x)) for x in (found.predicted[k], test.labels[k]))
        panel.set_title(predicted, color="tab:red", pad=3)
        panel.set_xlabel(true, color="darkgreen", labelpad=2)
    return figure


def confusion_histograms(counts: np.ndarray, titles: Sequence[str]) -> Figure:
    """Draw, for each true class, a histogram of the labels that its errors got."""
    errors = counts * (1 - np.eye(len(counts), dtype=int))
    figure, axes = grid(len(counts), 1, 0.42 * len(counts) + 1, sharex=True, sharey=True)
    for panel, row, title in zip(axes.flat, errors, titles, strict=True):
        bars = panel.bar(range(len(row)), row, color="tab:blue")
        panel.bar_label(bars, [str(count or "") for count in row], fontsize=8)
        panel.set_ylabel(title, rotation=0, ha="right", va="center")
        panel.set(yticks=[], ylim=(0, 1.6 * max(errors.max(), 1)))
        panel.spines[["top", "right", "left"]].set_visible(False)
    axes[-1, 0].set_xticks(range(len(titles)), titles, rotation=45 if len(titles) > COLUMNS else 0)
    figure.suptitle("Misclassified images per class", fontsize=10)
    figure.supxlabel("predicted label", fontsize=9)
    figure.supylabel("true label", fontsize=9)
    return figure


def sensitivity_maps(model: Pipeline) -> np.ndarray | None:
    """Return f(x) on a grey image with one pixel at full value, as (classes, height, width)."""
    if isinstance(model[0], AutoModel | Pretrained):  # its features see groups of pixels, not one
        return None
    scale = model["scale"]
    height, width, channels = scale.shape
    size = model["pool"].size if "pool" in model.named_steps else 1
    corners = [(i, j) for i in range(0, height, size) for j in range(0, width, size)]
    if len(corners) * height * width * channels > MOST_PROBE_VALUES:
        return None
    probes = np.full((len(corners), *scale.shape), 0.5)
    for probe, (i, j) in zip(probes, corners, strict=True):
        probe[i : i + size, j : j + size] = 1
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):  # unlike any sample
        scores = predict(model, probes.reshape(len(probes), -1) * scale.span_ + scale.low_).scores
    return None if scores is None else scores.T.reshape(-1, -(-height // size), -(-width // size))


def _sensitivity(model: Pipeline, train: Samples, titles: dict[Any, str], maps: Any) -> Figure:
    title = (
        "Class means, and f(x) on a grey image with one pixel lit (red raises it, blue lowers it)"
    )
    figure, axes = panels(2 * -(-len(titles) // COLUMNS), 0.9, title)
    for k, (label, name) in enumerate(titles.items()):
        above, below = axes[2 * (k // COLUMNS) :, k % COLUMNS][:2]
        show(above, _picture(model, train.X[train.y == label].mean(axis=0)))
        change = maps[k] - np.median(maps[k])
        reach = np.abs(change).max() or 1.0
        below.imshow(change / reach, "RdBu_r", vmin=-1, vmax=1)
        above.set_title(name)
        below.set_visible(True)
    return figure


def pixel_entropies(maps: np.ndarray, classes: Any) -> Figure:
    maps = maps[:MOST_CLASSES].reshape(-1, *maps.shape[1:3], maps[0, 0, 0].size).mean(axis=3)
    title = "Each pixel's entanglement with the others, in a basis orthonormal on the data"
    figure, axes = panels(-(-len(maps) // COLUMNS), 1.2, title)
    for k, (panel, entropies) in enumerate(zip(axes.flat, maps, strict=False)):
        image = panel.imshow(entropies, "magma", vmin=0, vmax=maps.max() or 1.0)
        panel.set(visible=True, title=f"output {k}" if classes is None else short(classes[k]))
    figure.colorbar(image, ax=axes, label="nats", pad=0.01)
    return figure


def of_images(model: Pipeline, data: RunData, found: Predictions) -> Iterator[tuple[str, Figure]]:
    """Yield the figures with their names. They show the first MOST_CLASSES classes."""
    names = data.source.class_names or {}
    train, test = (
        part if isinstance(part.X, PictureFiles) else replace(part, X=np.asarray(part.X))
        for part in (data.train, data.reported)
    )
    classes = np.unique(train.labels)[:MOST_CLASSES]
    titles = {label: short(names.get(label, label)) for label in classes}
    yield "samples", _samples(model, train, titles)
    if test.y is not None:
        yield "misclassified", _misclassified(model, test, found, names)
        true, predicted = (labels[:, None] == classes for labels in (test.y, found.predicted))
        yield "confusion", confusion_histograms(true.T.astype(int) @ predicted, [*titles.values()])
    if (maps := sensitivity_maps(model)) is not None:
        yield "sensitivity", _sensitivity(model, train, titles, maps)
