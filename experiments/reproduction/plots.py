"""The report's own figures, drawn from the CSV tables."""

import itertools

import pandas as pd
from matplotlib.figure import Figure

from reproduction.labels import DATASETS, METHODS, RESOLUTIONS, setting
from ttlearn.lab.figures.canvas import grid, logarithmic_x
from ttlearn.lab.paper import PAPER_ACCURACY

STYLES = {
    "mandy": {"color": "tab:blue", "marker": "o"},
    "arr": {"color": "tab:orange", "marker": "s"},
    "mlp": {"color": "tab:gray", "marker": "^"},
    "svc": {"color": "tab:green", "marker": "D"},
    "dmrg": {"color": "tab:purple", "marker": "v"},
}


def learning_curves(runs: pd.DataFrame) -> Figure:
    figure, axes = grid(2, 2, 6, sharex=True)
    for panel, (resolution, dataset) in zip(
        axes.flat, itertools.product(RESOLUTIONS, DATASETS), strict=True
    ):
        here = runs[(runs.dataset == dataset) & (runs.resolution == resolution)]
        for method, rows in here.sort_values("train_size").groupby("method"):
            style = STYLES[method]
            spread = 100 * rows.test_accuracy_std
            spread = spread if spread.notna().any() else None
            x = rows.train_size / 1000
            y = 100 * rows.test_accuracy
            panel.errorbar(x, y, spread, label=METHODS[method], markersize=4, capsize=2, **style)
            if paper := PAPER_ACCURACY.get((dataset, resolution, method)):
                label = f"{METHODS[method]}, the paper's best"
                panel.axhline(paper, color=style["color"], linestyle=":", label=label)
        panel.set_title(setting(dataset, resolution))
        panel.grid(alpha=0.25)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supxlabel("training images (thousands)", fontsize=9)
    figure.supylabel("test accuracy (%)", fontsize=9)
    return figure


def accuracy_against_time(runs: pd.DataFrame) -> Figure:
    figure, axes = grid(1, 2, 3.6)
    limits = runs.fit_seconds.min() / 2.5, runs.fit_seconds.max() * 40  # room for the labels
    for panel, (dataset, title) in zip(axes.flat, DATASETS.items(), strict=True):
        for row in runs[runs.dataset == dataset].itertuples():
            point = row.fit_seconds, 100 * row.test_accuracy
            features = {"pixels": RESOLUTIONS[row.resolution], "both": "gradients and patches"}
            panel.plot(*point, linestyle="", **STYLES[row.method])
            label = f"{METHODS[row.method]}, {features.get(row.features, row.features)}"
            panel.annotate(label, point, (6, -3), textcoords="offset points", fontsize=8)
        panel.set_title(title)
        logarithmic_x(panel, "fit time (s)", limits)
        panel.grid(alpha=0.25)
    axes[0, 0].set_ylabel("test accuracy (%)")
    return figure
