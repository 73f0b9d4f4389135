"""The start of a convolutional network, and the settings that follow from its samples."""

import math

import numba
import numpy as np

from ttlearn.basis import Standardised
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.descent.conv_packing import BLOCK_VALUES, kept_values
from ttlearn.solvers.descent.samples import entry_table
from ttlearn.tensor.convolutional import CoreNetwork, Grid, Level, plan_levels, windows

START_DEVIATION = 0.5  # of z, for a window of unit entries
WHITENED_VALUES = 1_500_000  # of the windows whose second moments are taken
WHITENING_FLOOR = 0.005
PARAMETER_COPIES = 12
MOST_TOP_POSITIONS = 49
MOST_RANK = 64  # of a windowed level


def automatic_ranks(grid: Grid, outputs: int) -> str:
    """Pool until few positions are left, and double the rank as far as it pays."""
    height, width, channels = grid
    rank = 16 if channels == 1 else 32
    words: list[str] = []
    while len(words) < 2 or height * width > MOST_TOP_POSITIONS:
        is_pooled = height * width > 16
        words.append(f"{rank}p" if is_pooled else f"{rank}")
        if is_pooled:
            height, width = -(-height // 2), -(-width // 2)
        rank = min(2 * rank, MOST_RANK)
    return " ".join([*words, "128d" if channels == 1 and outputs <= 64 else "256d"])


def settings(samples: int, is_shifted: bool) -> dict[str, float]:
    """Return settings chosen on validation splits of MNIST, Fashion-MNIST and CIFAR-10."""
    scarcity = 60_000 / samples
    batch = 256 if samples >= 20_000 else 128 if samples >= 4000 else 64 if samples >= 800 else 32
    epochs = 5 * scarcity**0.3 * (2 if is_shifted else 1)
    return {
        "epochs": max(2, min(round(epochs), 100)),
        "batch_size": batch,
        "learning_rate": 0.04 * math.sqrt(batch / 128),
        "weight_decay": 0.03,
        "dropout": round(min(0.05 * scarcity**0.25, 0.2), 3),
    }


def bytes_needed(levels: list[Level]) -> int:
    parameters = sum(each.length * each.rank for each in levels)
    work = 3 * max(BLOCK_VALUES, 2 * kept_values(levels)) + 4 * parameters
    return 4 * (PARAMETER_COPIES * parameters + numba.get_num_threads() * work)


def whitening(basis: Standardised, X: np.ndarray, first: Level) -> np.ndarray:
    """Return the inverse root of the second moments of the first level's windows."""
    count = max(1, WHITENED_VALUES // (first.length * math.prod(first.grid[:2])))
    entries = entry_table(basis, X[some_rows(len(X), count)])
    pictures = entries[:, : math.prod(first.grid)].reshape(-1, *first.grid)
    return inverse_root(windows(pictures, first.grid, first.window))


def inverse_root(vectors: np.ndarray) -> np.ndarray:
    x = vectors.reshape(-1, vectors.shape[-1])
    values, axes = np.linalg.eigh((x.T @ x).astype(float) / len(x))
    return axes / np.sqrt(np.maximum(values, 0) + WHITENING_FLOOR) @ axes.T


def starting_network(
    grid: Grid,
    ranks: str,
    white: np.ndarray,
    outputs: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> CoreNetwork:
    """Return a network that gives about these constant outputs."""
    factors = []
    for level in plan_levels(grid, ranks, len(outputs)):
        factor = rng.standard_normal((1 + level.length, level.rank), np.float32)
        factor *= START_DEVIATION / math.sqrt(level.length)
        factor[0] = 0
        factors.append(factor)
    factors[0][1:] = white @ factors[0][1:]
    factors[-1][0] = outputs
    return CoreNetwork(grid, ranks, factors, scales)
