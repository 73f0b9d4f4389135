"""Algorithm 1: solve G Z = Y, by whichever route suits G.

That solves the paper's problem (12), and f(x) is then equation (29). ``ttlearn.paper.kernel_mandy``
is the slow twin.
"""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from ttlearn.basis import Kernel
from ttlearn.kernels.operand import Factor, GramOperand
from ttlearn.runtime.checks import warn
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.kernel.cg import solve_cg
from ttlearn.solvers.kernel.choice import CHEAP_SAMPLES, choose_solver, exact_bytes
from ttlearn.solvers.kernel.cholesky import TiledCholesky
from ttlearn.solvers.kernel.nystrom import solve_nystrom
from ttlearn.solvers.kernel.sparse import solve_sparse
from ttlearn.solvers.least_squares import (
    THRESHOLD,
    solve_orthonormal,
    warn_if_inexact,
    weigh_samples,
)
from ttlearn.solvers.report import Solution, SolverReport
from ttlearn.tensor import TransformedDataTensor
from ttlearn.tensor.data_tensor import orthonormalisation_cost

log = logging.getLogger(__name__)

MOST_EIGH_SAMPLES = 8_000
MOST_ORTHONORMAL_FLOPS = 1e13
LEAST_RECIPROCAL_CONDITION = 1e-10
SAFE_RIDGE = 1e-7  # of the mean eigenvalue; from there on, Cholesky copes with a singular G
LEFT_OUT_SAMPLES = 200  # whose leave-one-out errors tell whether the fit is any good


