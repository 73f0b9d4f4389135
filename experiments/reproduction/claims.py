"""The paper's claims, each put to the tables."""

from collections.abc import Iterator

import pandas as pd

from reproduction.labels import METHODS, percent, setting, standard_error
from ttlearn.datasets.download.catalogue import FASHION
from ttlearn.lab.paper import PAPER_ALPHA
from ttlearn.lab.predictions import NEAR_ZERO

COMPETITIVE = 0.005  # of accuracy, by which a method may trail the neural network
PAPER_SPEED_RATIO = 6  # an hour for MANDy, against ten minutes for ARR

# The claim, where it was tested, what was found, and whether it holds.
Finding = tuple[str, str, str, bool]


def _training_accuracy(runs: pd.DataFrame) -> Iterator[Finding]:
    scored = runs.query("study == 'paper' and method == 'mandy' and train_accuracy.notna()")
    for row in scored.loc[
        scored.groupby(["dataset", "resolution"]).train_size.idxmax()
    ].itertuples():
        found = f"{100 * row.train_accuracy:.3f}% of {row.train_scored:,.0f} images"
        where = setting(row.dataset, row.resolution)
        yield "MANDy's training accuracy is 100%", where, found, row.train_accuracy == 1


def _digit_errors(pairs: pd.DataFrame, where: str) -> Iterator[Finding]:
    wrong = pairs.query("true != predicted")
    right = pairs.query("true == predicted")
    both_ways = [f"{min(p)}/{max(p)}" for p in zip(wrong.true, wrong.predicted, strict=True)]
    worst = wrong["count"].groupby(both_ways).sum().nlargest(3)
    found = ", ".join(f"{pair}: {count}" for pair, count in worst.items())
    yield "2/7 and 4/9 are confused most", where, found, set(worst.index[:2]) == {"2/7", "4/9"}

    near = wrong.near_zero.sum()
    total = wrong["count"].sum()
    means = [
        (part.mean_score * part["count"]).sum() / part["count"].sum() for part in (wrong, right)
    ]
    found = (
        f"under {NEAR_ZERO} for {near} of {total}; its largest entry averages {means[0]:.2f}, "
        f"against {means[1]:.2f} where right"
    )
    yield "f(x) is often near zero on misclassified digits", where, found, near >= total / 4


def _clothes_errors(pairs: pd.DataFrame, where: str) -> Iterator[Finding]:
    missed = pairs["count"].where(pairs.true != pairs.predicted, 0)
    errors = missed.groupby(pairs.true).sum().rename(dict(enumerate(FASHION.class_names)))
    for claim, ranked, expected in (
        ("Shirts are hardest", errors.nlargest(2), {"Shirt"}),
        ("Trousers and bags are easiest", errors.nsmallest(3), {"Trouser", "Bag"}),
    ):
        found = "errors: " + ", ".join(f"{name} {count}" for name, count in ranked.items())
        yield claim, where, found, set(ranked.index[: len(expected)]) == expected


def _gaussian_kernel(runs: pd.DataFrame) -> Iterator[Finding]:
    for (dataset, resolution), rows in runs.query("study == 'kernels'").groupby(
        ["dataset", "resolution"]
    ):
        accuracy = rows.set_index("method").test_accuracy
        if {"mandy", "gaussian"} <= set(accuracy.index):
            found = (
                f"{percent(accuracy.gaussian)} against {percent(accuracy.mandy)} "
                f"(standard error {percent(standard_error(accuracy.mandy))})"
            )
            holds = 0 < accuracy.mandy - accuracy.gaussian < 0.01
            yield "A Gaussian kernel is slightly worse", setting(dataset, resolution), found, holds


def _best_alpha(runs: pd.DataFrame) -> Iterator[Finding]:
    sweep = runs.query("study == 'alpha'")
    paper = sweep[(sweep.alpha - PAPER_ALPHA).abs() < 0.01]
    if len(paper):
        best = sweep.loc[sweep.validation_accuracy.idxmax()]
        ours = paper.validation_accuracy.max()
        found = (
            f"on validation images {percent(ours)} there; the best is "
            f"{percent(best.validation_accuracy)} at {best.alpha:.2f}"
        )
        holds = best.validation_accuracy - ours <= standard_error(ours)
        where = setting(best.dataset, best.resolution)
        yield "alpha near 0.59 is best, within a standard error", where, found, holds


def _on_all_images(runs: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each data set's name, and the paper's runs on all of it by method."""
    whole = runs.query("study == 'paper' and train_size == 60000")
    for (dataset, resolution), rows in whole.groupby(["dataset", "resolution"]):
        yield setting(dataset, resolution), rows.set_index("method")


def _neural_network(runs: pd.DataFrame) -> Iterator[Finding]:
    for where, rows in _on_all_images(runs):
        accuracy = rows.test_accuracy
        for method in rows.index.drop("mlp") if "mlp" in rows.index else ():
            claim = f"{METHODS[method]} competes with the neural network, to half a point"
            found = f"{percent(accuracy[method])} against {percent(accuracy.mlp)}"
            yield claim, where, found, accuracy[method] >= accuracy.mlp - COMPETITIVE


def _runtimes(runs: pd.DataFrame) -> Iterator[Finding]:
    for where, rows in _on_all_images(runs.query("resolution == 'reduced'")):
        timed = rows[rows.index.isin(["mandy", "arr"]) & rows.fit_seconds.notna()]
        if len(timed) == 2 and timed.machine.nunique() == 1:
            ratio = timed.fit_seconds.mandy / timed.fit_seconds.arr
            claim = f"ARR fits {PAPER_SPEED_RATIO} times as fast as exact MANDy, or more"
            yield claim, where, f"{ratio:.1f} times", ratio >= PAPER_SPEED_RATIO


def _dips(runs: pd.DataFrame) -> Iterator[Finding]:
    curves = runs.query("study == 'paper' and method == 'arr' and resolution == 'reduced'")
    for dataset, rows in curves.sort_values("train_size").groupby("dataset"):
        falls = -rows.test_accuracy.diff().dropna()
        found = f"it falls in {(falls > 0).sum()} of {len(falls)} steps"
        if (falls > 0).any():
            found += f", by up to {percent(falls.max())} points"
        claim = "ARR's accuracy does not always rise with the size"
        yield claim, setting(dataset, "reduced"), found, (falls > 0).any()


def findings(runs: pd.DataFrame, confusion: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each claim and each data set that the tables can test it on."""
    tests = _training_accuracy, _gaussian_kernel, _best_alpha, _neural_network, _runtimes, _dips
    found = [finding for test in tests for finding in test(runs)]
    for (dataset, resolution), pairs in (
        () if confusion.empty else confusion.groupby(["dataset", "resolution"])
    ):
        of_errors = _clothes_errors if dataset == "fashion" else _digit_errors
        found += of_errors(pairs, setting(dataset, resolution))
    table = pd.DataFrame(found, columns=["The paper's claim", "Data", "Found", "Holds"])
    table["Holds"] = table["Holds"].map({True: "yes", False: "no"})
    return table.sort_values("The paper's claim", kind="stable")
