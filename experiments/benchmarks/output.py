"""The benchmark's pages and plot."""

import os
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

from benchmarks.dynamics_page import dynamics_page
from benchmarks.images import PRODUCT_SIZE
from markdown_tables import markdown_table
from ttlearn.lab.figures import canvas
from ttlearn.lab.records.provenance import provenance
from ttlearn.lab.text import write_csv
from ttlearn.runtime.files import write_text

GOAL = 0.986  # the accuracy that the race is run to
PARTS = {
    "race": "Many samples, beside other libraries",
    "trees": "Trees at their defaults, beside the paper's methods",
    "tree_epochs": "An epoch of a tree",
    "tree_best": "The best trees on raw pixels",
    "cifar": "Trees on the raw pixels of CIFAR-10, from a lossy JPEG copy",
    "pretrained": "Pretrained features, on a lossy JPEG copy of CIFAR-10",
    "unfamiliar": "Pictures that are marked unfamiliar",
    "greedy": "The greedy solver on Fashion-MNIST, and on a million copies",
    "hinge": "ARR under the hinge loss",
    "losses": "Other losses, warm starts and compression",
    "threads": "One output on two threads",
    "sparse": "The sparse Gram matrix",
    "shifted": "The sparse Gram matrix of 240,000 images",
    "device": "A PyTorch device beside Numba",
    "streams": "Streams and Dask",
    "fits": "Fits",
    "exact": "The exact solver",
    "kernels": "Kernels and solvers",
    "reading": "Reading a table",
    "explain": "Explanations and starting",
}
COLUMNS = {
    "work": ("Work", "{}"),
    "by": ("By", "{}"),
    "samples": ("Samples", "{:,}"),
    "seeds": ("Seeds", "{:.0f}"),
    "right": ("Right terms", "{:.0f}"),
    "median_error": ("Error", "{:.1e}"),
    "warned": ("Warned", "{:.0f}"),
    "seconds": ("Seconds", "{:,.3f}"),
    "milliseconds": ("Milliseconds", "{:,.2f}"),
    "bits": ("Bits a pixel", "{:.3f}"),
    "nats": ("Nats", "{:.1f}"),
    "squared_error": ("Squared error", "{:.4f}"),
    "auc": ("AUC", "{:.3f}"),
    "predict_seconds": ("Predict (s)", "{:.2f}"),
    "gflops": ("GFLOP/s", "{:.0f}"),
    "peak_memory_mb": ("Peak MB", "{:,.0f}"),
    "features_mb": ("Features MB", "{:,.1f}"),
    "marked": ("Marked", "{:.2%}"),
    "model_mb": ("Model MB", "{:,.2f}"),
    "test_accuracy": ("Test accuracy", "{:.2%}"),
    "log_loss": ("Log loss", "{:.3f}"),
    "test_r2": ("Test R^2", "{:.3f}"),
    "test_relative_error": ("Error on held-out states", "{:.1e}"),
    "coefficient_error": ("Error of the coefficients", "{:.1e}"),
    "agreement": ("Same predictions", "{:.2%}"),
    "error": ("Largest error, of the largest value", "{:.1e}"),
    "note": ("Note", "{}"),
}


def readable(table: pd.DataFrame) -> str:
    return markdown_table(
        pd.DataFrame(
            {
                title: table[key].map(form.format, na_action="ignore").fillna("")
                for key, (title, form) in COLUMNS.items()
                if key in table and table[key].notna().any()
            }
        )
    )


def _blas() -> str:
    """Name each BLAS that is loaded, and the kernel that it has chosen for this CPU."""
    found = (each for each in threadpool_info() if each["user_api"] == "blas")
    return ", ".join(sorted({f"{x['internal_api']} for {x.get('architecture')}" for x in found}))


def refuse_capped_blas() -> None:
    """A cap slows the peers, which spend more of their time in BLAS, and so flatters us."""
    if caps := [name for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if os.environ.get(name)]:
        raise ValueError(
            f"{' and '.join(caps)} may hold OpenBLAS under its rate, so no figure would be fair. "
            "Unset that, and run the benchmark again."
        )


