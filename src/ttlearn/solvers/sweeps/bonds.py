"""Bond rules that keep the rank: each leaves a left-orthonormal core behind, by a QR step."""

import numpy as np

from ttlearn.kernels import newton
from ttlearn.solvers.sweeps.loop import Chain


def qr_dropping_r(chain: Chain, site: int, core: np.ndarray) -> None:
    """Keep Q alone, as Algorithm 2 does. R can go where the next core is solved afresh."""
    orthonormal = np.linalg.qr(core.reshape(-1, core.shape[2]))[0]
    chain.cores[site] = orthonormal.reshape(*core.shape[:2], -1)


def qr_carrying_r(chain: Chain, site: int, core: np.ndarray) -> None:
    """Keep Q, and multiply the next core by R, so that the train stays the same."""
    chain.cores[site], chain.cores[site + 1] = newton.shift_weight(core, chain.cores[site + 1])
