"""Measured against simulated trajectories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ttlearn.lab.figures.canvas import grid, short

MOST_VARIABLES = 6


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
