"""A sweep's scores and times, with their spread over the seeds."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ttlearn.lab.figures.canvas import grid, short

MOST_SETTINGS = 40


def _label(key: str, value: str) -> str:
    try:
        value = value if value.isdigit() else f"{float(value):.4g}"
    except ValueError:
        value = short(value, 24)
    return f"{key.removeprefix('method.')}={value}"


def error_bars(table: pd.DataFrame, keys: Sequence[str], titles: Mapping[str, str]) -> Figure:
    """Draw a panel for each metric of ``titles``, with a row for each setting."""
    title = "Mean and standard deviation over the seeds"
    if table.runs.max() == 1:
        title = "One run of each setting, so there are no error bars"
    if len(table) > MOST_SETTINGS:
        title += f"; the first {MOST_SETTINGS} of {len(table)} settings"
        table = table[:MOST_SETTINGS]
    labels = []
    for row in table.to_dict("records"):
        setting = ", ".join(_label(key, row[key]) for key in keys) or "all runs"
        labels.append(short(setting, 60) + (f"\n({row['note']})" if row["note"] else ""))
    row_height = 0.36 if table.note.any() else 0.24
    figure, axes = grid(1, len(titles), 1.3 + row_height * len(table), sharey=True)
    for panel, (key, name) in zip(axes.flat, titles.items(), strict=True):
        factor = 100 if key.endswith("accuracy") else 1
        means = factor * table[f"{key}_mean"]
        panel.errorbar(
            means, range(len(table)), xerr=factor * table[f"{key}_sd"], fmt="o", capsize=3
        )
        panel.set_xlabel(f"{name} (%)" if factor == 100 else name)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.grid(alpha=0.25)
    axes[0, -1].set_xlim(left=0)
    axes[0, 0].set_yticks(range(len(table)), labels)
    axes[0, 0].set_ylim(len(table) - 0.5, -0.5)
    figure.suptitle(title, fontsize=10)
    return figure
