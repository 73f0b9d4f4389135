"""Tensors in a tree format, whose cores have a limited CP rank."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.runtime.checks import real_array
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.tensor.train import MOST_DENSE_ENTRIES, check_dense_size

MOST_CHILDREN = 4


def _runs(length: int, most: int) -> list[np.ndarray]:
    """Split an axis into the fewest runs of at most ``most`` places, of nearly equal length."""
    return np.array_split(np.arange(length), -(-length // most))


def grid_levels(grid: Sequence[int]) -> list[list[tuple[int, ...]]]:
    """Return the children of each node, level by level, for modes that lie on a grid.

    A node joins a 2 x 2 square along the two longest axes, or a run of four once a single axis is
    left. Nodes at an odd edge have fewer children, so nothing is padded. The modes are numbered in
    row-major order, and the nodes go on from there.
    """
    places = np.arange(math.prod(grid)).reshape(grid)
    count = places.size
    levels: list[list[tuple[int, ...]]] = []
    while places.size > 1 or not levels:
        longest = np.argsort(-np.array(places.shape), kind="stable")[:2]
        axes = [axis for axis in longest if places.shape[axis] > 1]
        most = 2 if len(axes) == 2 else MOST_CHILDREN
        runs = [_runs(side, most if axis in axes else 1) for axis, side in enumerate(places.shape)]
        groups = (places[np.ix_(*group)].ravel() for group in itertools.product(*runs))
        levels.append([tuple(group.tolist()) for group in groups])
        places = count + np.arange(len(levels[-1])).reshape([len(each) for each in runs])
        count += places.size
    return levels


class TensorTree:
    """A tensor with one mode for each leaf of a tree, and a last axis for the outputs.

    A leaf's vector is a local vector, whose first entry is 1. A node's vector is [1, h], where

        h = (v_1 A_1) * ... * (v_k A_k) - 1

    for the vectors v of its k children, and the products are taken entry by entry. So its core has
    the CP factors A, and the tensor is linear in each local vector. The outputs are the last node's
    h times ``scales``.

    Parameters
    ----------
    children : list of tuple of int
        The children of each node, of which there are one to four. The modes come first in the
        numbering, then the nodes. A node stands after its children.
    factors : list of list of array
        For each node and child, a matrix with a row for each entry of the child's vector, and as
        many columns as the node's rank.
    scales : array, optional
        A factor on each output.
    """

    def __init__(
        self,
        children: Iterable[Sequence[int]],
        factors: Iterable[Iterable[ArrayLike]],
        scales: ArrayLike = 1.0,
    ) -> None:
        self.children = [tuple(int(child) for child in group) for group in children]
        self.factors = [[np.asarray(factor) for factor in group] for group in factors]
        self.mode_count = sum(map(len, self.children)) - len(self.children) + 1
        self._check()
        self.scales = np.full(self.ranks[-1], real_array(scales, "scales"))

    def _check(self) -> None:
        named = sorted(itertools.chain(*self.children))
        counts = [len(group) for group in self.children]
        is_tree = named == list(range(len(named))) and counts == [*map(len, self.factors)]
        if not (counts and is_tree and 1 <= min(counts) <= max(counts) <= MOST_CHILDREN):
            raise ValueError(
                "Each mode, and each node but the last, must be the child of one node. A node has "
                "one to four children, and a factor for each."
            )
        for node, child, factor in self._edges():
            below = child - self.mode_count
            fits = factor.ndim == 2 and factor.size and factor.shape[1] == self._rank(node)
            if below >= node or not fits or (below >= 0 and len(factor) != 1 + self._rank(below)):
                raise ValueError(
                    f"Node {node} has a factor of shape {factor.shape} for its child {child}. The "
                    "child must come first, and the shape must be (1 + its rank, the node's rank)."
                )

    def _edges(self) -> Iterable[tuple[int, int, np.ndarray]]:
        for node, (children, factors) in enumerate(zip(self.children, self.factors, strict=True)):
            for child, factor in zip(children, factors, strict=True):
                yield node, child, factor

    def _rank(self, node: int) -> int:
        return self.factors[node][0].shape[-1]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The CP rank of each node. The last is the number of outputs."""
        return tuple(map(self._rank, range(len(self.factors))))

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode, and then the number of outputs."""
        sizes = {child: len(factor) for _, child, factor in self._edges()}
        return (*(sizes[mode] for mode in range(self.mode_count)), len(self.scales))

    @property
    def size(self) -> int:
        """The number of entries in all the factors."""
        return sum(factor.size for group in self.factors for factor in group)

    def __repr__(self) -> str:
        return (
            f"TensorTree({self.mode_count} modes, {len(self.children)} nodes, "
            f"{len(self.scales)} outputs, {self.size:,} numbers)"
        )

    def _leaves(self, local_vectors: Iterable[ArrayLike]) -> list[np.ndarray]:
        """Return the checked local vectors, with a row for each sample."""
        leaves = [np.atleast_2d(real_array(mode, "Local vectors")).T for mode in local_vectors]
        samples = len(leaves[0]) if leaves else 0
        if [leaf.shape for leaf in leaves] != [(samples, size) for size in self.shape[:-1]]:
            raise ValueError(
                f"A tree with modes of sizes {self.shape[:-1]} takes one array (n, samples) per "
                f"mode; got {[leaf.T.shape for leaf in leaves]}."
            )
        return leaves

    def _node_vector(self, node: int, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Return a node's vector, given those of all before it. They may be broadcast."""
        # The 1 is the product of the children's first entries, which keeps the map multilinear.
        one = math.prod(vectors[child][..., :1] for child in self.children[node])
        return np.concatenate([one, math.prod(self._terms(node, vectors)) - one], axis=-1)

    def _terms(self, node: int, vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(self.children[node], self.factors[node], strict=True)
        return [vectors[child] @ factor for child, factor in pairs]

    def _all_vectors(self, leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
        vectors = list(leaves)
        for node in range(len(self.children)):
            vectors.append(self._node_vector(node, vectors))
        return vectors

    def evaluate(self, local_vectors: Iterable[ArrayLike]) -> np.ndarray:
        """Return the inner products with each sample's features, as an array (samples, outputs).

        ``local_vectors`` has one array (n, samples) per mode, as ``basis.local_vectors(X)`` does.
        """
        return self._all_vectors(self._leaves(local_vectors))[-1][:, 1:] * self.scales

    def derivatives(self, local_vectors: Iterable[ArrayLike]) -> np.ndarray:
        """Return the outputs' derivatives by each mode's entries after its first.

        The array has the shape (samples, outputs, all those entries, mode after mode).
        """
        vectors = self._all_vectors(self._leaves(local_vectors))
        found = {len(vectors) - 1: np.diag(self.scales)}
        for node in reversed(range(len(self.children))):
            above = found.pop(self.mode_count + node)
            terms = self._terms(node, vectors)
            for k, child in enumerate(self.children[node]):
                others = math.prod(terms[:k] + terms[k + 1 :], start=np.ones_like(terms[k]))
                slopes = self.factors[node][k][1:].T
                # Scale the smaller of the two matrices of the product.
                if slopes.shape[1] < len(self.scales):
                    found[child] = above @ (others[:, :, None] * slopes)
                else:
                    scaled = above * others[:, None]
                    product = scaled.reshape(-1, len(slopes)) @ slopes
                    found[child] = product.reshape(*scaled.shape[:2], -1)
        return np.concatenate([found[mode] for mode in range(self.mode_count)], axis=2)

    def to_dense(self, max_entries: int = MOST_DENSE_ENTRIES) -> np.ndarray:
        """Return the full array. One with more than ``max_entries`` entries is refused."""
        check_dense_size(self.shape, max_entries, "Evaluate the tree on samples.")
        sizes = self.shape[:-1]
        needed = 32 * math.prod(sizes) * max(self.ranks)
        require_memory(needed, memory_budget(None), "Densifying", "Evaluate the tree on samples.")
        # Each mode's unit vectors lie along an axis of their own.
        leaves = [
            np.eye(size)[index]
            for size, index in zip(sizes, np.indices(sizes, sparse=True), strict=True)
        ]
        return self._all_vectors(leaves)[-1][..., 1:] * self.scales
