"""results/README.md, from the CSV tables alone."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from markdown_tables import markdown_table, markdown_text
from reproduction import claims, plots, reproduction
from reproduction.ablation import ablation_tables
from reproduction.labels import (
    DATASETS,
    METHODS,
    options_of,
    peak_gigabytes,
    percent,
    setting,
    standard_error,
)
from reproduction.tables import RUN_FIGURES, read_table
from ttlearn.lab.figures import canvas
from ttlearn.lab.paper import PAPER_ACCURACY, PAPER_SIZES
from ttlearn.runtime.files import write_text

UNAUGMENTED = ["experiment=mnist_best", "experiment=fashion_best"]
SHARED_OPTIONS = r" (validation_size|test|figures|method\.tol)=\S+"

INTRODUCTION = """Speed is in [benchmark.md](benchmark.md), tables are in [tables.md](tables.md),
and dynamical systems in [dynamics.md](dynamics.md). `python experiments/report.py` writes this page
from the CSV files beside it, after updating them from the MLflow store. [runs.csv](runs.csv) has
the command and the commit of every figure."""

HEADLINES = """## The paper's eight results

Test accuracy in %. The paper reports the best over all training sizes, so we do too; that choice
sees the test images, and the figure at 60,000 does not. The standard error is that of a
10,000-image test set. MANDy reproduces if it is within 0.15 points of the paper, and ARR if it is
no more than 0.4 under it."""

BASELINE = """### The neural network

One hidden layer of 128 ReLU units, Adam, batches of 32, 5 epochs: the mean and standard deviation
of 10 seeds. It is scikit-learn's `MLPClassifier`, without weight decay. Unlike the Keras tutorial
that the paper ran, its biases start random and not at zero, Adam's epsilon is 1e-8 and not 1e-7,
and its random streams are its own."""

BEYOND = """## Beyond the paper

Settings were chosen on validation images, and each run was tested once. Fit times include the
features and any tuning. They come from one 2-core machine, which need not be the benchmark's, so
compare them with each other only. The MLP (one seed) and `SVC` (which uses one core) see plain
pixels at 14x14, and are not tuned.

From the literature, not from our runs: the best tensor-network results that we know are 99.51% on
MNIST and 91.7% on Fashion-MNIST (arXiv 2209.09098), and Stoudenmire and Schwab report 99.03% on
MNIST (arXiv 1605.05775)."""

STREAMS = """### With data augmentation

The greedy solver fits copies that are made as it goes, and keeps those that it needs most. The
moves were chosen on 10,000 validation images, with a smaller support:"""

TRAINS = """### The best tensor trains on raw pixels

ARR under the hinge loss, at 14x14, with data augmentation. The rank
was chosen among these, on 10,000 validation images:"""

TREES = """### The best trees on raw pixels

A tree tensor network at 28x28. The settings of `mnist_ttn_best` and `fashion_ttn_best` were chosen
among these, on 10,000 validation images. [A study](studies.md) tests them."""

CAPTIONS = dict(
    zip(
        RUN_FIGURES,
        ("Samples", "Misclassified images", "Confusion histograms", "Sensitivity maps"),
        strict=True,
    )
)


def _notes(folder: Path, name: str) -> str:
    """Return a section of prose that is kept beside the tables, or "" if there is none."""
    file = folder / f"{name}.md"
    return file.read_text(encoding="utf-8").strip() if file.exists() else ""


def _headlines(paper: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the table of the eight results, and a list of the curves that lack sizes."""
    table = []
    gaps = []
    groups = dict(list(paper.groupby(["dataset", "resolution", "method"])))
    for (dataset, resolution, method), theirs in PAPER_ACCURACY.items():
        row = {"Data": setting(dataset, resolution), "Method": METHODS[method]}
        row["Paper's"] = f"{theirs:.2f}"
        rows = groups.get((dataset, resolution, method))
        if rows is None:
            table.append(row | {"Reproduces": "not run"})
            continue
        best = rows.loc[rows.test_accuracy.idxmax()]
        difference = round(100 * best.test_accuracy - theirs, 2)
        reproduces = abs(difference) <= 0.15 if method == "mandy" else difference >= -0.4
        whole = rows[rows.train_size == PAPER_SIZES[-1]]
        table.append(
            row
            | {
                "Ours": percent(best.test_accuracy),
                "Difference": f"{difference:+.2f}",
                "Standard error": percent(standard_error(best.test_accuracy)),
                "Best size": f"{best.train_size:,}",
                "At 60,000": percent(whole.test_accuracy.max()),
                "Reproduces": "yes" if reproduces else "no",
            }
        )
        if set(PAPER_SIZES) - set(rows.train_size):
            sizes = "; ".join(f"{size:,}" for size in sorted(rows.train_size))
            gaps.append(f"- {row['Method']} on {row['Data']} covers these sizes only: {sizes}.")
    return pd.DataFrame(table).fillna(""), "\n".join(gaps)


def _agreement(agreement: pd.DataFrame) -> str:
    return "\n".join(
        f"- On {setting(row.dataset, row.resolution)}, {percent(row.same_predictions)}% of the "
        "default solver's test predictions are the exact solver's."
        for row in agreement.itertuples()
    )


def _baseline(paper: pd.DataFrame) -> Iterator[str]:
    rows = paper.query("method == 'mlp'")
    if len(rows):
        cells = rows.assign(
            Data=list(map(setting, rows.dataset, rows.resolution)),
            text=rows.test_accuracy.map(percent) + " ± " + rows.test_accuracy_std.map(percent),
        ).pivot(index="Data", columns="train_size", values="text")
        yield BASELINE
        yield markdown_table(cells.rename(columns="{:,} images".format).fillna("").reset_index())


