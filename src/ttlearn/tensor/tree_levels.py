"""A fitted tree as a formula for any library of arrays: one stack of products for each level."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttlearn.runtime.array_api import Array, like, matmul, namespace, reshaped, take
from ttlearn.tensor.tree import TensorTree


class StackedLevel(NamedTuple):
    """The edges below a level's nodes: all first children, then all second ones, and so on.

    ``sources`` has each child's place in the level below, or for a leaf those of its entries.
    """

    nodes: int
    sources: np.ndarray
    weights: Array  # (edges, entries, rank)
    biases: Array  # (edges, 1, rank)


def stacked_levels(tree: TensorTree, factors: Sequence[Array]) -> list[StackedLevel]:
    """Stack the ``factors``, which stand for the tree's own, node after node.

    A node's children must all lie in the level below, as those of ``grid_levels`` do.
    """
    xp = namespace(factors[0])
    edge_of = {child: k for k, child in enumerate(itertools.chain(*tree.children))}
    starts = np.cumsum([0, *np.subtract(tree.shape[:-1], 1)])
    below = range(tree.mode_count)
    levels: list[StackedLevel] = []
    while groups := [group for group in tree.children if group[0] in below]:
        slots = [child for slot in itertools.zip_longest(*groups) for child in slot]
        own = [factors[edge_of[child]] for child in below]
        rows, rank = max(factor.shape[0] for factor in own), own[0].shape[1]
        neutral = like(np.eye(rows, 1) * np.ones(rank), own[0])  # its term is 1
        padded = [
            factor if factor.shape[0] == rows else xp.concat([factor, neutral[factor.shape[0] :]])
            for factor in own
        ]
        stacked = xp.stack([neutral if k is None else padded[k - below[0]] for k in slots])
        sources = np.array([0 if child is None else child - below[0] for child in slots])
        if not levels:
            sources = np.minimum(starts[sources, None] + np.arange(rows - 1), starts[-1] - 1)
        # Times 1 copies the slices, in any array library.
        levels.append(StackedLevel(len(groups), sources, 1 * stacked[:, 1:], 1 * stacked[:, :1]))
        below = range(below.stop, below.stop + len(groups))
    return levels


def top_vectors(entries: Array, levels: Sequence[StackedLevel]) -> tuple[Array, Array]:
    """Return the h of the root and of the last node, for rows of the leaves' entries."""
    xp = namespace(entries)
    found: list[Array] = []  # each is (nodes, samples, rank)
    for nodes, sources, weights, biases in levels:
        edges, size, _ = weights.shape
        if found:
            vectors = take(found[-1], sources, 0)
        else:
            vectors = reshaped(take(entries, sources, 1), -1, edges, size)
            vectors = xp.permute_dims(vectors, (1, 0, 2))
        weights = like(weights, entries)
        terms = (vectors * weights if size == 1 else matmul(vectors, weights)) + like(
            biases, entries
        )
        first, *others = (terms[top : top + nodes, ...] for top in range(0, edges, nodes))
        found.append(math.prod(others, start=first) - 1)
    return found[-2][0, ...], found[-1][0, ...]
