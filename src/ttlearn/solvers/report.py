"""What a solver says about its own work."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverReport:
    """How a fit was solved.

    Attributes
    ----------
    solver : "cholesky", "eigh", "orthonormal", "cg" or "nystrom"
    reason : why it stopped, or what it did about a singular Gram matrix
    exact : whether this is the least-squares solution up to rounding
    iterations : conjugate-gradient steps; 1 for a direct solver
    residual : |Y - G Z| / |Y| at the end of conjugate gradients; None for a direct solver
    """

    solver: str
    reason: str
    exact: bool
    iterations: int = 1
    residual: float | None = None