def _alpha_sweep(runs: pd.DataFrame) -> Iterator[str]:
    rows = runs.query("study == 'alpha'").sort_values("alpha")
    if len(rows):
        first = rows.iloc[0]
        yield f"MANDy on {first.train_size:,} images of {setting(first.dataset, first.resolution)}:"
        cells = {
            f"{row.alpha:.2f}": [percent(row.validation_accuracy)] for row in rows.itertuples()
        }
        yield markdown_table(pd.DataFrame({"alpha": ["Validation accuracy"], **cells}))


def _beyond(runs: pd.DataFrame, folder: Path) -> Iterator[str]:
    timed = runs.query("study in ['best', 'yardsticks']").sort_values(["dataset", "test_accuracy"])
    if len(timed):
        canvas.write(plots.accuracy_against_time(timed), folder / "figures/accuracy_time.png")
        table = {
            "Run": options_of(timed),
            "Test accuracy": timed.test_accuracy.map(percent),
            "Standard error": timed.test_accuracy.map(standard_error).map(percent),
            "Fit (s)": timed.fit_seconds.map("{:,.0f}".format),
            "Peak memory (GB)": peak_gigabytes(timed),
        }
        yield BEYOND
        yield markdown_table(pd.DataFrame(table), code=("Run",))
        yield "![Accuracy against fit time](figures/accuracy_time.png)"


def _choice(runs: pd.DataFrame, introduction: str, study: str) -> list[str]:
    """Return the introduction and the table of a study on validation images, if it was run."""
    trials = runs[runs.study == study]
    if trials.empty:
        return []
    names = options_of(trials).str.replace(SHARED_OPTIONS, "", regex=True)
    table = {"Run": names, "Validation accuracy": trials.validation_accuracy.map(percent)}
    return [introduction, markdown_table(pd.DataFrame(table), code=("Run",))]


def _chosen(
    runs: pd.DataFrame, introduction: str, choice: str, result: str, beside: list[str]
) -> Iterator[str]:
    """Yield the study that chose some settings, and the tested runs beside some others."""
    rows = runs[runs.study == result]
    if len(rows) and (trials := _choice(runs, introduction, choice)):
        yield from trials
        plain = runs[options_of(runs).isin(beside)]
        rows = pd.concat([plain, rows]).sort_values("dataset", ascending=False, kind="stable")
        table = {
            "Run": options_of(rows).str.replace(SHARED_OPTIONS, "", regex=True),
            "Samples": rows.train_size.map("{:,}".format),
            "Test accuracy": rows.test_accuracy.map(percent),
            "Standard error": rows.test_accuracy.map(standard_error).map(percent),
            "Peak memory (GB)": peak_gigabytes(rows),
        }
        yield markdown_table(pd.DataFrame(table), code=("Run",))


def _conclusions(runs: pd.DataFrame, headlines: pd.DataFrame, findings: pd.DataFrame) -> str:
    held, failed = (findings[findings.Holds == word].iloc[:, 0] for word in ("yes", "no"))
    checks = f"**{len(held)} of {len(findings)} [checks of its claims](#the-papers-claims) hold.**"
    if len(failed):
        checks += f" These fail somewhere: {'; '.join(map(markdown_text, failed.unique()))}."
    lines = [
        f"**{(headlines.Reproduces == 'yes').sum()} of the paper's {len(headlines)} results "
        "reproduce**, on 2 cores.",
        checks,
    ]
    for name, title in DATASETS.items():
        rows = runs.query("dataset == @name and study in ['best', 'augmented']")
        if len(rows):
            best = rows.loc[rows.test_accuracy.idxmax()]
            theirs = max(value for key, value in PAPER_ACCURACY.items() if key[0] == name)
            lines.append(
                f"**On {title} we reach {percent(best.test_accuracy)}%**, against the paper's "
                f"{theirs:.2f}%, with `{best.command.split()[2]}`."
            )
    return "\n".join(f"- {line}" for line in lines)


def _image_figures(folder: Path) -> Iterator[str]:
    for dataset, title in DATASETS.items():
        files = {name: f"figures/{dataset}_{name}.png" for name in RUN_FIGURES}
        shown = [
            f"![{CAPTIONS[n]}]({file})" for n, file in files.items() if (folder / file).exists()
        ]
        if shown:
            yield from (f"## {title} 14x14, by exact MANDy on all images", *shown)


def write_page(folder: Path) -> None:
    runs = read_table(folder, "runs")
    if runs.empty:
        raise ValueError(f"{folder} has no runs.csv, and the store no planned run. Run make paper.")
    paper = runs.query("study == 'paper'")
    canvas.write(plots.learning_curves(paper), folder / "figures/curves.png")
    headlines, gaps = _headlines(paper)
    findings = claims.findings(runs, read_table(folder, "confusion"))
    parts = [
        *("# Results", _conclusions(runs, headlines, findings), INTRODUCTION),
        *(HEADLINES, markdown_table(headlines), reproduction.origins(paper), gaps),
        "![Accuracy against training size](figures/curves.png)",
        _notes(folder, "notes"),
        *reproduction.fit_times(runs),
        _agreement(read_table(folder, "agreement")),
        *reproduction.spread(runs),
        *_baseline(paper),
        "## The paper's claims",
        markdown_table(findings),
        *_alpha_sweep(runs),
        *_beyond(runs, folder),
        *_chosen(runs, STREAMS, "augmentation", "augmented", UNAUGMENTED),
        *_chosen(runs, TRAINS, "hinge_choice", "hinge_best", []),
        *_choice(runs, TREES, "ttn_choice"),
        *ablation_tables(runs),
        _notes(folder, "notes_ablation"),
        *_image_figures(folder),
    ]
    write_text(folder / "README.md", "\n\n".join(filter(None, parts)) + "\n")
