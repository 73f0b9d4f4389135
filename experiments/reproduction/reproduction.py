"""The report's sections on how the paper's results were obtained: times, commits and spread."""

from collections.abc import Iterator

import pandas as pd

from markdown_tables import markdown_table
from reproduction.labels import METHODS, options_of, peak_gigabytes, percent, setting
from ttlearn.lab.paper import PAPER_RUNTIMES, PAPER_SIZES

TIMES = """### Fit times, on all 60,000 images

Each is `python experiments/run.py` with these options, and leaves out compiling. A run with
`curve=5000` is exact, and solves all twelve sizes. The paper's times are from 8 cores and 128 GB.
[runs.csv](runs.csv) has ARR's time at each size."""

SPREAD = """### The order of the training images

The same images, shuffled with several seeds. ARR's result depends on their order only through
rounding, which its sweeps amplify. The greedy solver picks other samples. A handful of orders
gives only a rough range, and the run that is not shuffled can lie outside it."""


def origins(paper: pd.DataFrame) -> str:
    """Say how many points of the paper's curves there are, and from which commits."""
    points = paper.query("method != 'mlp'")
    counts = points.commit.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    text = f"The curves have {len(points)} of the paper's {8 * len(PAPER_SIZES)} points"
    if len(counts) == 1:
        return f"{text}, all from commit {counts.index[0]}."
    return f"{text}, from {len(counts)} commits; {counts.iloc[0]} are from {counts.index[0]}."


def fit_times(runs: pd.DataFrame) -> Iterator[str]:
    """Yield the runs on all images, with their times beside the paper's."""
    is_shown = runs.study.isin(["headline", "paper", "dmrg"]) | (runs.method == "gaussian")
    rows = runs[is_shown].query("method != 'mlp' and train_size == 60000")
    rows = rows.sort_values("fit_seconds").drop_duplicates("command")
    order = ["resolution", "dataset", "method", "solver"]
    rows = rows.sort_values(order, ascending=False)
    theirs = [
        PAPER_RUNTIMES.get((row.resolution, row.method), "") if row.solver != "cg" else ""
        for row in rows.itertuples()
    ]
    table = {
        "Options": options_of(rows),
        "Solver": rows.solver.fillna(""),
        "Test accuracy": rows.test_accuracy.map(percent),
        "Fit (s)": rows.fit_seconds.map("{:,.0f}".format, na_action="ignore").fillna(""),
        "The paper's": theirs,
        "Peak memory (GB)": peak_gigabytes(rows),
    }
    yield TIMES
    yield markdown_table(pd.DataFrame(table), code=("Options",))
    if machines := sorted(rows.machine.dropna().unique()):
        yield f"Our times are from {' and '.join(machines)}."
    headline = runs.query("study == 'headline'")
    if len(headline):
        minutes = headline.fit_seconds.sum() / 60
        yield f"`make headline` makes {len(headline)} of these fits, in {minutes:.0f} minutes."


def _in_file_order(runs: pd.DataFrame, shuffled: pd.DataFrame) -> str:
    """Return the accuracy of the same command without shuffling, or "" if it was not run."""
    command = shuffled.command.iloc[0].partition(" shuffle=")[0]
    rows = runs[runs.command == command]
    return percent(rows.test_accuracy.iloc[-1]) if len(rows) else ""


def spread(runs: pd.DataFrame) -> Iterator[str]:
    """Yield the test accuracies of the same training images in different orders."""
    shuffled = runs[(runs.study == "spread") & runs.command.str.contains(" shuffle=")]
    groups = shuffled.groupby(["method", "dataset", "resolution"])
    table = [
        {
            "Data": setting(dataset, resolution),
            "Method": ", ".join([METHODS[method], *rows.solver.dropna().unique()]),
            "Images": f"{rows.train_size.iloc[0]:,}",
            "Orders": len(rows),
            "Lowest": percent(rows.test_accuracy.min()),
            "Highest": percent(rows.test_accuracy.max()),
            "Standard deviation": percent(rows.test_accuracy.std()),
            "Not shuffled": _in_file_order(runs, rows),
        }
        for (method, dataset, resolution), rows in groups
    ]
    if table:
        yield SPREAD
        yield markdown_table(pd.DataFrame(table))
