"""results/benchmark.md: a table of methods, a plot for each data set, and a table of peers."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.images import PRODUCT_SIZE
from benchmarks.methods import CNN, DATASETS, LADDER
from benchmarks.timing import OURS
from markdown_tables import markdown_table
from ttlearn.lab.figures import canvas
from ttlearn.runtime.files import write_text

GOAL = 0.986  # A peer is timed to this accuracy on MNIST, or to its end.
RIVALS = {"tensorkrowch": "ttn"}  # The other peers are kernel machines.
KERNEL_RIVAL = "mandy, greedy"


def seconds_text(seconds: float) -> str:
    return (
        f"{seconds:,.0f}"
        if seconds >= 10
        else f"{seconds:.2g}"
        if seconds < 1
        else f"{seconds:.1f}"
    )


def method_means(table: pd.DataFrame) -> pd.DataFrame:
    groups = table[table.part == "methods"].groupby(["work", "by"], sort=False)
    accuracies = groups.test_accuracy
    spread = {"runs": groups.size(), "lowest": accuracies.min(), "highest": accuracies.max()}
    return groups.mean(numeric_only=True).assign(**spread)


def _methods(means: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Data": row.Index[0],
            "Method": row.Index[1],
            "Test accuracy, %": f"{100 * row.test_accuracy:.2f}",
            "Spread": f"{100 * row.lowest:.2f} to {100 * row.highest:.2f} in {row.runs} runs"
            if row.runs > 1
            else "one run",
            "Fit, s": seconds_text(row.seconds),
            "Predict, s": seconds_text(row.predict_seconds),
            "Peak, GB": f"{row.peak_memory_mb / 1000:.1f}",
            "Model, MB": f"{row.model_mb:.1f}",
        }
        for row in means.itertuples()
    )


def _pairs(table: pd.DataFrame, rate: float) -> Iterator[tuple[str, pd.Series, pd.Series]]:
    """Yield each comparison's name, our row and the peer's."""
    means = method_means(table)
    curves = table[(table.part == "curves") & table.seconds.notna()]
    for (work, by), rows in curves[curves.by != LADDER].groupby(["work", "by"], sort=False):
        if by == CNN:
            ours = curves[(curves.work == work) & (curves.by == LADDER)].iloc[-1]
            yield f"{work}, convtn; {ours.note}", ours, rows.iloc[-1]
        else:
            rival = RIVALS.get(by, KERNEL_RIVAL)
            reached = rows[rows.test_accuracy >= GOAL]
            theirs = reached.iloc[0] if len(reached) else rows.iloc[-1]
            yield f"{work}, {rival}", means.loc[work, rival], theirs
    mandy = means.loc["MNIST", "mandy"]
    bound = {"by": "Cholesky at rate R, computed", "seconds": mandy.samples**3 / 3 / rate}
    yield "MNIST, mandy", mandy, pd.Series(bound)
    for (work, size), rows in table[table.part == "peers"].groupby(["work", "samples"], sort=False):
        ours = rows[rows.by == OURS].iloc[0]
        for _, theirs in rows[rows.by != OURS].iterrows():
            yield f"{work}, {size:,}", ours, theirs


def peer_table(table: pd.DataFrame) -> pd.DataFrame:
    def accuracies(*sides: pd.Series) -> str:
        found = pd.Series([side.get("test_accuracy") for side in sides])
        return "" if found.isna().any() else "; ".join(f"{100 * each:.2f}" for each in found)

    return pd.DataFrame(
        {
            "Work": work,
            "Ours, s": seconds_text(ours.seconds),
            "Peer": theirs.by,
            "Its, s": seconds_text(theirs.seconds),
            "Its over ours": seconds_text(theirs.seconds / ours.seconds),
            "Accuracy, %: ours; its": accuracies(ours, theirs),
        }
        for work, ours, theirs in _pairs(table, _rate(table))
    )


def _rate(table: pd.DataFrame) -> float:
    return 2 * PRODUCT_SIZE**3 / table[table.part == "machine"].seconds.min()


def _plot(table: pd.DataFrame, title: str) -> Figure:
    figure, axes = canvas.grid(1, 1, 4.2)
    panel = axes[0, 0]
    for marker, (by, row) in zip("o*s^DP", method_means(table).loc[title].iterrows(), strict=True):
        mean = row.test_accuracy
        spread = [[100 * (mean - row.lowest)], [100 * (row.highest - mean)]]
        style = {"fmt": marker, "markersize": 8, "capsize": 3, "label": f"ttlearn: {by}"}
        panel.errorbar(row.seconds, 100 * mean, pd.DataFrame(spread).clip(0).to_numpy(), **style)
    rows = table[(table.work == title) & table.seconds.notna()]
    for marker, (by, curve) in zip(
        "Px+1234", rows[rows.part == "curves"].groupby("by", sort=False), strict=False
    ):
        style = {"color": "black"} if by == CNN else {"color": "C5"} if by == LADDER else {}
        label = f"ttlearn: {by}" if by == LADDER else by
        panel.plot(curve.seconds, 100 * curve.test_accuracy, f"{marker}--", label=label, **style)
    canvas.logarithmic_x(
        panel, "fit time (s)", (rows.seconds.min() / 1.5, rows.seconds.max() * 1.5)
    )
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 100 * rows.test_accuracy.max() - 4.5))
    panel.set(ylabel="test accuracy (%)", title=f"{title} at 14x14, {rows.samples.max():,} images")
    panel.grid(alpha=0.25)
    figure.legend(loc="outside right center")
    return figure


def write_page(table: pd.DataFrame, folder: Path, name: str) -> None:
    means = method_means(table)
    first = table[table.part == "first"].set_index("by").seconds
    page = [
        "# Benchmark",
        f"One run of {table.origin.iloc[0]}. R, the rate of a float64 matrix product, was "
        f"{_rate(table) / 1e9:.0f} GFLOP/s. [{name}.csv]({name}.csv) has every measurement, and "
        "[the manual](../docs/performance.md#the-benchmark) gives the rules.",
        "## Methods",
        f"They fit {means.samples.max():,.0f} images at 14x14, and predict 10,000. "
        "`mandy` and `arr` are the paper's; the others were designed on validation splits of these "
        "sets. The runs of "
        "`arr` differ only in the order of the images, and so in rounding, as runs on two CPUs do. "
        "The other methods' runs differ in their seeds too.",
        markdown_table(_methods(means)),
        f"The times leave out compiling. `ttlearn run` with no options takes "
        f"{first['empty']:.0f} s with an empty kernel cache, "
        f"and {first['filled']:.0f} s with a filled one.",
        "## Accuracy against time",
    ]
    for key, title in DATASETS.items():
        if title in means.index:
            canvas.write(_plot(table, title), folder / f"figures/{name}_{key}.png")
            page.append(f"![{title}: accuracy against time](figures/{name}_{key}.png)")
    page += [
        "## Peers",
        "We lose where the ratio is under 1. [The survey](survey.csv) has more such cases.",
        markdown_table(peer_table(table)),
    ]
    write_text(folder / f"{name}.md", "\n\n".join(page) + "\n")
