"""The speed and memory targets, and how the measurements stand against them."""

import math

import pandas as pd

from ttlearn.lab.benchmark.images import LARGE, PRODUCT_SIZE

MICRO_SOLVES = 19_550  # 10 classes x 5 sweeps x 391 cores


def product_rate(table: pd.DataFrame) -> float:
    """R: the machine's best float64 flops per second in a matrix product."""
    return 2 * PRODUCT_SIZE**3 / table[table.work == "Matrix product"].seconds.min()


def check_targets(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each target that was measured."""

    def value(work: str, by: str, column: str = "seconds") -> float:
        rows = table[(table.work == work) & (table.by == by)]
        if work.startswith("Fit"):
            rows = rows[rows.samples == LARGE]
        return rows[column].min() if column in rows else math.nan

    def ratio(work: str, slow: str, fast: str) -> float:
        return value(work, slow) / value(work, fast)

    def fit(by: str, column: str = "seconds") -> float:
        return value("Fit, MNIST", by, column)

    rate = product_rate(table)
    cholesky, syrks = LARGE**3 / 3 / rate, MICRO_SOLVES * LARGE * 200**2 / rate
    at_least: dict[str, tuple[float, float]] = {}
    for name, against_rbf in (("MNIST", 1.5), ("Fashion", 1.0)):
        work, small = f"Gram, {name}", f"Small Gram, {name}"
        # With two cores these are the same call, so the slower timing is noise.
        cross = min(value(work, "gram(X, Y)"), value(work, "2 threads"))
        at_least |= {
            f"{work}: times scikit_tt": (ratio(small, "scikit_tt", "ttlearn"), 80),
            f"{work}: times rbf_kernel": (value(work, "rbf_kernel") / cross, against_rbf),
            f"{work}: gram(X) against gram(X, Y)": (cross / value(work, "gram(X)"), 1.7),
            f"{work}: two threads against one": (ratio(work, "1 thread", "2 threads"), 1.8),
        }
    at_least |= {
        "Default MANDy fit: times a perfect Cholesky": (cholesky / fit("MANDy"), 6),
        "Its predictions that are the exact solver's, %": (
            100 * fit("MANDy", "same_as_exact"),
            99.7,
        ),
        "ARR: times scikit_tt": (ratio("ARR, 2 classes, 1 sweep", "scikit_tt", "ttlearn"), 30),
    }
    loss = fit("MANDy", "test_accuracy") - fit("MANDy, 3 GB", "test_accuracy")
    at_most = {
        "ARR fit: share of perfect SYRKs' time": (fit("ARR") / syrks, 0.6),
        "Exact MANDy fit: over a perfect Cholesky": (fit("MANDy, exact") / cholesky, 1.4),
        "Exact MANDy fit: peak GB": (fit("MANDy, exact", "peak_memory_mb") / 1000, 17),
        "memory_limit=3GB: peak GB": (fit("MANDy, 3 GB", "peak_memory_mb") / 1000, 3.5),
        "memory_limit=3GB: points from the default's accuracy": (100 * abs(loss), 0.1),
        "Second run on digits: seconds compiling": (value("Compiling, digits", "second run"), 0),
    }
    rows = [
        (name, f"{found:.2f}", f"{words} {bound}", "yes" if sign * (found - bound) >= 0 else "no")
        for words, sign, targets in (("at least", 1, at_least), ("at most", -1, at_most))
        for name, (found, bound) in targets.items()
        if not math.isnan(found)
    ]
    return pd.DataFrame(rows, columns=["Measure", "Found", "Target", "Met"])
