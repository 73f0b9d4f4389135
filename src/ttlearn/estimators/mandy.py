"""Kernel MANDy (Algorithm 1 of the paper)."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis import Kernel
from ttlearn.estimators.base import Classifier, Regressor, TensorModel
from ttlearn.runtime.checks import check_choice, check_count, check_number
from ttlearn.runtime.memory import memory_budget
from ttlearn.solvers.mandy import Solution, solve_curve, solve_mandy
from ttlearn.solvers.scores import kernel_scores
from ttlearn.tensor import TensorTrain, TransformedDataTensor


class _MANDy(TensorModel):
    """
    Parameters
    ----------
    basis : Basis or GaussianKernel, default Trigonometric(alpha="auto")
    ridge : float
        Added to the diagonal of the Gram matrix G. The paper uses none.
    solver : "auto", "cholesky" or "cg"
        "cholesky" is exact, and gives the least-squares solution when G is singular. "cg" is
        iterative, and far faster on large data. "auto" is exact while that is cheap.
    memory_limit : bytes, or a size like "4GB"; default: what is available
        For the fit's own arrays. "cg" recomputes the Gram tiles that do not fit.
    tol : float, optional
        The relative residual at which "cg" stops: 1e-2 to classify, 1e-6 to regress.
    max_iter : int
        The most iterations of "cg".

    Attributes
    ----------
    basis_ : the basis, with ``alpha="auto"`` filled in
    report_ : SolverReport: the solver used, its reason for stopping, iterations and residual
    n_iter_ : ``report_.iterations``
    support_ : the distinct training samples, (n, d)
    dual_coef_ : the paper's Z, transposed: (n, outputs)
    trains_ : the coefficient tensor, in place of those two, where G was not formed; else None
    """

    _default_tol: float
    support_: np.ndarray | None

    def __init__(
        self,
        basis: Kernel | None = None,
        ridge: float = 0.0,
        solver: str = "auto",
        memory_limit: int | str | None = None,
        tol: float | None = None,
        max_iter: int = 200,
    ) -> None:
        self.basis = basis
        self.ridge = ridge
        self.solver = solver
        self.memory_limit = memory_limit
        self.tol = tol
        self.max_iter = max_iter

    def _check_settings(self) -> None:
        check_number("ridge", self.ridge)
        check_choice("solver", self.solver, ("auto", "cholesky", "cg"))
        check_count("max_iter", self.max_iter)
        if self.tol is not None:
            check_number("tol", self.tol, below=1, zero=False)

    def _solve(self, X: np.ndarray, Y: np.ndarray) -> None:
        budget, tol = memory_budget(self.memory_limit), self.tol or self._default_tol
        ridge = float(self.ridge)
        solution = solve_mandy(self.basis_, X, Y, ridge, self.solver, budget, tol, self.max_iter)
        self._adopt(solution)
        if self.support_ is not None and np.may_share_memory(self.support_, X):
            self.support_ = self.support_.copy()  # the caller may change X later

    def _adopt(self, solution: Solution) -> Self:
        self.support_ = solution.support
        self.dual_coef_, self.trains_ = solution.weights, solution.trains
        self.report_, self.n_iter_ = solution.report, solution.report.iterations
        return self

    def fit_curve(self, X: ArrayLike, y: ArrayLike, sizes: Sequence[int]) -> list[Self]:
        """Exact models of the first ``sizes`` samples, for the cost of the largest alone.

        All share the classes and the basis that the whole of X gives. This estimator is unchanged.
        """
        template = copy.copy(self)
        samples, targets = template._prepare(X, y)
        if not len(sizes) or not all(0 < size <= len(samples) for size in sizes):
            raise ValueError(f"sizes must be from 1 to {len(samples)}; got {list(sizes)}.")
        budget, ridge = memory_budget(self.memory_limit), float(self.ridge)
        solutions = solve_curve(template.basis_, samples.copy(), targets, ridge, sizes, budget)
        return [copy.copy(template)._adopt(solution) for solution in solutions]

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        if self.support_ is None or self.dual_coef_ is None:
            return super()._evaluate(X)
        return kernel_scores(self.basis_, X, self.support_, self.dual_coef_)

    def coefficient_trains(self) -> list[TensorTrain]:
        """Xi, one tensor train per output. Ranks reach the sample count: for small problems."""
        check_is_fitted(self)
        if self.support_ is None or self.dual_coef_ is None:
            return super().coefficient_trains()
        data = TransformedDataTensor(self._tensor_basis().local_vectors(self.support_))
        return data.combine(self.dual_coef_)


class MANDyClassifier(_MANDy, Classifier):
    __doc__ = f"Kernel MANDy for classification.\n{_MANDy.__doc__}"
    _default_tol = 1e-2


class MANDyRegressor(_MANDy, Regressor):
    __doc__ = f"Kernel MANDy for regression, with one output or many.\n{_MANDy.__doc__}"
    _default_tol = 1e-6
