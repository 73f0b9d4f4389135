"""What the tensors' exact Shapley values share. ``kernels/shapley.py`` has the method.

A player owns some features: ``owners`` gives the player of each, and ``count`` their number.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ttlearn.basis import Basis, Centred, Kernel, Trigonometric
from ttlearn.fitted.base import FittedTensor
from ttlearn.runtime.progress import progress_bar, show_progress
from ttlearn.runtime.threads import one_blas_thread

BLOCK_VALUES = 2_000_000
SAMPLES_AT_ONCE = 64
PLAYERS_AT_ONCE = 2000  # over all the samples of a block
MOST_ENUMERATED = 12  # players


@functools.lru_cache(4)
def quadrature_rules(players: int) -> np.ndarray:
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


def mode_features(kernel: Kernel | None, X: np.ndarray, background: np.ndarray) -> list[int] | None:
    """Return the feature that each mode reads, or None if some mode reads several."""
    width = X.shape[1]
    if kernel is None:  # a tree's leaves are the features themselves
        return list(range(width))
    if kernel.is_users_own:
        rows = np.vstack([X[:SAMPLES_AT_ONCE], background])
        is_simple = isinstance(kernel, Basis) and _reads_one_feature_per_mode(kernel, rows)
        return list(range(width)) if is_simple else None
    if not isinstance(kernel, Basis) or isinstance(kernel, Trigonometric | Centred):
        return list(range(width))
    if not hasattr(kernel, "lay_out"):
        return None
    read = [set(mode.coordinates) for mode in kernel.lay_out(width)]
    return [each.pop() for each in read] if all(len(each) == 1 for each in read) else None


def has_own_players(features: list[int], owners: np.ndarray) -> bool:
    """Tell whether no two modes belong to one player, so that f is linear in each player."""
    return len(set(owners[features])) == len(features)


def as_seen(kernel: Kernel, X: np.ndarray) -> np.ndarray:
    """Return the features that the modes read. A centred basis first moves wild rows inward."""
    return kernel.coordinates(X) if isinstance(kernel, Centred) and not kernel.is_users_own else X


def in_blocks(
    values_of: Callable[[np.ndarray], np.ndarray], X: np.ndarray, cost: int
) -> np.ndarray:
    """Explain a few samples at a time, so that progress shows and Ctrl-C is heard."""
    step = min(SAMPLES_AT_ONCE, math.ceil(PLAYERS_AT_ONCE / cost))
    parts = []
    with one_blas_thread(), progress_bar("Explaining", len(X)) as bar:
        for top in range(0, len(X), step):
            with show_progress(False):
                parts.append(values_of(X[top : top + step]))
            bar.update(len(parts[-1]))
    return np.concatenate(parts)


def by_subsets(
    tensor: FittedTensor, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
) -> np.ndarray:
    """Return the values by their definition, for a basis whose modes share features."""
    if count > MOST_ENUMERATED:
        raise ValueError(
            f"The modes of {type(tensor.basis).__name__} share features, so exact values take all "
            f"2^{count} subsets, and {MOST_ENUMERATED} features are the most. Use a basis with one "
            "mode per feature, such as Trigonometric or Polynomial."
        )
    inside = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    others = inside.sum(axis=1, keepdims=True) - inside
    shares = np.where(inside, 1, -1) / (count * special.comb(count - 1, others))

    def of_sample(x: np.ndarray) -> np.ndarray:
        worth = sum(tensor.outputs(np.where(inside[:, owners], x, row)) for row in background)
        return shares.T @ worth / len(background)

    return in_blocks(lambda rows: np.array([of_sample(x) for x in rows]), X, count)
