"""The benchmark's pages and plot."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from ttlearn.lab import plotting
from ttlearn.lab.benchmark.targets import check_targets, product_rate
from ttlearn.lab.provenance import provenance
from ttlearn.lab.text import markdown_table, write_csv
from ttlearn.runtime.files import write_text

COLUMNS = {
    "work": ("Work", "{}"),
    "by": ("By", "{}"),
    "samples": ("Samples", "{:,}"),
    "seconds": ("Seconds", "{:,.3f}"),
    "predict_seconds": ("Predict (s)", "{:.1f}"),
    "peak_memory_mb": ("Peak MB", "{:,.0f}"),
    "test_accuracy": ("Test accuracy", "{:.2%}"),
    "test_relative_error": ("Error on held-out states", "{:.1e}"),
    "coefficient_error": ("Error of the coefficients", "{:.1e}"),
    "note": ("Note", "{}"),
}


def _readable(table: pd.DataFrame) -> str:
    return markdown_table(
        pd.DataFrame(
            {
                title: table[key].map(form.format, na_action="ignore").fillna("")
                for key, (title, form) in COLUMNS.items()
                if key in table and table[key].notna().any()
            }
        )
    )


def _origin(flags: str) -> str:
    facts = provenance()
    commit = facts["git_commit"][:10]
    versions = ", ".join(f"{n} {facts[f'version.{n}']}" for n in ("numba", "numpy", "scikit-learn"))
    return (
        f"Written by `python experiments/benchmark.py{flags}` at commit {commit}, "
        f"on {facts['cores']} cores of {facts['cpu']}, with {versions}."
    )


def _plot(fits: pd.DataFrame) -> Figure:
    figure, axes = plotting.grid(1, 2, 3.6, sharey=True)
    fits = fits.sort_values(["samples", "seconds"], ascending=False)
    labels = [f"{row.by}, {row.samples:,}" for row in fits.itertuples()]
    guessed = fits.note.notna()
    for panel, key, title in zip(
        axes.flat, ("seconds", "peak_memory_mb"), ("fit time (s)", "peak memory (MB)"), strict=True
    ):
        ours = fits.by.str.match("MANDy|ARR").map({True: "tab:blue", False: "tab:gray"})
        bars = panel.barh(labels, fits[key], color=ours, hatch=["///" * g for g in guessed])
        texts = [
            f"{value:,.{int(value < 100)}f}" + " or more,\nextrapolated" * guess
            for value, guess in zip(fits[key], guessed, strict=True)
        ]
        panel.bar_label(bars, texts, padding=3, fontsize=8)
        plotting.logarithmic_x(panel, title, (fits[key].min() / 2, fits[key].max() * 20))
    figure.suptitle("MNIST 14x14, by method and training size", fontsize=10)
    return figure


def write_images(table: pd.DataFrame, folder: Path, name: str, flags: str) -> None:
    write_csv(folder / f"{name}.csv", table.round(5))
    is_fit = table.work.str.startswith("Fit")
    plotting.write(_plot(table[is_fit]), folder / f"figures/{name}.png")
    parts = [
        "# Benchmark",
        f"{_origin(flags)} [docs/performance.md](../docs/performance.md) gives the method. "
        f"The float64 matrix-product rate R was {product_rate(table) / 1e9:.1f} GFLOP/s.",
        *("## Targets", markdown_table(check_targets(table))),
        *("## Fits", _readable(table[is_fit]), f"![Time and memory](figures/{name}.png)"),
        *("## Kernels and solvers", _readable(table[~is_fit])),
    ]
    write_text(folder / f"{name}.md", "\n\n".join(parts) + "\n")


def write_dynamics(table: pd.DataFrame, folder: Path, name: str, flags: str) -> None:
    write_csv(folder / f"{name}.csv", table)
    method = (
        "Errors are relative, in the Frobenius norm. Each fit ran in a process of its own, whose "
        "peak memory includes Python and the libraries."
    )
    parts = ["# Dynamical systems", f"{_origin(flags)} {method}", _readable(table)]
    write_text(folder / f"{name}.md", "\n\n".join(parts) + "\n")
