"""The start of a tree, and the settings that follow from the shape and the number of samples."""

import math
from collections.abc import Sequence

import numba
import numpy as np

from ttlearn.kernels.arrays import round_up
from ttlearn.kernels.tree.layout import BLOCK, LINE
from ttlearn.tensor import TensorTree
from ttlearn.tensor.tree import grid_levels

START_DEVIATION = 0.3  # of a term h W, for an h of unit entries
PARAMETER_COPIES = 12  # AdamW's three arrays at the start, before and after an epoch, and the trees
MOST_ROOT_RANK = 512  # that the number of outputs may ask for
LEAST_STEPS = 400
MOST_EPOCHS = 200  # that a few samples get, to make up a number of steps
NOISE_PROOF_SAMPLES = 4000  # a table of so many rows takes all its epochs, however noisy
LEAST_SHARE = 0.06  # of the epochs, which a table of pure noise takes
TABLE_DEGREE = 4  # without powers, a tree would be linear in each column


def level_ranks(rank: int | Sequence[int], grid: Sequence[int], outputs: int) -> list[int]:
    """Return the rank of each level, from the leaves up.

    One rank is that of the lowest levels, and doubles over the last three to the root.
    """
    levels = len(grid_levels(grid))
    if not isinstance(rank, int | np.integer):
        if len(rank) != levels:
            raise ValueError(
                f"The tree over {' x '.join(map(str, grid))} leaves has {levels} levels, and rank "
                f"has {len(rank)} entries. Give one for each level, or a single number."
            )
        return [int(each) for each in rank]
    root = max(int(rank) * 2 ** min(max(levels - 1, 2), 3), min(outputs, MOST_ROOT_RANK))
    return [max(int(rank), root >> above) for above in reversed(range(levels))]


def least_bytes(features: int, rank: int) -> int:
    """Return the memory of the leaves' factors alone, which is known before any long work."""
    return 4 * PARAMETER_COPIES * 2 * features * round_up(int(rank), LINE)


def bytes_needed(grid: Sequence[int], mode_sizes: Sequence[int], ranks: Sequence[int]) -> int:
    """Return about the memory of a fit. ``ranks`` ends with the number of outputs."""
    counts = [*map(len, grid_levels(grid)), 1]
    padded = [round_up(rank, LINE) for rank in ranks]
    vectors = [count * rank for count, rank in zip(counts, padded, strict=True)]
    parameters = sum(map(math.prod, zip([sum(mode_sizes), *vectors[:-1]], padded, strict=True)))
    threads = numba.get_num_threads()
    return 4 * (PARAMETER_COPIES + threads) * parameters + 20 * threads * BLOCK * sum(vectors)


def starting_tree(
    grid: Sequence[int],
    mode_sizes: Sequence[int],
    ranks: Sequence[int],
    outputs: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> TensorTree:
    """Return a tree that gives about these constant outputs.

    Each b is 1 and each W small, so a node starts near a sum of its children. The products grow in
    as they help.
    """
    levels = grid_levels(grid)
    root = len(mode_sizes) + sum(map(len, levels)) - 1
    levels.append([(root,)])
    sizes = [size - 1 for size in mode_sizes]
    children = []
    factors = []
    for level, rank in zip(levels, [*ranks, len(outputs)], strict=True):
        for group in level:
            children.append(group)
            factors.append([_starting_factor(sizes[child], rank, rng) for child in group])
            sizes.append(rank)
    factors[-1][0][0] += outputs
    return TensorTree(children, factors, scales)


def _starting_factor(size: int, rank: int, rng: np.random.Generator) -> np.ndarray:
    factor = rng.standard_normal((1 + size, rank), np.float32)
    factor *= START_DEVIATION / math.sqrt(size)
    factor[0] = 1
    return factor


def picture_settings(samples: int, is_moved: bool) -> dict[str, float]:
    """Return the settings for pictures, volumes and signals.

    They were chosen on validation splits of MNIST and Fashion-MNIST, with 200 to 50,000 images.
    Moved samples differ each time, so they bear more epochs.
    """
    scarcity = 60_000 / samples
    batch = _batch_size(samples)
    epochs = 11 * scarcity**0.3 * (2 if is_moved else 1)
    return {
        "epochs": max(round(epochs), _epochs_for(LEAST_STEPS, samples, batch)),
        "batch_size": batch,
        "learning_rate": 5e-3,
        "weight_decay": 0.03,
        "dropout": round(min(max(0.04 * scarcity**0.7, 0.02), 0.2), 3),
    }


def table_settings(samples: int, noise: float) -> dict[str, float]:
    """Return the settings for a table. They were chosen on 20 public ones of 200 to 13,000 rows.

    As under a ridge, the decay weighs less with each further sample. ``noise`` is the share of the
    targets' variance that seems to be noise, which a long fit of few samples would learn by heart.
    """
    batch = _batch_size(samples)
    steps = max(1000, 40 * math.sqrt(samples))
    share = min(max((1 - noise) ** 2, samples / NOISE_PROOF_SAMPLES, LEAST_SHARE), 1)
    return {
        "epochs": max(round(share * _epochs_for(steps, samples, batch)), 3),
        "batch_size": batch,
        "learning_rate": 1e-2,
        "weight_decay": round(min(600 / samples, 3.0) * (1 + 4 * noise**2), 4),
        "dropout": 0.05,
    }


def equal_epochs(settings: dict[str, float], samples: int, distinct: int) -> int:
    """Return the epochs over some distinct samples that take the steps meant for ``samples``."""
    meant, actual = (math.ceil(count / settings["batch_size"]) for count in (samples, distinct))
    return round(settings["epochs"] * meant / actual)


def _batch_size(samples: int) -> int:
    """Return the power of two that is nearest to the root of the number of samples."""
    return min(max(2 ** round(math.log2(samples) / 2), 32), 512)


def _epochs_for(steps: float, samples: int, batch: int) -> int:
    return min(math.ceil(steps / math.ceil(samples / batch)), MOST_EPOCHS)
