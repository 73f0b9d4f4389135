"""An approximate inverse of the Gram matrix, for conjugate gradients.

The first samples are landmarks, eliminated exactly: that removes the large eigenvalues. What is
left is short-ranged, so its inverse Cholesky factor is nearly sparse (arXiv 2304.05460). The
other samples come in clusters of one panel each, and a cluster's rows of that factor are computed
together, from the earlier samples nearest to it. Sharing neighbours makes the work dense matrix
algebra, so each sample can have over a thousand of them.
"""

import numpy as np
from scipy import linalg

from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.kernel.gram_operator import PANEL, GramOperator, SpreadGramOperator

LANDMARKS = 1024
NEIGHBOURS = 1280
BATCH = 2  # clusters whose Gram matrices are held at once


def preconditioner_bytes(size: int, landmarks: int, neighbours: int, itemsize: int) -> int:
    group = min(size, neighbours + PANEL)
    factors = size * (landmarks + group // 2) * itemsize + 24 * landmarks**2
    return factors + (BATCH + 3) * group**2 * itemsize


def clustered_order(X: np.ndarray, landmarks: int) -> np.ndarray:
    """Return an order of the samples: random landmarks, and then panels of similar samples.

    The panels come from halving the samples along their main direction, again and again.
    """
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(len(X))
    pending = [shuffled[landmarks:]]
    clusters = []
    while pending:
        members = pending.pop()
        if len(members) <= PANEL:
            clusters.append(members)
            continue
        direction = _main_direction(X[rng.choice(members, PANEL, replace=False)])
        parts = np.array_split(members, len(members) // 4096 + 1)
        members = members[np.argsort(np.concatenate([X[part] @ direction for part in parts]))]
        pending += np.split(members, [PANEL * (-(-len(members) // PANEL) // 2)])
    rng.shuffle(clusters)
    clusters.sort(key=len, reverse=True)  # a short one can only be the last panel
    return np.concatenate([shuffled[:landmarks], *clusters])


def _main_direction(rows: np.ndarray) -> np.ndarray:
    """Return roughly the direction of the most variance, by power iteration."""
    centred = rows - rows.mean(axis=0)
    direction = centred[0]
    for _ in range(6):
        direction = centred @ direction @ centred
        direction /= np.abs(direction).max() or 1.0
    return direction


class Preconditioner:
    """An approximation of (G + ridge I)^-1, for samples in ``clustered_order``."""

    def __init__(
        self,
        gram: GramOperator | SpreadGramOperator,
        ridge: float | np.ndarray,
        landmarks: int,
        neighbours: int,
    ) -> None:
        samples = gram.samples
        size = len(samples)
        dtype = samples.dtype
        diagonal = samples.diagonal().astype(np.float64)
        diagonal[diagonal <= 0] = 1
        # Rounding errors in the tiles must not make a block indefinite.
        shifts = ridge + (1e-5 if dtype == np.float32 else 1e-11) * diagonal

        groups = []
        for top, largest in gram.column_maxima():
            if top >= landmarks:
                closeness = largest[landmarks:top] / np.sqrt(diagonal[landmarks:top])
                nearest = landmarks + np.sort(np.argsort(-closeness)[:neighbours])
                groups.append((nearest, np.arange(top, min(top + PANEL, size))))

        self.landmarks = landmarks
        self.low_rank = samples.block(samples, range(size), range(landmarks))
        self.corner = _cholesky(self.low_rank[:landmarks].astype(np.float64), shifts[:landmarks])
        trsm, syrk = linalg.get_blas_funcs(["trsm", "syrk"], [self.low_rank])
        trsm(1.0, self.corner.astype(dtype), self.low_rank.T, lower=1, overwrite_b=1)

        # The factor need only be approximate, so its rows are kept as integers of half the width.
        # They share one allocation, as many between the temporaries would fragment the heap.
        self.blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        integers = np.iinfo(np.int16 if dtype == np.float32 else np.int32)
        space = np.empty((len(groups), PANEL, min(size, neighbours + PANEL)), integers.dtype)
        with progress_bar("Preconditioner", len(groups)) as bar:
            for start in range(0, len(groups), BATCH):
                batch = [(np.concatenate(pair), len(pair[1])) for pair in groups[start:][:BATCH]]
                widest = max(len(members) for members, _ in batch)
                grams = samples.groups(
                    np.array([np.resize(members, widest) for members, _ in batch]), upper_only=True
                )
                for (members, cluster_size), padded in zip(batch, grams, strict=True):
                    count = len(members)
                    block = padded[:count, :count].T
                    known = self.low_rank[members].T
                    rest = syrk(-1.0, known, 1.0, block, trans=1, lower=1, overwrite_c=1)
                    factor = _cholesky(rest, shifts[members])
                    last = np.eye(count, cluster_size, cluster_size - count, dtype, order="F")
                    rows = trsm(1.0, factor, last, lower=1, trans_a=1, overwrite_b=1).T
                    units = np.abs(rows).max(axis=1, keepdims=True) / (integers.max - 1)
                    rounded = space[len(self.blocks), :cluster_size, :count]
                    rounded[:] = np.rint(rows / units)
                    self.blocks.append((members - landmarks, rounded, units))
                bar.update(len(batch))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        coupling = self.low_rank[self.landmarks :]
        dtype = self.low_rank.dtype
        head = linalg.solve_triangular(self.corner, vectors[: self.landmarks], lower=True)
        rest = (vectors[self.landmarks :] - coupling @ head.astype(dtype)).astype(dtype)
        tail = np.zeros(rest.shape)
        for members, rounded, units in self.blocks:
            rows = rounded.astype(dtype)
            tail[members] += rows.T @ (units * (units * (rows @ rest[members])))
        head -= (tail.T.astype(dtype) @ coupling).T
        return np.vstack([linalg.solve_triangular(self.corner, head, lower=True, trans="T"), tail])


def _cholesky(block: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the lower factor of block + diag(shifts), with larger shifts if it needs them."""
    potrf = linalg.get_lapack_funcs("potrf", [block])
    diagonal = block.diagonal().copy()
    for boost in (1, 1e1, 1e2, 1e3):
        np.fill_diagonal(block, diagonal + boost * shifts)
        factor, failed = potrf(block, lower=1, clean=0)
        if not failed:
            return factor
    raise ValueError("The Gram matrix is too near singular for solver='cg'. Add a ridge.")
