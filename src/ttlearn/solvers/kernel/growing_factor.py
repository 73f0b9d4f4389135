"""A Cholesky factor that gains samples a panel at a time, for the greedy solver."""

import numpy as np
from scipy import linalg

BOOSTS = 1, 10, 1e2, 1e3, 1e4  # of the shift, should rounding make a block indefinite


def factor_bytes(size: int, panel: int, itemsize: int) -> int:
    return size * (size + 3 * panel) // 2 * itemsize


class GrowingFactor:
    """The factor L with L L^T = G + diag(shifts), in rows of square blocks, and L^-1 Y.

    A diagonal block is kept inverted, so that all the work is in matrix products.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.rows: list[np.ndarray] = []  # in Fortran order: (new samples, earlier ones)
        self.inverses: list[np.ndarray] = []
        self.forward: list[np.ndarray] = []

    def extend(
        self, earlier: np.ndarray, corner: np.ndarray, shifts: np.ndarray, Y: np.ndarray
    ) -> None:
        """Add a row of blocks to L, for new samples with the targets Y.

        ``own`` is their Gram matrix. ``earlier`` is k(all earlier samples, the new ones); it is
        overwritten, and becomes part of L.
        """
        gemm, syrk, trmm = linalg.get_blas_funcs(["gemm", "syrk", "trmm"], dtype=self.dtype)
        potrf, trtri = linalg.get_lapack_funcs(["potrf", "trtri"], dtype=self.dtype)
        row = earlier.T
        left = 0
        for before, inverse in zip(self.rows, self.inverses, strict=True):
            block = row[:, left : left + len(inverse)]
            if left:
                gemm(-1.0, row[:, :left], before, 1.0, block, trans_b=1, overwrite_c=1)
            trmm(1.0, inverse, block, side=1, lower=1, trans_a=1, overwrite_b=1)
            left += len(inverse)
        rest = syrk(-1.0, row, 1.0, corner.T, lower=1, overwrite_c=1) if left else corner.T
        diagonal = rest.diagonal().copy()
        for boost in BOOSTS:
            np.fill_diagonal(rest, diagonal + boost * shifts)
            factor, failed = potrf(rest, lower=1)
            if not failed:
                break
        else:
            raise ValueError(
                "The Gram matrix is too near singular for solver='greedy'. Add a ridge."
            )
        inverse = trtri(factor, lower=1, overwrite_c=1)[0]
        targets = np.asfortranarray(Y, self.dtype)
        if left:
            targets = gemm(-1.0, row, np.vstack(self.forward), 1.0, targets)
        self.forward.append(gemm(1.0, inverse, targets))
        self.rows.append(row)
        self.inverses.append(inverse)

    def solve(self) -> np.ndarray:
        """Return (G + diag(shifts))^-1 Y."""
        gemm = linalg.get_blas_funcs("gemm", dtype=self.dtype)
        result = np.vstack(self.forward)
        for row, inverse in zip(reversed(self.rows), reversed(self.inverses), strict=True):
            left = row.shape[1]
            part = result[left : left + len(inverse)]
            part[:] = gemm(1.0, inverse, part, trans_a=1)
            if left:
                result[:left] -= gemm(1.0, row, part, trans_a=1)
        return result