class _Problem:
    """Training data with equal samples merged, if they would make G singular.

    Least squares fits the mean of their targets, so that is the merged sample's target.
    """

    def __init__(
        self,
        kernel: Kernel,
        X: np.ndarray,
        Y: np.ndarray,
        ridge: float,
        sample_weights: np.ndarray | None = None,
    ) -> None:
        self.kernel = kernel
        self.basis = kernel.tensor_basis()
        self.X = X
        self.Y = Y
        self.ridge = ridge
        self.sample_weights = np.ones(len(X)) if sample_weights is None else sample_weights
        self.groups = np.arange(len(X))
        self.distinct = X
        if not ridge:
            seen: dict[bytes, int] = {}
            # Adding zero turns -0.0 into 0.0. Digests spare holding a second copy of X.
            digests = (hashlib.sha256((x + 0.0).tobytes()).digest() for x in X)
            self.groups = np.array([seen.setdefault(digest, len(seen)) for digest in digests])
            if len(seen) < len(X):
                self.distinct = X[np.unique(self.groups, return_index=True)[1]]

    def merged(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct ones of the first ``size`` samples, their targets and weights."""
        counts = np.bincount(self.groups[:size], self.sample_weights[:size])
        sums = np.zeros((len(counts), self.Y.shape[1]))
        np.add.at(sums, self.groups[:size], self.Y[:size] * self.sample_weights[:size, None])
        return self.distinct[: len(counts)], sums / counts[:, None], counts

    def can_orthonormalise(self, size: int, budget: int) -> bool:
        if self.basis is None:
            return False
        flops, needed = orthonormalisation_cost((*self.basis.mode_sizes(self.X), size))
        return flops <= MOST_ORTHONORMAL_FLOPS and needed <= budget

    def has_few_features(self) -> bool:
        return self.basis is not None and self.basis.dimension(self.X) < len(self.distinct)

    def prefers_features(self, size: int, budget: int) -> bool:
        """Tell whether to solve with the features themselves, and not with G.

        Having fewer features than samples makes G singular. If a ridge mends that, the cheaper
        route is taken.
        """
        if self.basis is None or not self.has_few_features():
            return False
        flops = orthonormalisation_cost((*self.basis.mode_sizes(self.X), size))[0]
        if self.ridge and size**3 / 3 < flops and _exact_bytes(self) <= budget:
            diagonal = np.prod([np.sum(v**2, axis=0) for v in self.basis.local_vectors(self.X)], 0)
            if self.ridge > SAFE_RIDGE * np.mean(self.sample_weights * diagonal):
                return False
        return self.can_orthonormalise(size, budget)


def solve_mandy(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: float,
    solver: str,
    budget: int,
    tol: float,
    max_iter: int,
    sample_weights: np.ndarray | None = None,
    max_support: int | None = None,
    cutoff: float = 1e-4,
) -> Solution:
    """Solve (G + ridge W^-1) Z = Y with the given solver, where W holds the samples' weights."""
    if solver == "nystrom":
        support, weights, report = solve_nystrom(
            kernel, X, Y, ridge, sample_weights, max_support, budget
        )
        return Solution(report, support, weights)
    problem = _Problem(kernel, X, Y, ridge, sample_weights)
    size = len(problem.distinct)
    if solver == "auto":
        solver, why = _choose(problem, budget)
        log.info("solver='auto' chose %s: %s.", "cg" if solver == "cg" else "an exact solve", why)
    if solver in ("cg", "sparse"):
        support, targets, counts = problem.merged(len(X))
        solve = solve_cg if solver == "cg" else partial(solve_sparse, cutoff=cutoff)
        weights, report = solve(kernel, support, targets, ridge / counts, budget, tol, max_iter)
        solution = Solution(report, support, weights)
    else:
        [solution] = _solve_exact(problem, [len(X)], budget)
    report = solution.report
    steps = ""
    if report.residual is not None:
        steps = f" after {report.iterations} iterations, at residual {report.residual:.1e}"
    log.info("Solved %d distinct samples by %s: %s%s.", size, report.solver, report.reason, steps)
    return solution


def solve_curve(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: float,
    sizes: Sequence[int],
    budget: int,
    sample_weights: np.ndarray | None = None,
) -> list[Solution]:
    """Return the exact solutions on the first ``sizes`` samples, from one factorisation."""
    most = max(sizes)
    used = None if sample_weights is None else sample_weights[:most]
    return _solve_exact(_Problem(kernel, X[:most], Y[:most], ridge, used), sizes, budget)


def _exact_bytes(problem: _Problem) -> int:
    return exact_bytes(*problem.distinct.shape)


def _choose(problem: _Problem, budget: int) -> tuple[str, str]:
    """Return the solver that "auto" stands for, and the reason."""
    if problem.has_few_features() and problem.can_orthonormalise(len(problem.X), budget):
        return "cholesky", "the basis has fewer features than there are samples"
    rows, features = problem.distinct.shape
    choice = choose_solver(rows, features, budget, CHEAP_SAMPLES, problem.kernel.unit_diagonal)
    return choice.solver, choice.reason


def _solve_exact(problem: _Problem, sizes: Sequence[int], budget: int) -> list[Solution]:
    """Solve for each size by Cholesky, or by another exact route if G is singular."""
    if problem.prefers_features(max(sizes), budget):
        why = "more samples than features make G singular"
        return [_solve_singular(problem, size, budget, why) for size in sizes]
    require_memory(
        _exact_bytes(problem),
        budget,
        f"solver='cholesky' on {len(problem.distinct):,} samples",
        "Use solver='cg', which recomputes what does not fit, or fewer samples.",
    )
    factor = _factor_if_well_conditioned(problem, budget)
    if factor is None:
        why = "G is singular or badly conditioned"
        return [_solve_singular(problem, size, budget, why) for size in sizes]
    solutions = []
    for size in sizes:
        support, targets, _ = problem.merged(size)
        reason = "G is positive definite"
        if len(support) < size:
            reason += f" once {size - len(support)} duplicate samples are merged"
        report = SolverReport("cholesky", reason, exact=True)
        weights = factor.solve(targets)
        solution = Solution(report, support, weights)
        if len(support) == factor.size:
            rows = some_rows(factor.size, LEFT_OUT_SAMPLES)
            errors = weights[rows] / factor.inverse_diagonal(rows)[:, None]
            solution = replace(solution, left_out=(targets[rows], targets[rows] - errors))
        solutions.append(solution)
    return solutions


def _factor_if_well_conditioned(problem: _Problem, budget: int) -> Factor | None:
    shifts = problem.ridge / np.bincount(problem.groups, problem.sample_weights)
    samples = problem.kernel.operand(problem.distinct, np.float64)
    try:
        factor = samples.factor(shifts, budget) or TiledCholesky(samples, shifts)
    except np.linalg.LinAlgError:
        return None
    return factor if factor.reciprocal_condition() > LEAST_RECIPROCAL_CONDITION else None


def _solve_singular(problem: _Problem, size: int, budget: int, why: str) -> Solution:
    """Return the least-squares solution, by the most accurate route that is affordable."""
    basis = problem.basis
    ridge = problem.ridge
    if basis is not None and problem.can_orthonormalise(size, budget):
        vectors, targets = weigh_samples(
            basis.local_vectors(problem.X[:size]), problem.Y[:size], problem.sample_weights[:size]
        )
        trains = solve_orthonormal(
            TransformedDataTensor(vectors), targets, THRESHOLD, ridge, budget
        )
        reason = f"{why}, so the features were orthonormalised instead of squared into G"
        return Solution(SolverReport("orthonormal", reason, exact=True), trains=trains)

    support, targets, counts = problem.merged(size)
    samples = problem.kernel.operand(support, np.float64)
    if len(support) <= MOST_EIGH_SAMPLES and 32 * len(support) ** 2 <= budget:
        roots = np.sqrt(counts)[:, None]
        values, vectors = linalg.eigh(samples.symmetric() * roots * roots.T, driver="evd")
        keep = values > 1e-13 * values[-1]
        vectors = vectors[:, keep] * roots
        weights = vectors @ (vectors.T @ targets / (values[keep, None] + ridge))
        if basis is not None and not ridge and not problem.has_few_features():
            sizes = TransformedDataTensor(basis.local_vectors(support)).entry_sizes()
            uneven = [] if basis.unit_diagonal else sizes
            warn_if_inexact(uneven, samples.symmetric() @ weights, targets)
        reason = f"{why}, so its pseudoinverse of rank {keep.sum()} was used"
        return Solution(SolverReport("eigh", reason, exact=True), support, weights)
    return _solve_shifted(samples, support, targets, ridge / counts, why)


def _solve_shifted(
    samples: GramOperand, support: np.ndarray, targets: np.ndarray, ridge: np.ndarray, why: str
) -> Solution:
    """Solve with a tiny ridge, which comes close to least squares and needs no more memory."""
    largest = samples.diagonal().max() or 1.0
    shift = ridge + 1e-12 * len(samples) * largest
    reason = f"{why} and too large for a pseudoinverse, so a ridge of {shift.min():.1e} was used"
    warn(f"{reason}. Set ridge yourself to choose it.", linalg.LinAlgWarning)
    weights = TiledCholesky(samples, shift).solve(targets)
    return Solution(SolverReport("cholesky", reason, exact=False), support, weights)
