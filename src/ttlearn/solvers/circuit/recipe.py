"""The start of a circuit, and the settings that follow from its samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.circuit import UNIFORM_SHARE
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.circuit.model import Circuit, Layout, by_feature, layout_of, owners
from ttlearn.solvers.circuit.passes import Passes
from ttlearn.solvers.circuit.quantiser import Quantiser


class Recipe(NamedTuple):
    """These were chosen on validation images of MNIST and Fashion-MNIST."""

    batch: int = 500
    first_rate: float = 0.5
    last_rate: float = 1.0  # over the steps of an epoch
    fall: float = 2.0  # the power of the share of the steps that is left
    edge_count: float = 1.0  # the samples that each distribution of states gets as a prior
    leaf_count: float = 2.0  # and each distribution of values
    blur: float = 0.2  # the share of a bin's count that goes to each neighbour
    start_share: float = 0.3  # of the prior in each distribution at the start
    start_width: float = 0.08  # of a leaf about its sample's value, as a share of the bins
    start_samples: int = 2000


RECIPE = Recipe()


def automatic_epochs(samples: int) -> int:
    return int(np.clip(round(8 * (60_000 / samples) ** 0.4), 2, 60))


def automatic_bins(samples: int) -> int:
    return int(np.clip(round(64 * (samples / 60_000) ** 0.25), 12, 64))


def level_ranks(rank: int | Sequence[int], layout: Layout, classes: int) -> list[int]:
    """Return each level's number of states. One rank is the lowest's, and doubles from there."""
    levels = len(layout.children)
    if isinstance(rank, int | np.integer):
        ranks = [int(rank) * 2 ** min(level, 3) for level in range(levels)]
        ranks[-1] = max(ranks[-1] * (4 if levels > 2 else 1), classes)
        return ranks
    if len(rank) != levels:
        raise ValueError(
            f"The tree has {levels} levels, and rank has {len(rank)} entries. Give one for each "
            "level, or a single number."
        )
    return [int(each) for each in rank]


def bytes_needed(layout: Layout, ranks: Sequence[int], bins: int) -> int:
    """Return about the memory of a fit: six copies of the circuit, and a batch's messages."""
    edges = zip(map(len, layout.parents), ranks, ranks[1:], strict=False)
    each = [
        count * (6 * low * high + RECIPE.batch * (low + 2 * high)) for count, low, high in edges
    ]
    return 4 * (6 * layout.channels.size * bins * ranks[0] + sum(each))


def leaf_priors(layout: Layout, quantisers: list[Quantiser]) -> np.ndarray:
    """Return what each leaf's distribution is drawn toward: its channel's, and the even one."""
    counts = (each.bin_counts for each in quantisers)
    return by_feature(layout, [(each / each.sum() + 1 / len(each)) / 2 for each in counts])


def _diverse(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` samples for each node, of its points (nodes, entries, samples).

    A sample is chosen less often the more others share its point, so few states start blank.
    """
    keys = np.round(np.einsum("nes,e->ns", points, rng.random(points.shape[1], np.float32)), 3)
    crowds = np.empty(keys.shape)
    for of_node, crowd in zip(keys, crowds, strict=True):
        _, places, counts = np.unique(of_node, return_inverse=True, return_counts=True)
        crowd[:] = counts[places]
    order = np.argsort(rng.exponential(size=keys.shape) * crowds, axis=1)
    return order[:, np.arange(count) % order.shape[1]]


def starting_circuit(
    shape: tuple[int, ...],
    is_table: bool,
    quantisers: list[Quantiser],
    ranks: Sequence[int],
    codes: np.ndarray,
    classes: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
) -> Circuit:
    """Return a circuit in which each state starts near one sample, from the leaves up."""
    layout = layout_of(shape, is_table)
    some = rng.permutation(len(codes))[: RECIPE.start_samples]
    codes, classes = codes[some], classes[some]
    priors = leaf_priors(layout, quantisers)[:, :, None]
    features, bins = priors.shape[:2]
    chosen = _diverse(codes.T[layout.members].astype(np.float32), ranks[0], rng)
    values = codes[chosen[owners(layout.members)], np.arange(features)[:, None]]
    distances = (np.arange(bins)[:, None] - values[:, None]) / (RECIPE.start_width * bins + 0.1)
    bumps = priors * (np.exp(-(distances**2) / 2) * (values[:, None] < bins) + UNIFORM_SHARE)
    leaves = np.ones((features, bins + 1, ranks[0]), np.float32)
    share = RECIPE.start_share
    leaves[:, :-1] = (1 - share) * bumps / bumps.sum(axis=1, keepdims=True) + share * priors
    sizes = zip(layout.parents, [*ranks[1:], len(prior)], ranks, strict=True)
    weights = [np.zeros((len(parents), *rest), np.float32) for parents, *rest in sizes]
    circuit = Circuit(shape, is_table, quantisers, leaves, weights, prior)
    passes = Passes(circuit, len(codes))
    with one_blas_thread():
        passes.lowest_up(codes)
        for k, level in enumerate(weights[:-1]):
            below, children = passes.messages[k], layout.children[k]
            points = below[children].reshape(len(children), -1, len(codes))
            chosen = _diverse(points, level.shape[1], rng)[layout.parents[k]]
            near = np.take_along_axis(below, chosen[:, None], axis=2).mT
            level[:] = (1 - share) * near + share / level.shape[2]
            passes.level_up(k)
    of_classes = (classes == np.arange(len(prior))[:, None]) @ passes.messages[-2][0].T + 0.1
    weights[-1][0] = of_classes / of_classes.sum(axis=1, keepdims=True)
    return circuit
