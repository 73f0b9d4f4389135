"""A tensor tree with probabilities for entries, which is a probabilistic circuit."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttlearn.basis.standardised import split_shape
from ttlearn.kernels.circuit import NO_CHILD
from ttlearn.solvers.circuit.quantiser import Quantiser
from ttlearn.tensor.tree import MOST_CHILDREN, grid_levels

BLOCK_VALUES = 200_000  # that are encoded at a time


class Layout(NamedTuple):
    """Who is whose child. Nodes are numbered from 0 in each level, and the last is the class."""

    channels: np.ndarray  # the features of each channel, as (channels, places)
    members: np.ndarray  # the features of each lowest node
    children: list[np.ndarray]  # of each node of each higher level
    parents: list[np.ndarray]  # of each node of the level below that


def _padded(groups: list[np.ndarray]) -> np.ndarray:
    width = -(-max(map(len, groups)) // MOST_CHILDREN) * MOST_CHILDREN
    return np.array([[*group, *[NO_CHILD] * (width - len(group))] for group in groups], np.int64)


def owners(children: np.ndarray) -> np.ndarray:
    """Return each child's node."""
    nodes, slots = np.nonzero(children != NO_CHILD)
    return nodes[np.argsort(children[nodes, slots])]


@functools.lru_cache(8)
def layout_of(shape: tuple[int, ...], is_table: bool) -> Layout:
    """Lay out the tree of ``grid_levels``. In a table, each column is a channel of its own."""
    grid, channel_axis = split_shape(shape)
    features = np.arange(math.prod(shape)).reshape(shape)
    features = np.moveaxis(features, 0, -1) if channel_axis == 0 else features
    features = features.reshape(math.prod(grid), -1)
    lowest, *higher = grid_levels(grid)
    children = [
        _padded([np.array(group) - min(map(min, each)) for group in each]) for each in higher
    ]
    children.append(_padded([np.zeros(1, int)]))
    members = _padded([features[list(group)].ravel() for group in lowest])
    return Layout(features if is_table else features.T, members, children, [*map(owners, children)])


@dataclass(frozen=True, eq=False)
class Circuit:
    """The joint distribution of a sample and its class. Each node has a hidden state.

    Attributes
    ----------
    quantisers : for each channel, its bins and the distribution inside them
    leaves : (features, bins + 1, states): a bin's probability in each state of the lowest node
        above it. The last row is of ones, for a missing value
    weights : for each higher level, (edges, parent's states, child's states): the probability of
        the child's state. The last has the root's states for each class
    prior : each class's probability
    """

    shape: tuple[int, ...]
    is_table: bool
    quantisers: list[Quantiser]
    leaves: np.ndarray
    weights: list[np.ndarray]
    prior: np.ndarray

    def __post_init__(self) -> None:
        """Check all shapes, since the kernels trust them."""
        is_sound = self.leaves.ndim == 3 and len(self.leaves) == math.prod(self.shape) > 0
        if is_sound:
            ranks = [self.leaves.shape[2], *(each.shape[1] for each in self.weights[:-1])]
            sizes = zip(self.layout.parents, [*ranks[1:], len(self.prior)], ranks, strict=True)
            is_sound = (
                [each.shape for each in self.weights] == [(len(p), *rest) for p, *rest in sizes]
                and all(each.dtype == np.float32 for each in (self.leaves, *self.weights))
                and len(self.quantisers) == len(self.layout.channels)
                and max(int(each.bins[-1]) for each in self.quantisers) + 1 == self.bins < 256
            )
        if not is_sound:
            raise ValueError("The circuit's arrays do not fit its shape.")

    @property
    def layout(self) -> Layout:
        return layout_of(tuple(self.shape), self.is_table)

    @property
    def bins(self) -> int:
        return self.leaves.shape[1] - 1

    @property
    def ranks(self) -> list[int]:
        return [each.shape[2] for each in self.weights]

    @property
    def size(self) -> int:
        return self.leaves[:, :-1].size + sum(each.size for each in self.weights) + self.prior.size

    def encode(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' bins, and each row's log-likelihood given those."""
        return encoded(X, self.layout, self.quantisers)


def encoded(
    X: np.ndarray, layout: Layout, quantisers: list[Quantiser]
) -> tuple[np.ndarray, np.ndarray]:
    missing = max(int(each.bins[-1]) for each in quantisers) + 1
    codes, logs = np.empty(X.shape, np.uint8), np.zeros(len(X))
    step = max(1, BLOCK_VALUES // layout.channels.shape[1])
    for features, quantiser in zip(layout.channels, quantisers, strict=True):
        columns = slice(None) if len(quantisers) == 1 else features
        for rows in (slice(top, top + step) for top in range(0, len(X), step)):
            codes[rows, columns], inside = quantiser.encode(X[rows, columns], missing)
            logs[rows] += inside.sum(axis=1)
    return codes, logs


def by_feature(layout: Layout, values: list[np.ndarray]) -> np.ndarray:
    """Return a row for each feature of its channel's values for each bin, and then of zeros."""
    table = np.zeros((layout.channels.size, max(map(len, values))))
    for features, of_channel in zip(layout.channels, values, strict=True):
        table[features, : len(of_channel)] = of_channel
    return table
