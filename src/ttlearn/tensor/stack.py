"""Partial contractions of a tensor train with every sample: the paper's stacks P and Q."""

import math
from typing import Any

import numpy as np

from ttlearn.kernels import contractions
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros, round_up

# BLAS is faster than our kernel on cores with more entries than this.
LARGE_CORE = 4096


def padded_length(samples: int) -> int:
    """Round the number of samples up to an odd number of whole register chunks.

    The number is odd so that the rows of an array do not compete for the same cache sets.
    """
    return contractions.PAD * (round_up(samples, contractions.PAD) // contractions.PAD | 1)


def pad_samples(array: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """Return an aligned copy of an array (rows, samples), padded for the contraction kernels."""
    padded = aligned_zeros((len(array), padded_length(array.shape[1])), dtype)
    padded[:, : array.shape[1]] = array
    return padded


class Stack:
    """A stack, in which sample j has the vector ``units[:, j] * lengths[j] * exp(log_scale)``.

    Along hundreds of cores the vectors shrink past the range of float64, and apart from each
    other past the range of float32, so their sizes are kept aside.
    """

    def __init__(self, samples: int, most_rank: int, dtype: Any = np.float64) -> None:
        """Start as the empty contraction, which is the number 1 for each sample."""
        self.samples = samples
        self._space = aligned_empty((most_rank, padded_length(samples)), dtype)
        self.units = self._space[:1]
        self.units.fill(1)
        self.lengths = np.zeros(padded_length(samples))
        self.lengths[:samples] = 1
        self.log_scale = 0.0

    def extend(
        self, previous: "Stack", vectors: np.ndarray, core: np.ndarray, threads: int = 1
    ) -> None:
        """Become ``previous`` contracted with one more core (r, n, r') and its padded vectors."""
        self.units = self._space[: core.shape[2]]
        if core.size > LARGE_CORE:
            joint = (previous.units[:, None] * vectors).reshape(-1, vectors.shape[1])
            np.matmul(core.reshape(len(joint), -1).T.astype(joint.dtype), joint, out=self.units)
            norms = np.linalg.norm(self.units, axis=0)
            self.units /= np.where(norms > 0, norms, 1)
            np.multiply(previous.lengths, norms, out=self.lengths)
            largest = contractions.normalise(self.lengths)
        else:
            core = np.require(core, self.units.dtype, ["C", "W"])
            arrays = previous.units, previous.lengths, vectors, core, self.units, self.lengths
            if threads > 1:
                largest = contractions.advance_in_threads(*arrays, threads)
            else:
                largest = contractions.advance(*arrays)
        self.log_scale = previous.log_scale + math.log(largest)

    def values(self, log_factor: float = 0.0) -> np.ndarray:
        """Return the vectors times exp(log_factor), as an array of shape (rank, samples)."""
        with np.errstate(divide="ignore"):
            sizes = np.exp(np.log(self.lengths[: self.samples]) + self.log_scale + log_factor)
        return self.units[:, : self.samples] * sizes
