"""An approximate inverse of the Gram matrix, for conjugate gradients.

The first samples are landmarks, eliminated exactly: that removes the large eigenvalues. What is
left is short-ranged, so its inverse Cholesky factor is nearly sparse; each row of it is computed
from the sample's nearest neighbours (arXiv 2304.05460).
"""

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from ttlearn.kernels import gram_products
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.gram_operator import GramOperator

NEIGHBOURS = 63
BATCH = 256


def preconditioner_bytes(size: int, landmarks: int, itemsize: int) -> int:
    factors = size * landmarks * itemsize + 24 * landmarks**2
    return factors + 36 * size * (NEIGHBOURS + 1) + min(BATCH, size) * itemsize * NEIGHBOURS**2


class Preconditioner:
    """Approximates (G + ridge I)^-1. The samples must be in random order."""

    def __init__(self, gram: GramOperator, ridge: float, landmarks: int) -> None:
        samples = gram.samples
        size = len(samples)
        self.landmarks = landmarks
        neighbours = gram.nearest_earlier(NEIGHBOURS, first=landmarks)
        self.low_rank = samples.block(samples, range(size), range(landmarks))

        # Rounding errors in the tiles must not make a block indefinite.
        diagonal = samples.groups(np.arange(size)[:, None]).ravel().astype(np.float64)
        noise = 1e-5 if samples.dtype == np.float32 else 1e-11
        shifts = ridge + noise * np.where(diagonal > 0, diagonal, 1.0)
        self.corner = _cholesky(self.low_rank[:landmarks], shifts[:landmarks])
        trsm = linalg.get_blas_funcs("trsm", [self.low_rank])
        trsm(1.0, self.corner.astype(samples.dtype), self.low_rank.T, lower=1, overwrite_b=1)

        groups = np.column_stack([neighbours, np.arange(size)])[landmarks:]
        entries = np.empty(groups.shape)
        with threadpool_limits(1, "blas"), progress_bar("Preconditioner", len(groups)) as bar:
            for start in range(0, len(groups), BATCH):
                batch = groups[start : start + BATCH]
                grams = samples.groups(np.maximum(batch, 0))
                out = entries[start : start + BATCH]
                gram_products.inverse_factor_rows(grams, batch, self.low_rank, shifts, out)
                bar.update(len(batch))
        columns = np.maximum(groups - landmarks, 0).ravel()
        starts = np.arange(len(groups) + 1) * groups.shape[1]
        self.factor = sparse.csr_array((entries.ravel(), columns, starts), (len(groups),) * 2)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        coupling, dtype = self.low_rank[self.landmarks :], self.low_rank.dtype
        head = linalg.solve_triangular(self.corner, vectors[: self.landmarks], lower=True)
        tail = vectors[self.landmarks :] - coupling @ head.astype(dtype)
        tail = self.factor.T @ (self.factor @ tail)
        head -= (tail.T.astype(dtype) @ coupling).T
        return np.vstack([linalg.solve_triangular(self.corner, head, lower=True, trans="T"), tail])


def _cholesky(block: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    for boost in (1, 1e1, 1e2, 1e3):
        try:
            return linalg.cholesky(block + np.diag(boost * shifts), lower=True)
        except np.linalg.LinAlgError:
            continue
    raise ValueError("The Gram matrix is too near singular for solver='cg'. Add a ridge.")
