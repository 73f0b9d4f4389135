"""Shapley values and entanglement, drawn."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ttlearn.explanations.result import Explanation
from ttlearn.lab.figures.canvas import grid, short

MOST_BARS = 20
MOST_PICTURES = 8
MOST_LINES = 10


def _bars(sizes: np.ndarray, names: list[str], title: str, label: str) -> Figure:
    shown = np.argsort(-np.abs(sizes), kind="stable")[:MOST_BARS][::-1]
    figure, axes = grid(1, 1, 0.26 * len(shown) + 1.1)
    colours = np.where(sizes[shown] < 0, "tab:blue", "tab:red") if sizes.min() < 0 else "tab:blue"
    axes[0, 0].barh(range(len(shown)), sizes[shown], color=colours)
    axes[0, 0].set_yticks(range(len(shown)), [short(names[k], 30) for k in shown])
    if len(sizes) > len(shown):
        title += f" (the largest {len(shown)} of {len(sizes)})"
    axes[0, 0].set(title=title, xlabel=label)
    return figure


def importance(found: Explanation) -> Figure:
    title = f"Each feature's importance, on {len(found.values):,} samples"
    return _bars(found.importance(), found.feature_names, title, "mean |Shapley value|")


def _chosen_outputs(found: Explanation) -> tuple[np.ndarray, list[str]]:
    """Return each sample's values for its highest score or first output, and that one's name."""
    if found.values.ndim == 2:
        return found.values, ["the prediction"] * len(found.values)
    chosen = found.outputs.argmax(axis=1) if found.of_classes else np.zeros(len(found.values), int)
    names = [found.output_names[k] for k in chosen]
    return found.values[np.arange(len(chosen)), :, chosen], names


def _heat_maps(found: Explanation, shape: tuple[int, int, int]) -> Figure:
    values, names = _chosen_outputs(found)
    figure, axes = grid(2, MOST_PICTURES, 2.7, subplot_kw={"visible": False})
    for (above, below), row, of_sample, name in zip(
        axes.T, found.data, values, names, strict=False
    ):
        image = np.reshape(row, shape).astype(float)
        heat = of_sample.reshape(shape).sum(axis=2)
        image = (image - image.min()) / (np.ptp(image) or 1.0)
        above.imshow(image if shape[2] == 3 else image.mean(axis=2), "gray_r")
        below.imshow(heat / (np.abs(heat).max() or 1.0), "RdBu_r", vmin=-1, vmax=1)
        above.set_title(short(name))
        for panel in (above, below):
            panel.set(visible=True, xticks=[], yticks=[])
    figure.suptitle("Shapley values: red pixels raise that score, and blue lower it", fontsize=10)
    return figure


def of_explanation(found: Explanation) -> Figure:
    if found.image_shape:
        return _heat_maps(found, found.image_shape)
    if len(found.values) > 1:
        return importance(found)
    [values], [name] = _chosen_outputs(found)
    return _bars(values, found.feature_names, f"What moves {short(name, 30)}", "Shapley value")


def bond_entropies(entropies: np.ndarray, classes: Any = None) -> Figure:
    figure, axes = grid(1, 1, 3.4)
    names = [f"output {k}" for k in range(len(entropies))] if classes is None else classes
    bonds = np.arange(entropies.shape[1]) + 1
    panel = axes[0, 0]
    lines = [
        panel.plot(bonds, of_output, ".-", linewidth=1, markersize=3)[0] for of_output in entropies
    ]
    figure.legend(lines[:MOST_LINES], [*map(short, names[:MOST_LINES])], loc="outside right center")
    panel.set(xlabel="bond, after this many modes", ylabel="entropy (nats)", ylim=(0, None))
    panel.set_title(
        "Entanglement entropy of each output's train, in a basis orthonormal on the data"
    )
    panel.xaxis.get_major_locator().set_params(integer=True)
    return figure
