"""Shapley values of one estimator, for players that each own some of its features."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ttlearn.basis import Basis, Centred, Kernel, Trigonometric
from ttlearn.estimators.tree_fitting import TreeModel
from ttlearn.kernels import shapley
from ttlearn.runtime.progress import progress_bar, show_progress
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.steps.model import StepProducts

BLOCK_VALUES = 2_000_000
SAMPLES_AT_ONCE = 64
MOST_ENUMERATED = 12  # players


@functools.lru_cache(4)
def _rules(players: int) -> np.ndarray:
    """Return the Gauss-Legendre nodes and weights on [0, 1] that so many players may need."""
    most = (players + 1) // 2
    rules = np.zeros((most + 1, 2, most))
    for count in range(1, most + 1):
        nodes, weights = special.roots_legendre(count)
        rules[count, :, :count] = (nodes + 1) / 2, weights / 2
    return rules


def _reads_one_feature_per_mode(basis: Basis, X: np.ndarray) -> bool:
    """Tell whether, on these rows, mode k depends on feature k alone."""
    modes = list(basis.local_vectors(X))
    if len(modes) != X.shape[1]:
        return False
    for k, expected in enumerate(modes):
        mixed = np.roll(X, 1, axis=0)
        mixed[:, k] = X[:, k]
        if not np.allclose(list(basis.local_vectors(mixed))[k], expected, 1e-12, 0):
            return False
    return True


def keeps_samples(model: Any) -> bool:
    """Tell whether the model is a sum over training samples, and not a train or a tree."""
    return not isinstance(model, TreeModel) and model.trains_ is None


def _mode_features(kernel: Kernel | None, X: np.ndarray) -> list[int] | None:
    """Return the feature that each mode reads, or None if some mode reads several."""
    width = X.shape[1]
    if kernel is None:  # a tree's leaves are the features themselves
        return list(range(width))
    if kernel.is_users_own:
        is_simple = isinstance(kernel, Basis) and _reads_one_feature_per_mode(kernel, X)
        return list(range(width)) if is_simple else None
    if not isinstance(kernel, Basis) or isinstance(kernel, Trigonometric | Centred):
        return list(range(width))
    if not hasattr(kernel, "lay_out"):
        return None
    read = [set(mode.coordinates) for mode in kernel.lay_out(width)]
    return [own.pop() for own in read] if all(len(own) == 1 for own in read) else None


def _as_seen(kernel: Kernel, X: np.ndarray) -> np.ndarray:
    """Return the features that the modes read. A centred basis first moves wild rows inward."""
    return kernel.coordinates(X) if isinstance(kernel, Centred) and not kernel.is_users_own else X


def _differs(X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Mark the players in which two rows differ, in an array (samples, background, players)."""
    out = np.zeros((len(X), len(background), count), bool)
    for feature, owner in enumerate(owners):
        out[:, :, owner] |= X[:, feature, None] != background[:, feature]
    return out


