"""What a solver returns, and what it says about its own work."""

from dataclasses import dataclass

import numpy as np

from ttlearn.tensor import TensorTrain


@dataclass(frozen=True)
class SolverReport:
    """How a fit was solved.

    Attributes
    ----------
    solver : "cholesky", "eigh", "orthonormal", "cg", "sparse", "nystrom" or "greedy"
    reason : why it stopped, or what it did about a singular Gram matrix
    exact : whether this is the least-squares solution up to rounding
    iterations : conjugate-gradient steps, or greedy rounds; 1 for a direct solver
    residual : |Y - G Z| / |Y| at the end of conjugate gradients; None for a direct solver. For
        "sparse" it is that of the whole kernel, estimated from 256 rows
    bytes_per_step : of arrays sent to and from Dask's workers, in a mean iteration
    density : the share of the Gram matrix's entries that "sparse" kept
    """

    solver: str
    reason: str
    exact: bool
    iterations: int = 1
    residual: float | None = None
    bytes_per_step: int | None = None
    density: float | None = None


@dataclass(frozen=True)
class Solution:
    """A fitted f(x), as ``k(x, support) @ weights`` or else as one tensor train per output."""

    report: SolverReport
    support: np.ndarray | None = None
    weights: np.ndarray | None = None
    trains: list[TensorTrain] | None = None
    #: Some targets, and f(x) for each from the other samples, where the solver got that cheaply.
    left_out: tuple[np.ndarray, np.ndarray] | None = None
