"""Finding rows that share their errors, and so flatter a score that holds rows out one by one.

The rows are put in clusters: runs of neighbours, or the rows of one identifier. A small kernel
model then predicts each row twice, without that row and without its whole cluster.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttlearn.basis import LaplaceKernel
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import row_kinds
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.selection.column_weights import learn_weights, weighted_kernel
from ttlearn.solvers.selection.leave_one_out import Factor
from ttlearn.tables import ColumnReader, Standardise
from ttlearn.tables.cells import column_title
from ttlearn.tables.columns import are_whole, numbers_the_rows


class ClusterCheck(NamedTuple):
    """When rows count as sharing their errors, as chosen on the tables of results/tables.md."""

    least_rows: int = 100  # A smaller table is not checked.
    most_rows: int = 1200  # The check uses at most this many rows.
    learning_rows: int = 400  # The kernel's column weights are learned on this many rows.
    most_features: int = 200  # A wider table is checked on a random choice of its features.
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


@dataclass(frozen=True)
class Dependence:
    """The correlation of errors within clusters, and the error with a row or a cluster held out.

    The errors are shares of the targets' variance.
    """

    correlation: float
    is_significant: bool
    row_error: float
    cluster_error: float


@dataclass(frozen=True)
class Structure:
    """Each row's group, or None for an order in time; and a sentence that says so."""

    groups: np.ndarray | None
    note: str


