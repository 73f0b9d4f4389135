"""A tensor tree as the kernels hold it: one flat array of parameters, and their layout."""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from ttlearn.kernels.arrays import aligned_zeros, round_up
from ttlearn.kernels.descent.noise import NO_NOISE, Noise
from ttlearn.kernels.tree import batches
from ttlearn.kernels.tree.layout import LINE, SLAB, Layout
from ttlearn.tensor import TensorTree

DROPPED_LEVELS = 3  # from the root down; never the lowest
LEAST_THREAD_SAMPLES = 16


def _depth_first(tree: TensorTree, node: int, depth: int = 0) -> Iterator[tuple[int, int]]:
    """Yield each node and its depth right after its children, which are then still in cache."""
    for child in tree.children[node]:
        if child >= tree.mode_count:
            yield from _depth_first(tree, child - tree.mode_count, depth + 1)
    yield node, depth


class Packing:
    """The layout of the trees that have the nodes and the ranks of ``tree``.

    A node's children must be all leaves or all nodes, and the last node must have one child.
    """

    name = "Tree"

    def __init__(self, tree: TensorTree) -> None:
        self.tree = tree
        modes = tree.mode_count
        ranks = [round_up(rank, LINE) for rank in tree.ranks]
        sizes = [size - 1 for size in tree.shape[:-1]] + ranks
        sources = np.cumsum([0, *sizes[:modes]]).tolist()
        self.width = round_up(sources.pop(), LINE)
        sources += [0] * len(ranks)
        is_lowest = [children[0] < modes for children in tree.children]
        lowest_rank = max(rank for rank, is_low in zip(ranks, is_lowest, strict=True) if is_low)
        scratch = self.width
        column = scratch + 4 * lowest_rank
        pairs = zip(ranks, tree.children, strict=True)
        first_bias = sum(rank * sizes[child] for rank, children in pairs for child in children)
        weights = 0
        bias = first_bias
        nodes = []
        edges: list[tuple[int, ...]] = []
        self._edge_of: dict[int, int] = {}
        for node, depth in _depth_first(tree, len(ranks) - 1):
            children = tree.children[node]
            rank = ranks[node]
            sources[modes + node] = column
            terms = scratch if is_lowest[node] else column + rank
            drops = 1 <= depth <= DROPPED_LEVELS and not is_lowest[node]
            nodes.append((len(edges), len(children), rank // LINE, column, terms, drops))
            column += rank if is_lowest[node] else rank * (1 + len(children))
            for child in children:
                self._edge_of[child] = len(edges)
                edges.append((sources[child], sizes[child], weights, bias))
                weights += sizes[child] * rank
                bias += rank
        self.size = bias
        self.products = bias  # for one sample
        self.entries = tree.shape[0] - 1
        self.outputs = tree.ranks[-1]
        self.mask_size = max(ranks)
        transposed = column // LINE * SLAB
        self.work_size = transposed + LINE * self.mask_size + self.width
        self.layout = Layout(
            np.array(nodes, np.int64),
            np.array(edges, np.int64),
            first_bias,
            scratch,
            transposed,
            tree.ranks[-1],
        )

    def _views(
        self, parameters: np.ndarray, child: int, rank: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an edge's b as (line, 16), and its W as (row, line, 16)."""
        _, size, weights, bias = self.layout.edges[self._edge_of[child]].tolist()
        lines = -(-rank // LINE)
        matrix = parameters[weights : weights + lines * size * LINE].reshape(lines, size, LINE)
        return parameters[bias : bias + lines * LINE], matrix.transpose(1, 0, 2)

    def pack(self, tree: TensorTree) -> np.ndarray:
        parameters = aligned_zeros((self.size,), np.float32)
        parameters[self.layout.first_bias :] = 1
        for children, factors in zip(tree.children, tree.factors, strict=True):
            for child, factor in zip(children, factors, strict=True):
                rows, rank = factor.shape
                bias, matrix = self._views(parameters, child, rank)
                bias[:rank] = factor[0]
                padded = np.zeros((len(matrix), len(bias)), np.float32)
                padded[: rows - 1, :rank] = factor[1:]
                matrix[:] = padded.reshape(matrix.shape)
        return parameters

    def unpack(self, parameters: np.ndarray) -> TensorTree:
        def read(child: int, rows: int, rank: int) -> np.ndarray:
            bias, matrix = self._views(parameters, child, rank)
            return np.vstack([bias, matrix.reshape(len(matrix), len(bias))])[:rows, :rank].copy()

        factors = [
            [read(child, *factor.shape) for child, factor in zip(children, group, strict=True)]
            for children, group in zip(self.tree.children, self.tree.factors, strict=True)
        ]
        return TensorTree(self.tree.children, factors, self.tree.scales)

    def works(self, samples: int) -> np.ndarray:
        """Return a work array for each thread that so many samples at a time can keep busy."""
        threads = max(1, min(numba.get_num_threads(), samples // LEAST_THREAD_SAMPLES))
        return aligned_zeros((threads, self.work_size), np.float32)

    def descend(self, *arguments: Any) -> None:
        batches.descend(self.layout, *arguments)

    def evaluate(
        self,
        parameters: np.ndarray,
        table: np.ndarray,
        rows: np.ndarray,
        works: np.ndarray,
        noise: Noise = NO_NOISE,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs of ``table[rows]`` before ``scales``, and the sizes of their roots."""
        outputs = np.empty((len(rows), self.layout.outputs))
        root_sizes = np.empty(len(rows))
        batches.evaluate(self.layout, parameters, table, rows, noise, works, outputs, root_sizes)
        return outputs, root_sizes
