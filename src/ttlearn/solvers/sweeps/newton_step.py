"""The local solver for any loss: a Newton step on one core, with a line search.

It minimises the weighted sum of the losses, plus ridge times the train's squared norm. With the
other cores orthonormal, that is the norm of the core being solved.
"""

from dataclasses import dataclass

import numpy as np

from ttlearn.kernels import contractions, newton, spectral
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros
from ttlearn.losses import Loss, SquaredHinge
from ttlearn.solvers.loss_probes import call
from ttlearn.solvers.sweeps.stacks import PlainChain

HESSIAN_SAMPLES = 8  # for each entry of a core
LEAST_HESSIAN_SAMPLES = 1000
MOST_TRIAL_STEPS = 12
NEAR_ENOUGH = 0.2  # a step within this share of the best one is taken as it is


@dataclass(frozen=True)
class WorkingSet:
    """Some samples' local vectors, targets and weights, padded for the kernels.

    A sample's goal is the output at which its loss is least, or becomes flat.
    """

    vectors: list[np.ndarray]
    targets: np.ndarray
    weights: np.ndarray
    goals: np.ndarray


class LossTerms:
    """The samples' losses as a function of their outputs, through the loss's own three methods.

    Where a loss is straight or concave, its curvature would send a Newton step far beyond the goal.
    So the curvature is at least that of the parabola with the same slope and its vertex at the
    goal, or ``least_distance`` away.
    """

    def __init__(self, loss: Loss, samples: WorkingSet, least_distance: float) -> None:
        self.loss = loss
        self.targets = samples.targets
        self.weights = samples.weights
        self.goals = samples.goals
        self.least_distance = least_distance
        self.values: np.ndarray | None = None

    def derivatives(self, outputs: np.ndarray, pulls: np.ndarray, bends: np.ndarray) -> None:
        """Write minus half of each weighted gradient, and half of each weighted curvature."""
        gradients = call(self.loss.gradient, outputs, self.targets)
        curvatures = call(self.loss.curvature, outputs, self.targets)
        newton.weigh_derivatives(
            *(gradients, curvatures, outputs, self.goals, self.least_distance, self.weights),
            *(pulls, bends),
        )

    def line_search(
        self, outputs: np.ndarray, change: np.ndarray, descent: float, slope: float, bend: float
    ) -> float:
        """Move ``outputs`` along ``change`` by a step that lowers the objective, and return it.

        Along the line, the objective starts with the derivative -2 ``descent``, and the ridge term
        grows by 2 ``slope`` step + ``bend`` step^2.
        """
        if self.values is None:
            self.values = call(self.loss.value, outputs, self.targets)
        step = 1.0
        for _ in range(MOST_TRIAL_STEPS):
            moved = outputs + outputs.dtype.type(step) * change
            values = call(self.loss.value, moved, self.targets)
            rise = newton.weighted_rise(self.values, values, self.weights)
            rise += 2 * slope * step + bend * step**2
            # A parabola through the start, its derivative and this point has its vertex here.
            excess = rise + 2 * descent * step
            vertex = descent * step**2 / excess if excess > 0 else step
            if rise <= 0 and vertex > (1 - NEAR_ENOUGH) * step:
                outputs[:] = moved
                self.values = values
                return step
            step = max(vertex, step / 10) if np.isfinite(rise) else step / 10
        return 0.0


class HingeTerms(LossTerms):
    """The same for the squared hinge loss, in fused kernels."""

    def derivatives(self, outputs: np.ndarray, pulls: np.ndarray, bends: np.ndarray) -> None:
        newton.hinge_derivatives(outputs, self.targets, self.weights, pulls, bends)

    def line_search(
        self, outputs: np.ndarray, change: np.ndarray, descent: float, slope: float, bend: float
    ) -> float:
        return newton.hinge_line_search(outputs, change, self.targets, self.weights, slope, bend)


# By exact type, since a subclass may have changed the loss.
FUSED_TERMS: dict[type, type[LossTerms]] = {SquaredHinge: HingeTerms}


class NewtonSolver:
    """Takes a Newton step on one core after another, and tracks the samples' outputs.

    The gradient is exact, and the Hessian comes from a draw of the samples.
    """

    def __init__(
        self,
        chain: PlainChain,
        terms: LossTerms,
        intercept: float,
        ridge: float,
        rng: np.random.Generator,
    ) -> None:
        """The chain has its right stacks."""
        self.terms = terms
        self.ridge = ridge
        self.rng = rng
        self.dtype = chain.vectors[0].dtype
        padded = chain.vectors[0].shape[1]
        self.work = aligned_empty((max(map(len, chain.cores)), padded), self.dtype)
        self.pulls = aligned_empty((1, padded), self.dtype)
        self.bends = aligned_empty((padded,), self.dtype)
        self.scaled = aligned_zeros((max(map(len, chain.vectors)), padded), self.dtype)
        self.outputs = self._outputs(chain, 0, chain.cores[0]) + self.dtype.type(intercept)

    def _outputs(self, chain: PlainChain, site: int, core: np.ndarray) -> np.ndarray:
        left = chain.stacks[site]
        right = chain.stacks[site + 1]
        core = core.astype(self.dtype)
        return newton.core_outputs(left, chain.vectors[site], core, right, self.work)

    def __call__(self, chain: PlainChain, site: int) -> np.ndarray:
        left = chain.stacks[site]
        right = chain.stacks[site + 1]
        vectors = chain.vectors[site]
        core = chain.cores[site]
        entries = core.ravel()
        scaled = self.scaled[: len(vectors)]

        self.terms.derivatives(self.outputs, self.pulls[0], self.bends)
        most = max(LEAST_HESSIAN_SAMPLES, HESSIAN_SAMPLES * core.size)
        active, drawn = newton.draw_for_hessian(
            self.pulls[0], self.bends, vectors, most, self.rng.random(), scaled
        )
        descent = contractions.project(left, vectors, right, self.pulls, active)
        descent -= self.ridge * entries
        if not descent.any():
            return core
        hessian = contractions.normal_matrix(left, scaled, right, drawn, drawn, None)
        direction = spectral.newton_direction(hessian, descent, self.ridge)

        change = self._outputs(chain, site, direction.reshape(core.shape))
        slope = self.ridge * (entries @ direction)
        bend = self.ridge * (direction @ direction)
        step = self.terms.line_search(self.outputs, change, descent @ direction, slope, bend)
        return core + step * direction.reshape(core.shape)
