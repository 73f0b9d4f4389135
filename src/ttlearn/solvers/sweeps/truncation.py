"""Lowering a train's ranks so that its outputs on some samples change least.

Plain rounding keeps the largest entries of the tensor. Samples reach only a small corner of it, so
that can drop what they use and keep what they do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.losses import Squared
from ttlearn.solvers.sweeps.arr import fit_output
from ttlearn.solvers.sweeps.loop import compute_right_stacks, half_sweep
from ttlearn.solvers.sweeps.newton import NewtonSettings
from ttlearn.solvers.sweeps.stacks import TwoSiteChain
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import pad_samples

# This share of the plain metric is mixed in, and decides where the samples do not.
PLAIN_SHARE = 1e-6
IMITATING_SWEEPS = 2


def _metric(rows: np.ndarray) -> np.ndarray:
    gram = rows.T @ rows
    return gram / (gram.trace() or 1.0) + PLAIN_SHARE * np.eye(len(gram)) / len(gram)


@dataclass(frozen=True)
class TruncateOnSamples:
    """The bond rule: keep the ``rank`` directions that carry most of the outputs.

    The samples' Gram matrices to the left and to the right of the bond measure the error.
    """

    rank: int

    def __call__(self, chain: TwoSiteChain, site: int, core: np.ndarray) -> None:
        matrix = core.reshape(-1, core.shape[2])
        left = np.linalg.cholesky(_metric(chain.joined_left(site))).T
        right = np.linalg.cholesky(_metric(chain.stacks[site + 1]))
        kept = np.linalg.svd(left @ matrix @ right, full_matrices=False)[0][:, : self.rank]
        orthonormal, triangle = np.linalg.qr(np.linalg.solve(left, kept))
        carry = triangle @ kept.T @ left @ matrix
        chain.cores[site] = orthonormal.reshape(*core.shape[:2], -1)
        chain.cores[site + 1] = np.tensordot(carry, chain.cores[site + 1], 1)


def truncate(train: TensorTrain, vectors: Sequence[np.ndarray], rank: int) -> TensorTrain:
    """Truncate each bond in the metric of local vectors (n, samples)."""
    rows = [np.ascontiguousarray(mode.T) for mode in vectors]
    chain = TwoSiteChain(train.right_orthonormalize().cores, rows)
    compute_right_stacks(chain)
    half_sweep(chain, cross_bond=TruncateOnSamples(rank))
    return TensorTrain.scaled(chain.cores, chain.exponent * np.log(2))


def imitate(small: TensorTrain, large: TensorTrain, vectors: Sequence[np.ndarray]) -> TensorTrain:
    """Sweep ``small`` toward the outputs of ``large``. No step takes it further from them."""
    outputs = large.evaluate(vectors)
    settings = NewtonSettings(Squared(), 0.0, np.ones(len(outputs)), IMITATING_SWEEPS)
    padded = [pad_samples(mode) for mode in vectors]
    return fit_output(padded, outputs, small.cores, settings).train
