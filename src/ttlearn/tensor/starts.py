"""Starting tensors for the sweeps."""

from collections.abc import Sequence

import numpy as np

from ttlearn.tensor.train import TensorTrain, mirrored, orthonormalise_right

STARTS = ("ones", "identity", "random", "data")
DATA_START_SAMPLES = 4096
CONSTANT_START_NOISE = 0.1


def bond_ranks(sizes: Sequence[int], rank: int) -> list[int]:
    """Return ``rank`` for every bond, or less where the modes on one side cannot fill it."""
    ranks = [1, *[rank] * (len(sizes) - 1), 1]
    for k, size in enumerate(sizes):
        ranks[k + 1] = min(ranks[k + 1], ranks[k] * size)
    for k, size in reversed(list(enumerate(sizes))):
        ranks[k] = min(ranks[k], ranks[k + 1] * size)
    return ranks


def check_start(train: TensorTrain, sizes: Sequence[int]) -> None:
    """Refuse a train that does not suit modes of these sizes."""
    if list(train.shape) != list(sizes) or not all(np.isfinite(c).all() for c in train.cores):
        raise ValueError(
            f"init needs one finite core (r, n, r') per mode, with n = {list(sizes)}; "
            f"got n = {list(train.shape)}."
        )


def starting_cores(
    init: str | Sequence[np.ndarray] | TensorTrain,
    vectors: Sequence[np.ndarray],
    rank: int,
    rng: np.random.RandomState,
) -> list[np.ndarray]:
    """Return the right-orthonormal cores that ``init`` stands for, sized for the local vectors."""
    sizes = [len(mode) for mode in vectors]
    ranks = bond_ranks(sizes, rank)
    shapes = list(zip(ranks, sizes, ranks[1:], strict=False))
    if not isinstance(init, str):
        given = init if isinstance(init, TensorTrain) else TensorTrain(init)
        check_start(given, sizes)
        cores = given.cores
    elif init == "ones":
        cores = [np.ones(shape) for shape in shapes]
    elif init == "identity":
        return [
            np.eye(left, size * right).reshape(left, size, right) for left, size, right in shapes
        ]
    elif init == "random":
        cores = [_noisy_mean(mode, shape, rng) for mode, shape in zip(vectors, shapes, strict=True)]
    else:
        return mirrored(leading_directions(vectors[::-1], ranks[::-1]))
    return orthonormalise_right(cores)[0]


def constant_start(sizes: Sequence[int], rank: int, rng: np.random.RandomState) -> list[np.ndarray]:
    """Return right-orthonormal cores that pass each mode's first entry on, for the function 0.

    The first channel stays the product of those entries. Noise makes the others differ.
    """
    ranks = bond_ranks(sizes, rank)
    cores = []
    for left, size, right in zip(ranks, sizes, ranks[1:], strict=False):
        core = CONSTANT_START_NOISE * rng.standard_normal((left, size, right))
        core[0] = 0
        core[:, 0] += np.eye(left, right)
        cores.append(core)
    first, *others = orthonormalise_right(cores)[0]
    return [np.zeros_like(first), *others]


def widened(
    train: TensorTrain, vectors: Sequence[np.ndarray], rank: int, rng: np.random.RandomState
) -> TensorTrain:
    """Return the same tensor with room up to ``rank`` at each bond. The new channels are unused."""
    ranks = np.maximum(train.ranks, bond_ranks(train.shape, rank))
    if tuple(ranks) == train.ranks:
        return train
    cores = []
    for core, mode, left, right in zip(train.cores, vectors, ranks, ranks[1:], strict=False):
        wide = _noisy_mean(mode, (left, len(mode), right), rng)
        wide[: len(core)] = np.pad(core, ((0, 0), (0, 0), (0, right - core.shape[2])))
        cores.append(wide)
    return TensorTrain(cores)


def _noisy_mean(
    vectors: np.ndarray, shape: tuple[int, int, int], rng: np.random.RandomState
) -> np.ndarray:
    """Return noise around a core that passes the mean sample on.

    Along many cores, pure noise would have no overlap with any sample.
    """
    mean = vectors.mean(axis=1, dtype=np.float64)
    mean /= np.linalg.norm(mean) or 1.0
    core = np.eye(shape[0], shape[2])[:, None, :] * mean[:, None]
    return core + 0.05 * rng.standard_normal(shape)


def leading_directions(vectors: Sequence[np.ndarray], ranks: Sequence[int]) -> list[np.ndarray]:
    """Return left-orthonormal cores that keep, mode by mode, the most of the samples' features."""
    step = max(1, vectors[0].shape[1] // DATA_START_SAMPLES)
    cores = []
    stack = np.ones((1, 1))
    for mode, rank in zip(vectors, ranks[1:], strict=True):
        joint = stack[:, None, :] * mode[:, ::step]
        matrix = joint.reshape(-1, joint.shape[2])
        directions = np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1][:, :rank]
        cores.append(directions.reshape(*joint.shape[:2], -1))
        stack = directions.T @ matrix
        stack /= np.abs(stack).max() or 1.0
    return cores
