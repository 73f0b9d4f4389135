"""A tensor that is one tree for all outputs."""

import functools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ttlearn.basis import Standardised
from ttlearn.fitted import shapley
from ttlearn.fitted.base import Arrays, FittedTensor, require
from ttlearn.runtime.array_api import Array, in_precision_of, like, prefers_formula
from ttlearn.runtime.checks import PoorFitWarning, warn
from ttlearn.solvers.descent.packing import Packing
from ttlearn.solvers.descent.samples import SLICE_VALUES, entry_table
from ttlearn.tensor import TensorTree, entanglement
from ttlearn.tensor.tree_levels import StackedLevel, stacked_levels, top_vectors

WARNED_EXCESS = 3  # over ``root_limit``
SHAPLEY_COST = 10  # of a player, beside one of a train


@dataclass(frozen=True, eq=False)
class Tree(FittedTensor):
    """f(x) = <tree, Psi(x)>. Training damped the samples whose root was beyond ``root_limit``."""

    basis: Standardised
    tree: TensorTree
    root_limit: float

    @property
    def size(self) -> int:
        return self.tree.size

    def check(self, features: int, outputs: int | None) -> None:
        *sizes, columns = self.tree.shape
        leaves = [len(mode) for mode in self.basis.local_vectors(np.ones((1, features)))]
        require(leaves == sizes and outputs in (None, columns), "the tree and its basis")

    @functools.cached_property
    def _prepared(self) -> tuple[Packing, np.ndarray]:
        packing = Packing(self.tree)
        return packing, packing.pack(self.tree)

    def _outputs_and_roots(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs, and the size of each sample's root vector."""
        packing, parameters = self._prepared
        works = packing.works(len(X))
        step = max(1, SLICE_VALUES // packing.width)
        outputs = np.empty((len(X), len(self.tree.scales)))
        root_sizes = np.empty(len(X))
        for top in range(0, len(X), step):
            span = slice(top, top + step)
            table = entry_table(self.basis, X[span])
            rows = np.arange(len(table))
            outputs[span], root_sizes[span] = packing.evaluate(parameters, table, rows, works)
        return outputs * self.tree.scales, root_sizes

    def outputs(self, X: np.ndarray) -> np.ndarray:
        return self._outputs_and_roots(X)[0]

    def answer(self, X: np.ndarray, device: Any = None) -> np.ndarray:
        if prefers_formula(len(X)):
            with np.errstate(all="ignore"):
                root, outputs = self._top_vectors(X, self._levels)
                outputs = outputs * self.tree.scales
                root_sizes = np.sqrt(np.vecdot(root, root) / root.shape[1])
        else:
            outputs, root_sizes = self._outputs_and_roots(X)
        is_usual = root_sizes <= WARNED_EXCESS * self.root_limit
        if not is_usual.all():
            warn(
                f"{np.count_nonzero(~is_usual):,} of {len(is_usual):,} samples, the first being "
                f"number {is_usual.argmin() + 1}, are so unlike the training samples that the "
                "tree's products explode. Their predictions mean little. Check their units.",
                PoorFitWarning,
            )
        return outputs

    @functools.cached_property
    def arrays(self) -> Arrays:
        return {"factors": [factor for group in self.tree.factors for factor in group]}

    @functools.cached_property
    def _levels(self) -> list[StackedLevel]:
        return stacked_levels(self.tree, self.arrays["factors"])

    def _top_vectors(self, X: Array, levels: list[StackedLevel]) -> tuple[Array, Array]:
        return top_vectors(in_precision_of(self.basis.entries(X), levels[0].weights), levels)

    def formula(self, X: Array, arrays: Arrays | None = None) -> Array:
        levels = stacked_levels(self.tree, arrays["factors"]) if arrays else self._levels
        return in_precision_of(self._top_vectors(X, levels)[1], X) * like(self.tree.scales, X)

    def entropies(self, X: np.ndarray | None) -> entanglement.Entropies:
        return entanglement.of_tree(self.tree, self._moments(X))

    def explaining_steps(self, width: int) -> int:
        return self.size * len(self.tree.scales) * width

    def shapley_values(
        self, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        features = shapley.mode_features(self.basis.basis, X, background)
        if features is None or not shapley.has_own_players(features, owners):
            return shapley.by_subsets(self, X, background, owners, count)
        players = owners[features][np.repeat(self.basis.sources_, self.basis.entries_each)]
        values_of = partial(self._values, background, players, count)
        return shapley.in_blocks(values_of, X, SHAPLEY_COST * count)

    def _values(
        self, background: np.ndarray, players: np.ndarray, count: int, X: np.ndarray
    ) -> np.ndarray:
        """Integrate the derivatives along the way from each background row.

        ``kernels/shapley.py`` says why that is exact. ``players`` has that of each leaf's entry.
        """
        U, V = (
            np.vstack([mode[1:] for mode in self.basis.local_vectors(rows)]).T
            for rows in (X, background)
        )
        *mode_sizes, outputs = self.tree.shape
        ends = np.cumsum(np.array(mode_sizes) - 1)[:-1]
        step = max(1, shapley.BLOCK_VALUES // (outputs * len(players)))
        rules = shapley.quadrature_rules(count)
        values = np.zeros((len(X), count, outputs))
        for u, of_sample in zip(U, values, strict=True):
            changes = u - V
            sizes = [(len(set(players[change != 0])) + 1) // 2 for change in changes]
            nodes, weights = np.hstack([rules[size, :, :size] for size in sizes])
            rows = np.repeat(np.arange(len(V)), sizes)
            for span in (slice(top, top + step) for top in range(0, len(rows), step)):
                change = changes[rows[span]]
                entries = (V[rows[span]] + nodes[span, None] * change).T
                ones = np.ones((1, len(change)))
                leaves = (np.vstack([ones, leaf]) for leaf in np.split(entries, ends))
                slopes = self.tree.derivatives(leaves)
                found = np.einsum("poe,pe->eo", slopes, weights[span, None] * change)
                np.add.at(of_sample, players, found)
        return values / len(background)