def _mode_kernels(kernel: Any, X: np.ndarray, support: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each mode's factor of k(X, support)."""
    if isinstance(kernel, Basis):
        pairs = zip(kernel.local_vectors(X), kernel.local_vectors(support), strict=True)
        yield from (own.T @ other for own, other in pairs)
        return
    rows, caps = kernel.scaled(X)
    columns, _ = kernel.scaled(support)
    for own, other, cap in zip(rows.T, columns.T, caps, strict=True):
        distances = np.abs(own[:, None] - other)
        yield np.exp(-np.minimum(distances**2 if kernel.squared else distances, cap))


def _of_kernel(model: Any, X: np.ndarray, background: np.ndarray, modes: tuple) -> np.ndarray:
    """Return a kernel model's values.

    ``modes`` has each mode's player and feature, and the count.
    """
    owners, features, count = modes
    seen, beside = (_as_seen(model.basis_, rows) for rows in (X, background))
    differs = _differs(seen[:, features], beside[:, features], owners, count)
    rows = np.vstack([X, background])
    strip = shapley.STRIP
    outputs = model.dual_coef_.shape[1]
    step = max(1, BLOCK_VALUES // (len(rows) * count * strip)) * strip
    values = np.zeros((len(X), count, outputs))
    for left in range(0, len(model.support_), step):
        support = model.support_[left : left + step]
        duals = model.dual_coef_[left : left + step]
        spare = ((0, -len(support) % strip), (0, 0))
        support = np.pad(support, spare, "edge")
        duals = np.pad(duals, spare)
        factors = np.ones((len(support) // strip, len(rows), count, strip))
        for owner, factor in zip(owners, _mode_kernels(model.basis_, rows, support), strict=True):
            factors[:, :, owner] *= factor.reshape(len(rows), -1, strip).transpose(1, 0, 2)
        U, V = (np.ascontiguousarray(part) for part in np.split(factors, [len(X)], axis=1))
        found = shapley.product_values(U, V, differs, _rules(count))
        values += np.tensordot(found, duals.reshape(-1, strip, outputs), ((0, 3), (0, 1)))
    return values / len(background)


def _of_trains(model: Any, X: np.ndarray, background: np.ndarray, modes: tuple) -> np.ndarray:
    """Return the values of a model that consists of tensor trains."""
    owners, features, count = modes
    U, V = (np.vstack([*model.basis_.local_vectors(rows)]).T.copy() for rows in (X, background))
    seen, beside = (_as_seen(model.basis_, rows) for rows in (X, background))
    differs = np.ascontiguousarray(seen[:, None, features] != beside[:, features])
    values = np.zeros((len(X), count, len(model.trains_)))
    for k, train in enumerate(model.trains_):
        entries = np.concatenate([core.ravel() for core in train.cores])
        shapes = np.array([core.shape for core in train.cores])
        found = shapley.train_values(entries, shapes, U, V, differs, _rules(len(owners)))
        values[:, owners, k] = found.mean(axis=1)
    return values


def _of_tree(model: Any, X: np.ndarray, background: np.ndarray, modes: tuple) -> np.ndarray:
    """Return a tree's values: its derivatives, integrated along the way from each background row.

    ``kernels/shapley.py`` says why that is exact.
    """
    owners, _, count = modes
    basis = model.basis_
    players = owners[np.repeat(basis.sources_, basis.entries_each)]
    U, V = (
        np.vstack([mode[1:] for mode in basis.local_vectors(rows)]).T for rows in (X, background)
    )
    ends = np.cumsum(np.array(model.tree_.shape[:-1]) - 1)[:-1]
    outputs = model.tree_.shape[-1]
    step = max(1, BLOCK_VALUES // (outputs * len(players)))
    values = np.zeros((len(X), count, outputs))
    for u, of_sample in zip(U, values, strict=True):
        changes = u - V
        sizes = [(len(set(players[change != 0])) + 1) // 2 for change in changes]
        nodes, weights = np.hstack([_rules(count)[size, :, :size] for size in sizes])
        rows = np.repeat(np.arange(len(V)), sizes)
        for span in (slice(top, top + step) for top in range(0, len(rows), step)):
            change = changes[rows[span]]
            entries = (V[rows[span]] + nodes[span, None] * change).T
            ones = np.ones((1, len(change)))
            slopes = model.tree_.derivatives(np.vstack([ones, e]) for e in np.split(entries, ends))
            found = np.einsum("poe,pe->eo", slopes, weights[span, None] * change)
            np.add.at(of_sample, players, found)
    return values / len(background)


def _by_subsets(model: Any, X: np.ndarray, background: np.ndarray, modes: tuple) -> np.ndarray:
    """Return the values by their definition, for a basis whose modes share features."""
    owners, _, count = modes
    inside = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    others = inside.sum(axis=1, keepdims=True) - inside
    shares = np.where(inside, 1, -1) / (count * special.comb(count - 1, others))
    values = []
    for x in X:
        worth = sum(model._evaluate(np.where(inside[:, owners], x, row)) for row in background)
        values.append(shares.T @ worth / len(background))
    return np.array(values)


def shapley_values(
    model: Any, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
) -> np.ndarray:
    """Return the values, in an array of shape (samples, ``count`` players, outputs).

    ``owners`` gives the player of each feature.
    """
    if isinstance(model, StepProducts):
        blocks = (X[top : top + SAMPLES_AT_ONCE] for top in range(0, len(X), SAMPLES_AT_ONCE))
        return np.concatenate(
            [model.shapley_values(own, background, owners, count) for own in blocks]
        )
    is_tree = isinstance(model, TreeModel)
    basis = model.basis_.basis if is_tree else model.basis_
    features = _mode_features(basis, np.vstack([X[:SAMPLES_AT_ONCE], background]))
    is_kernel = keeps_samples(model)
    if features is not None and (is_kernel or len(set(owners[features])) == len(features)):
        method = _of_kernel if is_kernel else _of_tree if is_tree else _of_trains
        modes = (owners[features], features, count)
    elif count <= MOST_ENUMERATED:
        method = _by_subsets
        modes = (owners, [], count)
    else:
        raise ValueError(
            f"The modes of {type(basis).__name__} share features, so exact values take all "
            f"2^{count} subsets, and {MOST_ENUMERATED} features are the most. Use a basis with one "
            "mode per feature, such as Trigonometric or Polynomial."
        )
    # Small blocks of costly samples, so that progress shows and Ctrl-C is heard.
    step = max(1, min(SAMPLES_AT_ONCE, math.ceil((200 if is_tree else 2000) / count)))
    parts = []
    with one_blas_thread(), progress_bar("Explaining", len(X)) as bar:
        for top in range(0, len(X), step):
            with show_progress(False):
                parts.append(method(model, X[top : top + step], background, modes))
            bar.update(len(parts[-1]))
    return np.concatenate(parts)
