"""Finding rows that share their errors, and so flatter a score that holds rows out one by one.

The rows are put in clusters: runs of neighbours, or the rows of one identifier. A small kernel
model then predicts each row twice, without that row and without its whole cluster.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ttlearn.auto.preprocessor import Task
from ttlearn.auto.rows import Rows
from ttlearn.solvers.selection.leave_one_out import cholesky_factor
from ttlearn.tables import ColumnReader
from ttlearn.tables.cells import column_title

LEAST_ROWS = 100
MOST_ROWS = 1200
RUN_ROWS = 20
LEAST_CLUSTERS = 15
LEAST_CLUSTER_ROWS = 3  # on average, for a column to be an identifier
MOST_CLUSTER_ROWS = 40  # that are used of one cluster
MOST_CLUSTER_SHARE = 0.15  # of the rows: an identifier has no common value
MOST_IDENTIFIERS = 6  # that are tried
LEAST_CORRELATION = 0.2  # of the errors within a cluster
STANDARD_ERRORS = 5  # by which that correlation must be above zero
LEAST_GROWTH = 1.5  # of the squared error, when an identifier's rows are held out together
LEAST_LOSS = 0.1  # of the targets' variance, likewise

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
    return order[ranks < MOST_CLUSTER_ROWS][:most]


def _measure(probe: Probe, task: Task, clusters: np.ndarray) -> Dependence:
    chosen = _sample(clusters, min(MOST_ROWS, task.tuning_rows))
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
    is_significant = correlation > max(LEAST_CORRELATION, STANDARD_ERRORS * np.sqrt(2 / pairs))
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
        has_clusters = LEAST_CLUSTERS <= len(counts) <= len(values) / LEAST_CLUSTER_ROWS
        if has_clusters and counts.max() <= MOST_CLUSTER_SHARE * len(values):
            yield source, values


def shared_errors(reader: ColumnReader, probe: Probe, task: Task) -> Iterator[str]:
    """Yield warnings that name the option to use."""
    rows = task.rows
    if len(rows) < LEAST_ROWS:
        return
    # Repeats are listed at the place of the first, so only that one has its true neighbours.
    firsts = np.unique(rows.indices, return_index=True)[1]
    distinct = replace(task, rows=rows[firsts])
    if len(firsts) >= max(LEAST_ROWS, len(rows) / 2):
        runs = np.arange(len(firsts)) // RUN_ROWS
        is_sorted = _is_sorted_by_target(distinct.rows, task.is_classification)
        if not is_sorted and (found := _measure(probe, distinct, runs)).is_significant:
            yield (
                f"Neighbouring rows share their errors (correlation {found.correlation:.2f}), so "
                "the held-out score and the intervals may not hold for new rows. If the rows are "
                "in order of time, set ordered=True (dataset.ordered=true). If they come in "
                "groups, such as patients or sites, pass groups (dataset.groups)."
            )
    candidates = itertools.islice(_identifiers(reader, task), MOST_IDENTIFIERS)
    measured = [(source, _measure(probe, task, values)) for source, values in candidates]
    dependent = [
        (source, found)
        for source, found in measured
        if found.is_significant
        and found.cluster_error > max(LEAST_GROWTH * found.row_error, found.row_error + LEAST_LOSS)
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
