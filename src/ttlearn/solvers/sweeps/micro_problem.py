"""The local solver of Algorithm 2: regularised least squares for one core."""

import contextlib
import math

import numpy as np

from ttlearn.kernels import contractions, integer_dots, spectral
from ttlearn.solvers.least_squares import minimum_norm
from ttlearn.solvers.sweeps.stacks import RescaledChain
from ttlearn.tensor.stack import Stack, pad_samples

MICRO_SOLVERS = ("truncate", "tikhonov")

# The normal matrix squares the condition number. These are the least rcond that it resolves.
FLOAT32_RCOND = 3e-3
NORMAL_MATRIX_RCOND = 1e-5
INTEGER_RCOND = 1e-2
# Integers' errors average out, to 1e-5 of the largest eigenvalue, where the samples together weigh
# this many times the heaviest.
LEAST_INTEGER_WEIGHT = 200


class LeastSquaresSolver:
    """Solves the micro problem of equation (33), by a truncated SVD or as in equation (32).

    A core comes without the factor exp(``log_scale``), which may be outside the range of float64.
    """

    def __init__(
        self,
        chain: RescaledChain,
        target: np.ndarray,
        rcond: float,
        micro_solver: str,
        integers: bool = False,
    ) -> None:
        """``integers`` lets ``integer_dots`` sum the normal matrix, where it is exact enough."""
        dtype = chain.vectors[0].dtype
        self.rcond = rcond
        self.integers = integers and dtype == np.float32 and rcond >= INTEGER_RCOND
        self.damp = micro_solver == "tikhonov"
        self.threads = chain.threads
        self.target_scale = float(np.abs(target).max()) or 1.0
        self.padded_target = pad_samples(target[None] / self.target_scale, dtype)
        self.nonzero_targets = np.flatnonzero(target).astype(np.uint32)
        self.weighted = np.empty((max(map(len, chain.vectors)), chain.vectors[0].shape[1]), dtype)
        self.log_scale = 0.0
        self.has_solved = False

    def __call__(self, chain: RescaledChain, site: int) -> np.ndarray:
        if site == 0 and self.has_solved:  # the last half-sweep ended with this very problem
            return chain.cores[0]
        self.has_solved = True
        before = chain.stacks[site]
        after = chain.stacks[site + 1]
        # The unknowns keep one order in both directions, as another order rounds differently.
        if chain.is_mirrored:
            return self._solve(after, chain.vectors[site], before).T
        return self._solve(before, chain.vectors[site], after)

    def _solve(self, left: Stack, vectors: np.ndarray, right: Stack) -> np.ndarray:
        weights = left.lengths * right.lengths
        largest = contractions.normalise(weights)
        self.log_scale = math.log(self.target_scale) - math.log(largest)
        self.log_scale -= left.log_scale + right.log_scale

        weighted = self.weighted[: len(vectors)]
        # Lighter samples are lost to rounding in float32, and would only make slow subnormals.
        negligible = 1e-9 if weighted.dtype == np.float32 else 1e-100
        factors = left.units, weighted, right.units
        targets = self.padded_target, self.nonzero_targets
        is_even = self.integers and np.einsum("j,j", weights, weights) >= LEAST_INTEGER_WEIGHT
        dither = integer_dots.DITHER if is_even else None
        if self.rcond < NORMAL_MATRIX_RCOND:
            contractions.weigh(weights, vectors, negligible, weighted)
            solution = self._solve_by_svd(np.einsum("aj,ij,cj->jaic", *factors))
        elif self.threads > 1:
            normals, projections = contractions.normal_equations_in_threads(
                *(left.units, vectors, right.units, weights, negligible, weighted),
                *(*targets, self.threads, dither),
            )
            solution = self._solve_normal(normals.sum(axis=0), projections.sum(axis=0))
        else:
            counted, nonzero = contractions.weigh(weights, vectors, negligible, weighted)
            normal = contractions.normal_matrix(*factors, counted, nonzero, dither)
            solution = self._solve_normal(normal, contractions.project(*factors, *targets))
        return solution.reshape([len(factor) for factor in factors])

    def _solve_by_svd(self, features: np.ndarray) -> np.ndarray:
        """Solve with the micro matrix itself, which has each sample's features in a row."""
        design = features.reshape(len(features), -1)
        ridge = (self.rcond * np.linalg.norm(design, 2)) ** 2 if self.damp else 0.0
        threshold = 1e-15 if self.damp else max(self.rcond, 1e-15)
        return minimum_norm(design, self.padded_target.T, threshold, ridge)

    def _solve_normal(self, normal: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Solve the normal equations, damping or dropping the small eigenvalues."""
        cutoff = self.rcond**2
        if self.damp:
            with contextlib.suppress(np.linalg.LinAlgError):
                return spectral.damped_solve(normal, rhs, cutoff)
        return spectral.filtered_solve(normal, rhs, cutoff, self.damp)
