"""Finding rows that share their errors, and so flatter a score that holds rows out one by one.

The rows are put in clusters: runs of neighbours, or the rows of one identifier. A small kernel
model then predicts each row twice, without that row and without its whole cluster.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ttlearn.auto.preprocessor import Task
from ttlearn.auto.rows import Rows
from ttlearn.solvers.selection.leave_one_out import cholesky_factor
from ttlearn.tables import ColumnReader
from ttlearn.tables.cells import column_title


class ClusterCheck(NamedTuple):
    """When rows count as sharing their errors, as chosen on the tables of results/tables.md."""

    least_rows: int = 100  # A smaller table is not checked.
    most_rows: int = 1200  # The check uses at most this many rows.
    run_rows: int = 20  # This many neighbouring rows make a cluster.
    least_clusters: int = 15  # An identifier has at least this many values.
    least_cluster_rows: int = 3  # An identifier's values average at least this many rows.
    most_cluster_rows: int = 40  # At most this many rows of one cluster are used.
    most_cluster_share: float = 0.15  # None of its values has a larger share of the rows.
    most_identifiers: int = 6  # At most this many columns are tried as identifiers.
    least_correlation: float = 0.2  # Errors within a cluster must correlate this much.
    standard_errors: float = 5  # That correlation must be this many standard errors above zero.
    least_growth: float = 1.5  # Holding clusters out whole must multiply the error by this.
    least_loss: float = 0.1  # It must also add this share of the targets' variance to the error.


CHECK = ClusterCheck()

# Given the indices of some rows, returns their Gram matrix and a ridge for it.
Probe = Callable[[np.ndarray], tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Dependence:
    """The correlation of errors within clusters, and the error with a row or a cluster held out.

    The errors are shares of the targets' variance.
    """

    correlation: float
    is_significant: bool
    row_error: float
    cluster_error: float


def _sample(clusters: np.ndarray, most: int) -> np.ndarray:
    """Return shuffled rows of whole clusters, but only some rows of each large one."""
    _, first, codes = np.unique(clusters, return_index=True, return_inverse=True)
    order = np.argsort(np.random.default_rng(0).permutation(len(first))[codes], kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    ranks = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    return order[ranks < CHECK.most_cluster_rows][:most]


def _measure(probe: Probe, task: Task, clusters: np.ndarray) -> Dependence:
    chosen = _sample(clusters, min(CHECK.most_rows, task.tuning_rows))
    rows = task.rows[chosen]
    G, ridge = probe(rows.indices)
    inverse = lapack.dpotri(cholesky_factor(G, ridge / rows.weights), overwrite_c=1)[0]
    inverse += np.triu(inverse, 1).T
    duals = inverse @ rows.Y
    codes = np.unique(clusters[chosen], return_inverse=True)[1]
    errors = np.empty_like(duals)
    for code in range(codes.max() + 1):
        members = np.flatnonzero(codes == code)
        errors[members] = np.linalg.solve(inverse[np.ix_(members, members)], duals[members])
    variance = np.sum((rows.Y - rows.Y.mean(axis=0)) ** 2) or 1.0
    row_error = np.sum((duals / inverse.diagonal()[:, None]) ** 2) / variance
    cluster_error = np.sum(errors**2) / variance

    # Clipping keeps a few large errors from deciding the correlation.
    limit = 2 * np.sqrt(np.mean(errors**2))
    errors = np.clip(errors, -limit, limit)
    errors -= errors.mean(axis=0)
    sums = np.array([np.bincount(codes, column) for column in errors.T])
    sizes = np.bincount(codes)
    pairs = max(1, np.sum(sizes * (sizes - 1)))
    squares = np.sum(errors**2) or 1.0
    correlation = (np.sum(sums**2) - squares) / pairs / (squares / len(errors))
    is_significant = correlation > max(
        CHECK.least_correlation, CHECK.standard_errors * np.sqrt(2 / pairs)
    )
    return Dependence(correlation, is_significant, row_error, cluster_error)


def _is_sorted_by_target(rows: Rows, is_classification: bool) -> bool:
    Y = rows.Y[np.argsort(rows.indices, kind="stable")]
    if is_classification:
        changes = np.count_nonzero(np.diff(Y.argmax(axis=1)))
        return bool(changes < max(2 * Y.shape[1], 0.01 * len(Y)))
    steps = np.diff(Y, axis=0)
    against = np.minimum(np.sum(steps > 0, axis=0), np.sum(steps < 0, axis=0))
    return bool((against <= 0.01 * np.count_nonzero(steps, axis=0)).any())


def _identifiers(reader: ColumnReader, task: Task) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the columns of categories or whole numbers that could name groups of rows."""
    sources = reader.sources
    for k, source in enumerate(sources):
        values = task.raw[task.rows.indices, k]
        if reader.columns_[source].kind == "date" or (values % 1 != 0).any():
            continue
        counts = np.unique(values, return_counts=True)[1]
        has_clusters = CHECK.least_clusters <= len(counts) <= len(values) / CHECK.least_cluster_rows
        if has_clusters and counts.max() <= CHECK.most_cluster_share * len(values):
            yield source, values


def shared_errors(reader: ColumnReader, probe: Probe, task: Task) -> Iterator[str]:
    """Yield warnings that name the option to use."""
    rows = task.rows
    if len(rows) < CHECK.least_rows:
        return
    # Repeats are listed at the place of the first, so only that one has its true neighbours.
    firsts = np.unique(rows.indices, return_index=True)[1]
    distinct = replace(task, rows=rows[firsts])
    if len(firsts) >= max(CHECK.least_rows, len(rows) / 2):
        runs = np.arange(len(firsts)) // CHECK.run_rows
        is_sorted = _is_sorted_by_target(distinct.rows, task.is_classification)
        if not is_sorted and (found := _measure(probe, distinct, runs)).is_significant:
            yield (
                f"Neighbouring rows share their errors (correlation {found.correlation:.2f}), so "
                "the held-out score and the intervals may not hold for new rows. If the rows are "
                "in order of time, set ordered=True (dataset.ordered=true). If they come in "
                "groups, such as patients or sites, pass groups (dataset.groups)."
            )
    candidates = itertools.islice(_identifiers(reader, task), CHECK.most_identifiers)
    measured = [(source, _measure(probe, task, values)) for source, values in candidates]
    dependent = [
        (source, found)
        for source, found in measured
        if found.is_significant
        and found.cluster_error
        > max(CHECK.least_growth * found.row_error, found.row_error + CHECK.least_loss)
    ]
    if dependent:
        source, found = max(dependent, key=lambda pair: pair[1].correlation)
        name = reader.columns_[source].name
        yield (
            f"Rows with the same value in {column_title(name)} share their errors: for new values "
            f"the squared error is {found.cluster_error / found.row_error:.1f} times as large. If "
            "new rows will have new values there, the held-out score and the intervals do not "
            f"hold; pass that column as groups (dataset.groups={name})."
        )
