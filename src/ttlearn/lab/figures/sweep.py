"""A sweep's scores and times, with their spread over the seeds."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ttlearn.lab.figures.canvas import grid, short

MOST_SETTINGS = 40
MOST_CURVES = 10
LOGARITHMIC_RATIO = 10  # of the largest swept value to the least, from which the axis is so
PLAIN_NAMES = {"train_size": "training samples", "validation_size": "validation samples"}


def plain_name(key: str) -> str:
    return PLAIN_NAMES.get(key, key.removeprefix("method.").replace("_", " ").replace(".", " "))


def _label(key: str, value: str) -> str:
    try:
        value = value if value.isdigit() else f"{float(value):.4g}"
    except ValueError:
        value = short(value, 24)
    return f"{key.removeprefix('method.')}={value}"


def _swept_number(table: pd.DataFrame, keys: Sequence[str]) -> str | None:
    """Return the key with the most values, of those that are numbers and make a few curves."""
    numbers = [key for key in keys if np.isfinite(pd.to_numeric(table[key], "coerce")).all()]
    if (key := max(numbers, key=lambda key: table[key].nunique(), default=None)) is None:
        return None
    curves = len(table[[other for other in keys if other != key]].assign(all=0).drop_duplicates())
    return key if curves <= MOST_CURVES and curves < len(table) else None


def of_sweep(
    table: pd.DataFrame, keys: Sequence[str], titles: Mapping[str, str], title: str
) -> Figure:
    """Draw a panel for each metric of ``titles``: curves over a swept number, or else bars."""
    if number := _swept_number(table, keys):
        return _curves(table, number, [key for key in keys if key != number], titles, title)
    return _error_bars(table, keys, titles, title)


def _curves(
    table: pd.DataFrame, number: str, others: Sequence[str], titles: Mapping[str, str], title: str
) -> Figure:
    table = table.assign(x=pd.to_numeric(table[number]))
    names = [", ".join(_label(key, row[key]) for key in others) for _, row in table.iterrows()]
    figure, axes = grid(1, len(titles), 3.3 + 0.2 * -(-len(set(names)) // 2))
    values = np.unique(table.x)
    for panel, (key, name) in zip(axes.flat, titles.items(), strict=True):
        factor = 100 if key.endswith("accuracy") else 1
        for label, unsorted in table.groupby(np.array(names), sort=False):
            rows = unsorted.sort_values("x")
            means, spreads = factor * rows[f"{key}_mean"], factor * rows[f"{key}_sd"].fillna(0)
            [line] = panel.plot(rows.x, means, "o-", markersize=3, label=short(label, 55))
            band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            panel.fill_between(rows.x, means - spreads, means + spreads, **band)
        if 0 < LOGARITHMIC_RATIO * values[0] <= values[-1]:
            panel.set_xscale("log")
        ticks = values[:: -(-len(values) // 6)]
        panel.set_xticks(ticks, [f"{x:,.0f}" if x % 1 == 0 else f"{x:.3g}" for x in ticks])
        panel.minorticks_off()
        panel.set(xlabel=short(plain_name(number), 40), ylabel=name + " (%)" * (factor == 100))
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.grid(alpha=0.25)
    axes[0, -1].set_ylim(bottom=0)
    if others:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title, fontsize=10, wrap=True)
    return figure


def _error_bars(
    table: pd.DataFrame, keys: Sequence[str], titles: Mapping[str, str], title: str
) -> Figure:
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
    figure.suptitle(title, fontsize=10, wrap=True)
    return figure
