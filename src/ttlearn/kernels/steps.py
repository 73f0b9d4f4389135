"""Sums of tensor products of step functions, also known as oblivious decision trees.

A tree has one step per level: a feature and a threshold. Its features are the tensor product of
the local vectors [x <= threshold, x > threshold], so exactly one of them is 1. That one is the
row's leaf, and bit k of its number is the outcome of step k.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange

from ttlearn.kernels.jit import parallel, serial

BLOCK = 512  # rows that meet all the trees while they are in the cache


class Binned(NamedTuple):
    """Features as the numbers of their bins. The training rows come first.

    For each feature f, ``rows[starts[f]:starts[f + 1]]`` lists the training rows outside its
    commonest bin, and ``listed`` has their bins. A sparse feature then costs next to nothing.
    """

    bins: np.ndarray  # (features, all rows)
    counts: np.ndarray  # of each feature's bins
    commonest: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    listed: np.ndarray


@serial
def _best_step(
    data: Binned, f: int, pairs: np.ndarray, leaves: np.ndarray, totals: np.ndarray, ridge: float
) -> tuple[float, int]:
    """Return the best score of a step on feature f, and the last bin below that step.

    ``pairs`` has each row's gradient and curvature as one complex number, so that one addition
    serves both. ``totals`` has their sums in each leaf so far.
    """
    width = len(totals)
    sums = np.zeros(data.counts[f] * width, np.complex64)
    rows = data.rows[data.starts[f] : data.starts[f + 1]]
    listed = data.listed[data.starts[f] : data.starts[f + 1]]
    for k in range(len(rows)):
        row = rows[k]
        sums[np.uint32(listed[k]) * np.uint32(width) + np.uint32(leaves[row])] += pairs[row]
    histogram = sums.view(np.float32).reshape(-1, 2 * width)
    whole = totals.view(np.float32)
    rest = whole.copy()
    for b in range(len(histogram)):
        for j in range(2 * width):
            rest[j] -= histogram[b, j]
    histogram[data.commonest[f]] = rest
    below = np.zeros(2 * width, np.float32)
    shift = np.float32(ridge)
    best_score = np.float32(-1)
    best_bin = 0
    for b in range(len(histogram) - 1):
        for j in range(2 * width):
            below[j] += histogram[b, j]
        score = np.float32(0)
        for leaf in range(width):
            low = below[2 * leaf]
            high = whole[2 * leaf] - low
            score += low * low / (abs(below[2 * leaf + 1]) + shift)
            score += high * high / (abs(whole[2 * leaf + 1] - below[2 * leaf + 1]) + shift)
        if score > best_score:
            best_score = score
            best_bin = b
    return float(best_score), best_bin


@parallel
def grow_tree(
    data: Binned, pairs: np.ndarray, candidates: np.ndarray, ridge: float, leaves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose each level's step from its row of ``candidates``, and fill in every row's leaf.

    A step is scored by the fall of the loss under a Newton step in each leaf. Returns the steps'
    features and bins, and the score after each.
    """
    depth, tried = candidates.shape
    features = np.empty(depth, np.int64)
    last_bins = np.empty(depth, np.int64)
    level_scores = np.empty(depth)
    scores = np.empty(tried)
    best_bins = np.empty(tried, np.int64)
    for row in range(len(leaves)):
        leaves[row] = 0
    for level in range(depth):
        totals = _leaf_totals(pairs, leaves, 1 << level)
        for k in prange(tried):
            scores[k], best_bins[k] = _best_step(
                data, candidates[level, k], pairs, leaves, totals, ridge
            )
        best = 0
        for k in range(tried):
            if scores[k] > scores[best]:
                best = k
        features[level] = candidates[level, best]
        last_bins[level] = best_bins[best]
        level_scores[level] = scores[best]
        _split_leaves(data.bins[features[level]], last_bins[level], level, leaves)
    return features, last_bins, level_scores


@serial
def _leaf_totals(pairs: np.ndarray, leaves: np.ndarray, count: int) -> np.ndarray:
    # Four partial sums, so that an addition need not wait for the one before it.
    sums = np.zeros((4, count), np.complex128)
    for row in range(len(pairs)):
        sums[row & 3, leaves[row]] += pairs[row]
    return sums.sum(axis=0).astype(np.complex64)


@serial
def _split_leaves(bins: np.ndarray, last_bin: int, level: int, leaves: np.ndarray) -> None:
    bit = np.uint8(1 << level)
    limit = np.uint8(last_bin)
    for row in range(len(leaves)):
        leaves[row] |= bit if bins[row] > limit else np.uint8(0)


