"""What a density draws: new pictures, and the missing parts of some that it has not seen."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from sklearn.pipeline import Pipeline

from ttlearn.lab.data import RunData
from ttlearn.lab.figures.canvas import short
from ttlearn.lab.figures.pictures import COLUMNS, panels, show
from ttlearn.lab.preprocessing import transform
from ttlearn.runtime.pipelines import steps_of
from ttlearn.runtime.sampling import some_rows

SAMPLE_ROWS = 4


def of_density(model: Pipeline, data: RunData) -> Iterator[tuple[str, Figure]]:
    *steps, density = steps_of(model)
    if data.train.shape is None:
        return
    low, high = density.range_
    shape = -1, *density.shape_[-3:]

    def draw(panel: object, picture: np.ndarray) -> None:
        show(panel, np.nan_to_num((picture - low) / (high - low or 1.0), nan=0.25).clip(0, 1))

    labels = np.resize(density.classes_, COLUMNS) if hasattr(density, "classes_") else None
    wanted = None if labels is None else np.tile(labels, SAMPLE_ROWS)
    figure, axes = panels(SAMPLE_ROWS, 0.9, "Samples that the model draws")
    drawn = density.sample(SAMPLE_ROWS * COLUMNS, wanted, random_state=0).reshape(shape)
    for panel, picture in zip(axes.flat, drawn, strict=True):
        draw(panel, picture)
    for panel, label in zip(axes[0], () if labels is None else labels, strict=False):
        panel.set_title(short((data.source.class_names or {}).get(label, label)))
    yield "samples", figure

    some = data.reported[some_rows(len(data.reported), COLUMNS)]
    whole = np.asarray(transform(steps, some.X), float).reshape(shape)
    is_lower = np.arange(whole.shape[1])[:, None, None] >= whole.shape[1] // 2
    is_lost = np.random.default_rng(0).random((*whole.shape[:3], 1)) < 0.5
    rows = [("whole", whole)]
    for marks in (is_lost, is_lower):
        given = np.where(marks, np.nan, whole).reshape(len(whole), -1)
        rows += [("given", given), ("mean", density.impute(given))]
    rows.append(("a draw", density.impute(given, draw=True, random_state=0)))
    figure, axes = panels(len(rows), 0.85, "Pictures with missing pixels, completed")
    for line, (title, pictures) in zip(axes, rows, strict=True):
        line[0].set_ylabel(title)
        for panel, picture in zip(line, pictures.reshape(shape), strict=False):
            draw(panel, picture)
    yield "completed", figure