class _Probe:
    """A small kernel model of a table's distinct rows."""

    def __init__(
        self, raw: np.ndarray, categorical: np.ndarray, y: np.ndarray, classes: bool, budget: float
    ) -> None:
        self.most_rows = int(max(CHECK.least_rows, min(CHECK.most_rows, math.sqrt(budget / 48))))
        self.raw = raw
        self.y = y
        self.classes = classes
        self.standardise = Standardise().fit(raw[some_rows(len(y), 5000)], categorical)
        self.columns = some_rows(max(1, len(self.standardise.sources_)), CHECK.most_features)
        codes = np.flatnonzero(np.isin(self.columns, self.standardise.categorical_)).tolist()
        X, Y = self.rows(some_rows(len(y), min(CHECK.learning_rows, self.most_rows)))
        outputs = max(1, Y.shape[1] - classes)
        weights, self.ridge = learn_weights(LaplaceKernel, X, Y, np.ones(len(Y)), codes, outputs)
        self.kernel = weighted_kernel(LaplaceKernel, weights, codes)

    def rows(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised features and targets of some rows."""
        y = self.y[chosen]
        Y = 1.0 * (y[:, None] == np.unique(y)) if self.classes else y.reshape(len(y), -1) * 1.0
        Y = Y - Y.mean(axis=0)
        Y = Y / (np.abs(Y).max(axis=None if self.classes else 0) + 1e-300)
        Y = Y / (np.sqrt(np.mean(Y**2, axis=None if self.classes else 0)) + 1e-300)
        return self.standardise.transform(self.raw[chosen], True, self.columns), Y


def _sample(clusters: np.ndarray, most: int) -> np.ndarray:
    """Return shuffled rows of whole clusters, but only some rows of each large one."""
    _, first, codes = np.unique(clusters, return_index=True, return_inverse=True)
    order = np.argsort(np.random.default_rng(0).permutation(len(first))[codes], kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    ranks = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    return order[ranks < CHECK.most_cluster_rows][:most]


def _measure(probe: _Probe, clusters: np.ndarray) -> Dependence:
    chosen = _sample(clusters, probe.most_rows)
    X, Y = probe.rows(chosen)
    G = probe.kernel.operand(X, np.float64).symmetric()
    # The inverse of G + ridge is root @ root.T, of which only the clusters' own blocks are needed.
    factor = Factor(G, probe.ridge)
    duals = factor.solve(Y)
    root = np.ascontiguousarray(factor.inverse_root())
    codes = np.unique(clusters[chosen], return_inverse=True)[1]
    errors = np.empty_like(duals)
    for code in range(codes.max() + 1):
        members = np.flatnonzero(codes == code)
        part = root[members]
        errors[members] = np.linalg.solve(part @ part.T, duals[members])
    variance = np.sum((Y - Y.mean(axis=0)) ** 2) or 1.0
    row_error = np.sum((duals / np.einsum("ij,ij->i", root, root)[:, None]) ** 2) / variance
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


def _is_sorted_by_target(y: np.ndarray, classes: bool) -> bool:
    steps = np.diff(y.reshape(len(y), -1), axis=0)
    if classes:
        return bool(np.count_nonzero(steps) < max(2 * (y.max() + 1), 0.01 * len(y)))
    against = np.minimum(np.sum(steps > 0, axis=0), np.sum(steps < 0, axis=0))
    return bool((against <= 0.01 * np.count_nonzero(steps, axis=0)).any())


def _identifiers(reader: ColumnReader, raw: np.ndarray) -> Iterator[int]:
    """Yield the columns of categories or whole numbers that could name groups of rows."""
    for k, (source, values) in enumerate(zip(reader.sources, raw.T, strict=True)):
        if reader.columns_[source].kind == "date" or not are_whole(values):
            continue
        counts = np.unique(values, return_counts=True)[1]
        has_clusters = CHECK.least_clusters <= len(counts) <= len(values) / CHECK.least_cluster_rows
        if has_clusters and counts.max() <= CHECK.most_cluster_share * len(values):
            yield k


def _groups(reader: ColumnReader, probe: _Probe, raw: np.ndarray) -> Structure | None:
    candidates = itertools.islice(_identifiers(reader, probe.raw), CHECK.most_identifiers)
    measured = [(k, _measure(probe, probe.raw[:, k])) for k in candidates]
    dependent = [
        (k, found)
        for k, found in measured
        if found.is_significant
        and found.cluster_error
        > max(CHECK.least_growth * found.row_error, found.row_error + CHECK.least_loss)
    ]
    if not dependent:
        return None
    k, found = max(dependent, key=lambda pair: pair[1].correlation)
    return Structure(
        raw[:, k],
        f"Rows with the same value in {column_title(reader.columns_[reader.sources[k]].name)} "
        f"share their errors (correlation {found.correlation:.2f}), so such groups are held out "
        "whole. If new rows will be of the same groups, give groups=False (dataset.groups=false).",
    )


@one_blas_thread()
def find_structure(
    reader: ColumnReader,
    raw: np.ndarray,
    y: np.ndarray,
    classes: bool,
    seeks_order: bool,
    seeks_groups: bool,
    budget: float = math.inf,
) -> Structure | None:
    """Return the groups or the order that a table's rows show. ``y`` has codes or targets."""
    if not (seeks_order or seeks_groups):
        return None
    firsts = np.unique(row_kinds(np.column_stack([raw, y])), return_index=True)[1]
    if len(firsts) < CHECK.least_rows or not np.ptp(y):
        return None
    distinct = raw[firsts]
    for k, source in enumerate(reader.sources):
        if numbers_the_rows(reader.columns_[source], distinct[:, k]):
            distinct[:, k] = 0
    probe = _Probe(distinct, reader.categorical, y[firsts], classes, budget)
    if seeks_groups and (groups := _groups(reader, probe, raw)):
        return groups
    # A repeat is listed at the place of the first, so many of them would hide the true neighbours.
    if not seeks_order or 2 * len(firsts) < len(y) or _is_sorted_by_target(probe.y, classes):
        return None
    found = _measure(probe, np.arange(len(firsts)) // CHECK.run_rows)
    if not found.is_significant:
        return None
    return Structure(
        None,
        f"Neighbouring rows share their errors (correlation {found.correlation:.2f}), so the rows "
        "are taken to be in order of time, and the latest are held out. If new rows will lie "
        "among these, give ordered=False (dataset.ordered=false).",
    )
