"""The transformed data tensor: the tensor-product features of every sample (equation 17)."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.runtime.checks import real_array
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.tensor.train import TensorTrain


class TransformedDataTensor:
    """The tensor Psi of shape (n_1, ..., n_p, samples), held as one rank-one term per sample.

    Parameters
    ----------
    local_vectors : iterable of arrays of shape (n, samples)
        One array per mode, as ``basis.local_vectors(X)`` yields. They are kept as ``factors``.
    """

    def __init__(self, local_vectors: Iterable[ArrayLike]) -> None:
        self.factors = [real_array(vectors, "Local vectors") for vectors in local_vectors]
        shapes = [factor.shape for factor in self.factors]
        if not shapes or any(len(shape) != 2 or shape[1:] != shapes[0][1:] for shape in shapes):
            raise ValueError(f"Expected one array (n, samples) per mode; got shapes {shapes}.")
        self.samples = shapes[0][1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(len(factor) for factor in self.factors), self.samples)

    def entry_sizes(self) -> list[np.ndarray]:
        """Return the root mean square of each entry of each mode, or 1 where that is 0."""
        return [root_mean_squares(factor.T) for factor in self.factors]

    def to_matrix(self) -> np.ndarray:
        """Return the explicit features, with one row per sample."""
        require_memory(
            16 * math.prod(self.shape),
            memory_budget(None),
            "The explicit feature matrix",
            "Use kernel MANDy or ARR, which never form it.",
        )
        matrix = np.ones((self.samples, 1))
        for factor in self.factors:
            matrix = (matrix[:, :, None] * factor.T[:, None, :]).reshape(self.samples, -1)
        return matrix

    def to_dense(self) -> np.ndarray:
        """Return the full array, whose last axis is that of the samples."""
        return self.to_matrix().T.reshape(self.shape)

    def to_train(self, sample_mode: int | None = None) -> TensorTrain:
        """Return the TT form, which has diagonal cores of rank ``samples``.

        The sample index is a mode of its own, the last by default. ``sample_mode`` moves it to
        another place in the train, which the paper's appendix shows to be the same tensor.
        """
        factors = list(self.factors)
        place = len(factors) if sample_mode is None else sample_mode
        if not 0 <= place <= len(factors):
            raise ValueError(f"sample_mode must be from 0 to {len(factors)}; got {sample_mode}.")
        inner = sum(self.shape[:-1]) + (self.samples if 0 < place < len(factors) else 1)
        require_memory(
            8 * inner * self.samples**2,
            memory_budget(None),
            "The TT form of the data tensor",
            "Use fewer samples, or work with the canonical factors.",
        )
        identity = np.eye(self.samples)
        factors.insert(place, identity)
        middle = [identity[:, None, :] * factor for factor in factors[1:-1]]
        return TensorTrain([factors[0][None], *middle, factors[-1].T[:, :, None]])

    def orthonormal_cores(self, budget: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return left-orthonormal cores for all modes but the last, and the remaining matrix R.

        Psi unfolds to (those cores, times the identity of the last mode) @ R, so R has Psi's
        singular values. No Gram matrix is formed, and no diagonal core.
        """
        needed = orthonormalisation_cost(self.shape)[1]
        require_memory(needed, budget, "TT orthonormalisation", "Use fewer samples, or ARR.")
        cores = []
        rest = self.factors[0]
        for previous, factor in zip(self.factors, self.factors[1:], strict=False):
            q, rest = np.linalg.qr(rest) if len(rest) > self.samples else (np.eye(len(rest)), rest)
            cores.append(q.reshape(-1, len(previous), len(rest)))
            rest = (rest[:, None, :] * factor).reshape(-1, self.samples)
        return cores, rest

    def combine(self, weights: np.ndarray) -> list[TensorTrain]:
        """Return, for each column z of ``weights``, the sum over samples of z_j Psi(x_j)."""
        cores, rest = self.orthonormal_cores(memory_budget(None))
        return trains_from_last_core(cores, self.shape[-2], rest @ weights)


def root_mean_squares(matrix: np.ndarray) -> np.ndarray:
    """Return each column's root mean square without overflow, or 1 for a column of zeros."""
    largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    units = np.where(largest > 0, largest, 1.0)
    squares = sum(
        np.sum((matrix[top : top + 1024] / units) ** 2, axis=0)
        for top in range(0, len(matrix), 1024)
    )
    return np.where(largest > 0, units * np.sqrt(squares / len(matrix)), 1.0)


def orthonormalisation_cost(shape: tuple[int, ...]) -> tuple[float, int]:
    """Estimate the flops and bytes of a least-squares solve by ``orthonormal_cores``."""
    *sizes, samples = shape
    rank = 1
    flops = 0.0
    stored = 0
    widest = 0
    for mode, size in enumerate(sizes, start=1):
        rows = rank * size
        rank = min(rows, samples)
        if rows > samples or mode == len(sizes):
            flops += 4.0 * max(rows, samples) * rank**2
        if mode < len(sizes):
            stored += rows * rank
        widest = max(widest, rows * samples)
    return flops, 8 * (2 * stored + 4 * widest)


def trains_from_last_core(
    cores: list[np.ndarray], size: int, columns: np.ndarray
) -> list[TensorTrain]:
    """Return one train per column: the shared ``cores``, then that column as the last core."""
    units = root_mean_squares(columns)  # or one output's rounding would drown another
    last = (columns / units).reshape(-1, size * columns.shape[1], 1)
    # The shared pass lowers the ranks near the end, which makes each train's own pass cheap.
    *shared, joint = TensorTrain([*cores, last]).right_orthonormalize().cores
    joint = joint.reshape(len(joint), size, -1)
    return [
        TensorTrain([*shared, joint[:, :, [k]] * units[k]]).right_orthonormalize()
        for k in range(joint.shape[2])
    ]
