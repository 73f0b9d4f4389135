"""Small kernel models, whose leave-one-out errors choose the basis and the ridge of ARR."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.base import clone

from ttlearn.basis import Basis, Centred, GaussianKernel
from ttlearn.basis.bandwidth import variances
from ttlearn.basis.centred import centred_alpha
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.selection.leave_one_out import leave_one_out
from ttlearn.solvers.selection.rows import TrialRows, are_pixels, is_wide

ERROR_TRIAL_SAMPLES = 2000
ERROR_TRIAL_RIDGE = 0.1
BASIS_TRIAL_SAMPLES = 800
LEAST_TRIAL_SAMPLES = 250  # between the two, a trial takes a third of the rows
RIDGES = np.logspace(-3, 3, 13)
LEAST_LABEL_RIDGE = 0.3
NEAR_BEST = 1.005  # regression takes the largest ridge with at most this times the least error
WILD_DEVIATIONS = 3  # a target counts as at most so many deviations from what is expected of it
RADIUS = 5.5  # no picture of MNIST or Fashion-MNIST lies beyond it
DEGREES = 2, 4, 8
MOST_CURVED_ENTRIES = 100  # in all modes; this limits the degree
NARROWINGS = 0.5, 0.25  # factors on alpha, which favour terms in fewer features
# The largest standard deviation over the least. Counts of words share a unit, yet differ widely.
UNEQUAL_SPREADS = 10_000
NARROWING_GAIN = -0.5  # on a table, fewer interactions are safer unless they are clearly worse
REAL_GAIN = 1.5  # standard errors by which a candidate must beat the basis so far


def left_out_labels(X: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a Gaussian kernel model's leave-one-out outputs for one-hot labels."""
    G = GaussianKernel().resolve(X).operand(X, np.float64).symmetric()
    centre = Y.mean(axis=0)
    return leave_one_out(G, Y - centre, ERROR_TRIAL_RIDGE / weights) + centre


