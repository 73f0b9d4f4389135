"""Entanglement entropies of trains and trees, in a basis that may be orthonormal on some data.

With a mode's second moments M = R R^T, the functions R^-1 psi are orthonormal, and their
coefficients are R^T times those of psi. So a basis enters only through its modes' moments.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ttlearn.tensor.magnitudes import equilibrated
from ttlearn.tensor.train import TensorTrain
from ttlearn.tensor.tree import TensorTree


class Entropies(NamedTuple):
    """In nats: across each bond, and between each mode and all others. Outputs come first."""

    bonds: np.ndarray
    modes: np.ndarray


def _unit(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    return matrices / np.where(sizes > 0, sizes, 1)


def _root(gram: np.ndarray) -> np.ndarray:
    """Return R with R R^T = gram. Its rows may differ in size by any factor."""
    sizes = np.sqrt(np.maximum(gram.diagonal(), 0))
    units = np.where(sizes > 0, sizes, 1)
    values, axes = np.linalg.eigh(gram / units / units[:, None])
    return sizes[:, None] * axes * np.sqrt(np.maximum(values, 0))


def _entropy(densities: np.ndarray) -> np.ndarray:
    values = np.maximum(np.linalg.eigvalsh(_unit(densities)), 0)
    totals = values.sum(axis=-1, keepdims=True)
    return special.entr(values / np.where(totals > 0, totals, 1)).sum(axis=-1)


def of_trains(trains: Sequence[TensorTrain], moments: Sequence[np.ndarray] | None) -> Entropies:
    roots = [*map(_root, moments or map(np.eye, trains[0].shape))]
    bonds, modes = [], []
    for train in trains:
        pairs = zip(equilibrated(train.cores)[0], roots, strict=True)
        turned = TensorTrain([_unit(root).T @ core for core, root in pairs])
        bonds.append(turned.entanglement_entropy())
        modes.append([_entropy(density) for density in turned.mode_densities()])
    return Entropies(np.array(bonds), np.array(modes))


def of_tree(tree: TensorTree, moments: Sequence[np.ndarray] | None) -> Entropies:
    """A bond lies above each node but the last two, below which lies everything.

    The squared singular values at a vector are the eigenvalues of the product of two Gram matrices:
    that of its entries, and that of what the rest of the tree multiplies them by.
    """
    grams = [_unit(each) for each in moments or map(np.eye, tree.shape[:-1])]
    # With a first column that passes the leading 1 on, a node is a plain product, less that 1.
    factors = [[np.hstack([np.eye(len(A), 1), A]) for A in group] for group in tree.factors]
    shifts = [
        np.eye(1 + rank) - np.eye(1 + rank, 1) * (np.arange(1 + rank) > 0) for rank in tree.ranks
    ]
    terms = []
    for children, group, shift in zip(tree.children, factors, shifts, strict=True):
        terms.append(
            [_unit(A.T @ grams[child] @ A) for child, A in zip(children, group, strict=True)]
        )
        grams.append(_unit(shift.T @ math.prod(terms[-1]) @ shift))
    outputs = np.eye(1 + len(tree.scales))[1:]
    above = {len(grams) - 1: outputs[:, :, None] * outputs[:, None]}
    found = np.zeros((len(outputs), len(grams)))
    for node in reversed(range(len(tree.children))):
        outer = shifts[node] @ above.pop(tree.mode_count + node) @ shifts[node].T
        for k, (child, A) in enumerate(zip(tree.children[node], factors[node], strict=True)):
            others = terms[node][:k] + terms[node][k + 1 :]
            above[child] = _unit(A @ math.prod(others, start=outer) @ A.T)
            root = _root(grams[child])
            found[:, child] = _entropy(root.T @ above[child] @ root)
    return Entropies(found[:, tree.mode_count : -2], found[:, : tree.mode_count])