@parallel
def softmax_derivatives(
    powers: np.ndarray,
    totals: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    curvatures: np.ndarray,
) -> None:
    """Turn the exponentials of the scores into the log loss's gradients, and write its curvatures.

    The arrays have a row for each class, and ``totals`` holds the sums of the exponentials.
    """
    one = np.float32(1)
    for output in prange(len(powers)):
        gradients = powers[output]
        for row in range(len(totals)):
            probability = gradients[row] / totals[row]
            gradients[row] = weights[row] * (probability - targets[output, row])
            curvatures[output, row] = weights[row] * probability * (one - probability)


@parallel
def newton_values(
    gradients: np.ndarray, curvatures: np.ndarray, leaves: np.ndarray, count: int, ridge: float
) -> np.ndarray:
    """Return the Newton step of each leaf and output. The arrays have a row per output."""
    values = np.empty((len(gradients), count))
    for output in prange(len(gradients)):
        totals = np.zeros((count, 2))
        for row in range(gradients.shape[1]):
            totals[leaves[row], 0] += gradients[output, row]
            totals[leaves[row], 1] += curvatures[output, row]
        for leaf in range(count):
            values[output, leaf] = -totals[leaf, 0] / (totals[leaf, 1] + ridge)
    return values


@parallel
def add_leaf_values(values: np.ndarray, leaves: np.ndarray, scores: np.ndarray) -> None:
    for output in prange(len(values)):
        for row in range(len(leaves)):
            scores[output, row] += values[output, leaves[row]]


@serial
def _fill_leaves(
    columns: np.ndarray, features: np.ndarray, thresholds: np.ndarray, leaves: np.ndarray
) -> None:
    leaves[:] = 0
    for level in range(len(features)):
        column = columns[features[level]]
        threshold = thresholds[level]
        bit = np.uint32(1 << level)
        for row in range(len(leaves)):
            leaves[row] |= bit if column[row] > threshold else np.uint32(0)


@parallel
def sum_trees(
    X: np.ndarray, features: np.ndarray, thresholds: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the sum of all trees, as an array of shape (rows, outputs).

    X has the shape (features, rows), and ``values`` (trees, leaves, outputs).
    """
    outputs = values.shape[2]
    out = np.zeros((X.shape[1], outputs))
    for block in prange(-(-X.shape[1] // BLOCK)):
        columns = np.ascontiguousarray(X[:, block * BLOCK : (block + 1) * BLOCK])
        sums = out[block * BLOCK : (block + 1) * BLOCK]
        leaves = np.empty(len(sums), np.uint32)
        for tree in range(len(features)):
            _fill_leaves(columns, features[tree], thresholds[tree], leaves)
            table = values[tree]
            if outputs == 1:
                for row in range(len(sums)):
                    sums[row, 0] += table[leaves[row], 0]
            else:
                for row in range(len(sums)):
                    for output in range(outputs):
                        sums[row, output] += table[leaves[row], output]
    return out


@parallel
def tree_shapley_values(
    samples: np.ndarray, other: np.ndarray, players: np.ndarray, values: np.ndarray, count: int
) -> np.ndarray:
    """Return the Shapley values (samples, players, outputs), summed over the background rows.

    ``samples`` and ``other`` hold the samples' and the background rows' leaves in each tree,
    and ``players`` the player of each step. Only the few players at whose steps two rows part
    have any value in a tree, so all their subsets can be enumerated.
    """
    trees, depth = players.shape
    # The weight of a subset of s among m players, for a player outside it.
    weights = np.zeros((depth + 1, depth + 1))
    for m in range(1, depth + 1):
        for s in range(m):
            weights[m, s] = math.gamma(s + 1) * math.gamma(m - s) / math.gamma(m + 1)
    out = np.zeros((len(samples), count, values.shape[2]))
    for i in prange(len(samples)):
        parting = np.empty(depth, np.int64)
        masks = np.empty(depth, np.int64)
        for tree in range(trees):
            for start in other[:, tree]:
                m = 0
                for level in range(depth):
                    if (samples[i, tree] ^ start) >> level & 1:
                        k = 0
                        while k < m and parting[k] != players[tree, level]:
                            k += 1
                        if k == m:
                            parting[k] = players[tree, level]
                            masks[k] = 0
                            m += 1
                        masks[k] |= 1 << level
                for subset in range(1 << m):
                    leaf = start
                    size = 0
                    for k in range(m):
                        if subset >> k & 1:
                            leaf ^= masks[k]
                            size += 1
                    for k in range(m):
                        weight = weights[m, size - 1] if subset >> k & 1 else -weights[m, size]
                        for output in range(values.shape[2]):
                            out[i, parting[k], output] += weight * values[tree, leaf, output]
    return out