def origin(flags: str) -> str:
    facts = provenance()
    commit = facts["git_commit"][:10]
    versions = ", ".join(f"{n} {facts[f'version.{n}']}" for n in ("numba", "numpy", "scikit-learn"))
    return (
        f"`python experiments/benchmark.py{flags}` at commit {commit}, "
        f"on {facts['cores']} cores of {facts['cpu']}, with {versions} and {_blas()}"
    )


def _race_plot(race: pd.DataFrame) -> Figure:
    figure, axes = canvas.grid(1, 1, 4.2)
    panel = axes[0, 0]
    race = race[race.work.str.endswith("MNIST") & race.seconds.notna()]
    race = race[race.by != "MANDy, cg, same ridge"]
    for (by, rows), marker in zip(race.groupby("by", sort=False), "o*<>sD^vPX", strict=False):
        ours = rows.work.iloc[0].startswith("Fit")
        style = {"marker": marker, "markersize": 9 if ours else 4}
        if ours and len(rows) > 1:  # hollow, so that it hides no single fit
            style["fillstyle"] = "none"
        label = f"ttlearn: {by}" if ours else by
        panel.plot(rows.seconds, 100 * (1 - rows.test_accuracy), label=label, **style)
    panel.axhline(100 * (1 - GOAL), color="gray", linestyle=":", linewidth=1)
    canvas.logarithmic_x(panel, "fit time (s)", (race.seconds.min() / 2, race.seconds.max() * 2))
    panel.set_yscale("log")
    errors = [0.7, 1, 1.4, 2, 3, 5, 8]
    panel.set_yticks(errors, [f"{100 - error:g}" for error in errors])
    panel.set_yticks([], minor=True)
    panel.invert_yaxis()
    panel.set(ylabel="test accuracy (%)", title="MNIST 14x14, all 60,000 images, 2 cores")
    figure.legend(loc="outside right center")
    panel.grid(alpha=0.25)
    return figure


def merged(table: pd.DataFrame, file: Path, flags: str, key: str = "part") -> pd.DataFrame:
    """Return the new rows, after those of the file whose ``key`` they do not have."""
    new = table.assign(origin=origin(flags))
    old = pd.read_csv(file) if file.exists() else new[:0]
    kept = old[~old[key].isin(new[key])] if {key, "origin"} <= set(old) else new[:0]
    return pd.concat([part for part in (kept, new) if len(part)], ignore_index=True)


def write_images(table: pd.DataFrame, folder: Path, name: str, flags: str) -> None:
    """Write the benchmark's table, page and plot. Parts that were not measured keep their rows."""
    file = folder / f"{name}.csv"
    table = merged(table.assign(part=table.get("part", "kernels")), file, flags)
    table = table.sort_values("part", key=lambda parts: parts.map(list(PARTS).index), kind="stable")
    write_csv(file, table.round({key: 5 for key in table if key != "error"}))
    write_images_page(table, folder, name)


def write_images_page(table: pd.DataFrame, folder: Path, name: str) -> None:
    page = [
        "# Benchmark",
        "[docs/performance.md](../docs/performance.md) gives the method. Each section is one "
        "run, so compare times within a section only.",
    ]
    for part, rows in table.groupby("part", sort=False):
        seconds = rows[rows.work == "Matrix product"].seconds.min()
        rate = f"R was {2 * PRODUCT_SIZE**3 / seconds / 1e9:.1f} GFLOP/s."
        page += [f"## {PARTS[part]}", f"By {rows.origin.iloc[0]}. {rate}"]
        page.append(readable(rows[rows.work != "Matrix product"]))
        if part == "race":
            canvas.write(_race_plot(rows), folder / f"figures/{name}.png")
            page.append(f"![Accuracy against time](figures/{name}.png)")
    write_text(folder / f"{name}.md", "\n\n".join(page) + "\n")


def write_dynamics(table: pd.DataFrame, folder: Path, name: str, flags: str) -> None:
    """Write the table and page of dynamical systems.

    Parts that were not measured keep their rows.
    """
    table = merged(table, folder / f"{name}.csv", flags)
    write_csv(folder / f"{name}.csv", table)
    write_text(folder / f"{name}.md", dynamics_page(table, readable))