def robust_deviations(residuals: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation about 0, as the median of its sizes tells it."""
    sizes = np.abs(residuals)
    typical = 1.4826 * np.median(sizes, axis=0)
    return np.where(typical > 0, typical, sizes.mean(axis=0))


def spread(y: np.ndarray) -> float:
    """Return a standard deviation of the targets that wild ones cannot sway, or 1 if it is 0."""
    return float(robust_deviations(y - np.median(y))) or 1.0


@dataclass(frozen=True)
class Trial:
    """Kernel ridge regression with a basis: its best ridge, and its leave-one-out errors there.

    ``errors`` has one for each sample, and ``noise`` a standard deviation for each output.
    """

    basis: Basis
    ridge: float
    errors: np.ndarray
    noise: np.ndarray

    def beats(self, other: "Trial", standard_errors: float) -> bool:
        gains = other.errors - self.errors
        return bool(gains.mean() > standard_errors * gains.std() / np.sqrt(len(gains)))


def basis_trial_rows(rows: TrialRows) -> TrialRows:
    return rows.distinct(min(max(len(rows) // 3, LEAST_TRIAL_SAMPLES), BASIS_TRIAL_SAMPLES))


def run_trial(basis: Basis, rows: TrialRows, are_labels: bool) -> Trial:
    """Try a resolved basis on distinct rows. Wild targets have no say in the outcome."""
    Y = rows.Y
    weights = rows.weights
    roots = np.sqrt(weights)[:, None]
    G = basis.operand(rows.X, np.float64).symmetric() * roots * roots.T
    values, axes = linalg.eigh(G, driver="evd")
    gains = 1 / (np.maximum(values, 0) + RIDGES[:, None] + 1e-13 * values[-1])
    diagonals = gains @ np.square(axes).T

    def left_out(targets: np.ndarray) -> np.ndarray:
        """Return the leave-one-out outputs, in an array (ridges, samples, outputs)."""
        duals = axes @ (gains[:, :, None] * (axes.T @ (roots * targets)))
        return targets - duals / (roots * diagonals[:, :, None])

    if are_labels:
        centre = Y.mean(axis=0)
        errors = np.square(np.clip(left_out(Y - centre) + centre, 0, 1) - Y).sum(axis=2) * weights
        best = int(np.where(RIDGES < LEAST_LABEL_RIDGE, np.inf, errors.sum(axis=1)).argmin())
        return Trial(basis, rows.usual * float(RIDGES[best]), errors[best], np.ones(Y.shape[1]))

    targets = Y - np.median(Y, axis=0)
    spreads = robust_deviations(targets)
    spreads[spreads == 0] = 1
    targets = targets / spreads
    outputs = np.zeros_like(targets)
    for _ in range(3):
        reach = WILD_DEVIATIONS * robust_deviations(targets - outputs)
        candidates = left_out(np.clip(targets, outputs - reach, outputs + reach))
        errors = np.minimum(np.abs(candidates - targets), WILD_DEVIATIONS).sum(axis=2) * weights
        totals = errors.sum(axis=1)
        best = int(np.flatnonzero(totals <= NEAR_BEST * totals.min())[-1])
        outputs = candidates[best]
    noise = spreads * np.maximum(robust_deviations(targets - outputs), 1e-3)
    return Trial(basis, rows.usual * float(RIDGES[best]), errors[best], noise)


def _alpha_of_each(X: np.ndarray) -> np.ndarray:
    """Return the alphas that give all features the same spread. Wild values hardly count."""
    deviations = np.sqrt(variances(np.clip(X, *np.quantile(X, [0.01, 0.99], axis=0)), None))
    deviations = np.where(deviations > 0, deviations, np.ptp(X, axis=0))
    # A rare flag has a small deviation, and its few rows would be far out and sway every product.
    low, high = X.min(axis=0), X.max(axis=0)
    deviations = np.where(((low == X) | (high == X)).all(axis=0), (high - low) / 2, deviations)
    is_varying = deviations > 1e-12 * np.abs(X).max(axis=0)
    alphas = np.zeros(X.shape[1])
    alphas[is_varying] = centred_alpha(is_varying.astype(float)) / deviations[is_varying]
    return alphas


def with_radius(basis: Centred) -> Centred:
    """Return the basis with a radius, unless it has one."""
    return clone(basis).set_params(radius=basis.radius or RADIUS)


@one_blas_thread()
def choose_basis(
    given: Centred, X: np.ndarray, weights: np.ndarray | None, counted: TrialRows, are_labels: bool
) -> tuple[Centred, Trial | None]:
    """Return a resolved basis, and its trial. Pixels need none.

    A candidate replaces the plain basis only if it is clearly better.
    """
    described = counted.some(5 * BASIS_TRIAL_SAMPLES).X
    alphas = _alpha_of_each(described)
    plain = with_radius(given)
    if not is_wide(X):  # a few columns are a table, and its units must not matter
        plain.set_params(alpha=alphas)
    plain = plain.resolve(X, weights)
    if are_pixels(described):
        return plain, None
    rows = basis_trial_rows(counted)
    best = run_trial(plain, rows, are_labels)

    def consider(standard_errors: float = REAL_GAIN, **changes: object) -> bool:
        nonlocal best
        basis = clone(best.basis).set_params(**changes).resolve(described)
        trial = run_trial(basis, rows, are_labels)
        is_better = trial.beats(best, standard_errors)
        best = trial if is_better else best
        return is_better

    if is_wide(X):
        # Where the features seem to differ in their units, the shared alpha has to prove itself.
        are_unequal = alphas.any() and alphas.max() > UNEQUAL_SPREADS * alphas[alphas > 0].min()
        consider(-REAL_GAIN if are_unequal else REAL_GAIN, alpha=alphas)
    for degree in DEGREES if given.degree is None else ():
        if (degree + 1) * X.shape[1] <= MOST_CURVED_ENTRIES:
            consider(degree=degree)
    alphas = best.basis.get_params()["alpha"]
    # Many samples of many features support more interactions than so small a trial can show.
    for factor in () if is_wide(X) and len(counted) > len(described) else NARROWINGS:
        if not consider(REAL_GAIN if is_wide(X) else NARROWING_GAIN, alpha=factor * alphas):
            break
    return plain if best.basis is plain else clone(best.basis).resolve(X, weights), best
