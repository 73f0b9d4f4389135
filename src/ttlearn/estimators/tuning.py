"""Choosing kernel MANDy's alpha and ridge from the training data."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_random_state

from ttlearn.basis import GaussianKernel, LaplaceKernel, Trigonometric
from ttlearn.basis.gram import gram
from ttlearn.estimators.fitting import prepare
from ttlearn.estimators.mandy import MANDyClassifier, MANDyRegressor
from ttlearn.runtime.checks import check_choice, check_count, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.splits import units_of
from ttlearn.solvers.selection.leave_one_out import held_out_errors

log = logging.getLogger(__name__)

ALPHA_FACTORS = (0.35, 0.5, 0.7, 1.0, 1.4)
RIDGES = (1e-4, 1e-3, 1e-2, 1e-1)


def tune(
    estimator: MANDyClassifier | MANDyRegressor,
    X: ArrayLike,
    y: ArrayLike,
    method: str = "loo",
    alpha_factors: Sequence[float] = ALPHA_FACTORS,
    ridges: Sequence[float] = RIDGES,
    samples: int = 3000,
    random_state: Any = 0,
) -> Any:
    """Return an unfitted copy of ``estimator`` with the alpha and ridge of least held-out error.

    Parameters
    ----------
    estimator : MANDyClassifier or MANDyRegressor
        Its basis must be Trigonometric, GaussianKernel or LaplaceKernel.
    X, y : arrays
        The training samples, and their labels or targets.
    method : {"loo", "validation"}, default="loo"
        The squared error comes from leave-one-out in closed form, or from a quarter held out.
    alpha_factors : sequence of float
        The multiples of ``alpha="auto"`` to try.
    ridges : sequence of float
        The ridges to try, which must be positive.
    samples : int, default=3000
        The size of the random subsample that is used.
    random_state : int or RandomState, default=0
        The seed of that subsample.
    """
    check_choice("The tuning method", method, ("loo", "validation"))
    check_count("samples", samples, least=4)
    for name, values in (("alpha_factors", alpha_factors), ("ridges", ridges)):
        if not np.iterable(values) or not len(values):
            raise ValueError(f"{name} must be a list of numbers; got {values!r}.")
        for value in values:
            check_number(f"Each of {name}", value, zero=False)
    is_mandy = isinstance(estimator, MANDyClassifier | MANDyRegressor)
    basis = (estimator.basis or Trigonometric()) if is_mandy else None
    if not isinstance(basis, Trigonometric | GaussianKernel | LaplaceKernel):
        raise ValueError(
            "Tuning takes kernel MANDy with Trigonometric, GaussianKernel or LaplaceKernel. For "
            "other models use GridSearchCV, or a sweep with validation_size."
        )

    def kind(alpha: Any) -> Any:
        return clone(basis).set_params(alpha=alpha)

    probe = clone(estimator).set_params(basis=kind("auto"), ridge=0.0, solver="auto")
    problem = prepare(probe, X, y)
    rows = problem.rows.X
    targets = problem.rows.Y
    single = np.unique(units_of(rows, targets), return_index=True)[1]  # a copy vouches for its twin
    chosen = check_random_state(random_state).permutation(single)[:samples]
    require_memory(40 * len(chosen) ** 2, memory_budget(None), "Tuning", "Lower its samples.")
    held = len(chosen) // 4 if method == "validation" else 0
    errors: dict[tuple[float, float], float] = {}
    with progress_bar("Tuning", len(alpha_factors)) as bar:
        for alpha in (factor * problem.basis.alpha for factor in alpha_factors):
            found = held_out_errors(
                gram(rows[chosen], basis=kind(alpha)), targets[chosen], ridges, held
            )
            errors |= {(alpha, ridge): error for ridge, error in zip(ridges, found, strict=True)}
            bar.update()
    alpha, ridge = min(errors, key=errors.__getitem__)
    log.info(
        "Chose alpha=%.3g and ridge=%g by %s on %d samples.", alpha, ridge, method, len(chosen)
    )
    return clone(estimator).set_params(basis=kind(alpha), ridge=ridge)
