"""Kernel MANDy (Algorithm 1 of the paper)."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from ttlearn.basis import Basis, Kernel
from ttlearn.basis.gram import resolve_basis
from ttlearn.devices import on_device
from ttlearn.estimators import fitting
from ttlearn.estimators.base import Classifier, Estimator, Regressor
from ttlearn.estimators.problem import Evidence, Problem, Rows
from ttlearn.estimators.sanity import (
    CHECKED_SAMPLES,
    LEAST_SAMPLES,
    evidence_of,
    left_out_outputs,
    on_training_samples,
    warn_if_poor,
)
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.fitted.kernel_sum import KernelSum
from ttlearn.fitted.trains import Trains
from ttlearn.runtime.checks import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    is_auto,
    warn,
)
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.kernel.greedy import Settings, solve_greedy
from ttlearn.solvers.kernel.mandy import solve_curve, solve_mandy
from ttlearn.solvers.report import Solution
from ttlearn.solvers.selection.kernel_search import choose_kernel, choose_ridge
from ttlearn.solvers.selection.rows import trial_rows
from ttlearn.tensor import TensorTrain

log = logging.getLogger(__name__)

SOLVERS = "auto", "cholesky", "cg", "sparse", "nystrom", "greedy"
GREEDY_TOL = 0.035


_PARAMETERS = """
    Parameters
    ----------
    basis : Basis, GaussianKernel or LaplaceKernel, optional
        The local feature map, or the kernel. By default it is ``Trigonometric``, with one alpha for
        pixels, and on a table with one for each column.
    ridge : float or "auto", default="auto"
        The number that is added to the diagonal of the Gram matrix G. The paper uses none. "auto"
        takes the ridge of least leave-one-out error on some of the samples.
    solver : {"auto", "cholesky", "cg", "sparse", "nystrom", "greedy"}, default="auto"
        How the linear system is solved.

        - "auto" is exact while that is cheap, and takes "cg" beyond.
        - "cholesky" is exact, and gives the least-squares solution when G is singular.
        - "cg" runs conjugate gradients, which are far faster on large data.
        - "sparse" iterates on the entries of G above ``cutoff``, which suits a narrow kernel.
        - "nystrom" fits all samples with the kernels of a random few, in linear time.
        - "greedy" keeps only the samples that the model needs most. X may then be memory-mapped,
          or a stream from ``ttlearn.images.augmented``.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available. "cg" recomputes the Gram tiles that do not fit.
    tol : float, optional
        The relative residual at which "cg" and "sparse" stop. By default it is 1e-2 for
        classification and 1e-6 for regression. For "greedy" it is the share by which the held-out
        error must fall as the support grows by 15%, by default 0.035; an error rate under a tenth
        counts as a tenth, and 0 goes on to ``max_support``.
    max_iter : int, default=200
        The most iterations of "cg" and "sparse".
    fit_intercept : bool or "auto", default="auto"
        Whether to add a constant to f(x), which the ridge does not shrink. "auto" does for a
        regressor that chooses its basis, or chooses a ridge above 0.
    max_support : int, optional
        The most samples that "greedy" or "nystrom" keeps. For the latter it is 2,048 by default.
    cutoff : float, default=1e-4
        "sparse" drops the entries of G up to this size. It checks its answer against the whole
        kernel, which predictions use, and corrects it where the dropped entries matter."""

_DEVICE_DOC = """
    device : str, optional
        A PyTorch device, such as "cuda" or "cpu", that computes G. By default Numba does. Where
        the device is missing, a fitted model predicts by Numba."""

_ATTRIBUTES = """

    Attributes
    ----------
    basis_ : Basis or Kernel
        The basis, with ``alpha="auto"`` filled in.
    ridge_ : float
        The ridge that was used.
    intercept_ : float or array of shape (outputs,)
        The constant of each output.
    report_ : SolverReport
        The solver that was used, its reason for stopping, its iterations and its residual.
    n_iter_ : int
        The number of iterations, as in ``report_``.
    support_ : array of shape (n, features)
        The samples that the model keeps.
    dual_coef_ : array of shape (n, outputs)
        Their weights, which are the paper's Z, transposed.
    trains_ : list of TensorTrain or None
        The coefficient tensor, if it was found without forming G. It then stands in for
        ``support_`` and ``dual_coef_``, which are None."""


def _mean_squared_error(evidence: Evidence) -> float:
    targets, outputs, _ = evidence
    return float(np.sum((outputs - targets) ** 2) / max(1, len(targets)))


@dataclass(eq=False, repr=False)
class MANDy(Estimator):
    """What the classifier and the regressor share: f(x) = k(x, support) @ dual weights."""

    _default_tol: ClassVar[float]

    basis: Kernel | None = None
    ridge: float | str = "auto"
    solver: str = "auto"
    memory_limit: int | str | None = None
    tol: float | None = None
    max_iter: int = 200
    fit_intercept: bool | str = "auto"
    max_support: int | None = None
    _: KW_ONLY
    cutoff: float = 1e-4
    device: Any = None

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to samples X of shape (m, d). A weight of 2 counts as the sample given twice."""
        return fitting.fit(self, X, y, sample_weight)

    def fit_curve(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sizes: Sequence[int],
        sample_weight: ArrayLike | None = None,
    ) -> list[Self]:
        """Return exact models of the first ``sizes`` samples, for the cost of the largest alone.

        All share the classes, the basis and the ridge that the whole of X gives. Samples of weight
        0 do not count towards a size. This estimator is unchanged.
        """
        template = copy.copy(self)
        samples = np.asarray(X) if isinstance(X, np.memmap) else X  # so that it is no stream
        problem = fitting.prepare(template, samples, y, sample_weight)
        rows = template._system(problem.rows)
        if not len(sizes) or not all(0 < size <= len(rows) for size in sizes):
            raise ValueError(f"sizes must be from 1 to {len(rows)}; got {list(sizes)}.")
        system = on_device(problem.basis, self.device), rows.X.copy(), rows.Y, template.ridge_
        solutions = solve_curve(*system, sizes, memory_budget(self.memory_limit), rows.weights)
        models = [copy.copy(template) for _ in sizes]
        for model, size, solution in zip(models, sizes, solutions, strict=True):
            model._keep(
                problem.basis, model._without_constant(problem.basis, solution, rows[:size])
            )
        return models

    @property
    def support_(self) -> np.ndarray | None:
        return self.tensor_.kept_samples

    @property
    def dual_coef_(self) -> np.ndarray | None:
        return None if self.support_ is None else self.tensor_.weights

    @property
    def trains_(self) -> list[TensorTrain] | None:
        return self.tensor_.trains if self.support_ is None else None

    def _check_settings(self) -> None:
        if not is_auto(self.ridge):
            check_number("ridge", self.ridge)
        check_choice("solver", self.solver, SOLVERS)
        if not is_auto(self.fit_intercept):
            check_flag("fit_intercept (unless 'auto')", self.fit_intercept)
        if self.max_support is not None:
            check_count("max_support", self.max_support)
        check_number("cutoff", self.cutoff, below=1)
        check_count("max_iter", self.max_iter)
        if self.tol is not None:
            check_number("tol", self.tol, below=1, zero=self.solver == "greedy")
        on_device(self._given_basis(), self.device)

    def _training_input(self, X: Any, is_new: bool) -> Any:
        return Stream(X) if self._takes_streams and isinstance(X, np.memmap) else X

    @property
    def _takes_streams(self) -> bool:
        return self.solver == "greedy"

    def _set_up(self, problem: Problem) -> Problem:
        rows = problem.rows
        budget = memory_budget(self.memory_limit)
        ridge = None if is_auto(self.ridge) else float(self.ridge)
        is_chosen = ridge is None or self.basis is None
        centres = (
            is_chosen and not is_classifier(self)
            if is_auto(self.fit_intercept)
            else bool(self.fit_intercept)
        )
        if self.basis is None:
            counted = trial_rows(rows.X, rows.Y, rows.weights)
            basis: Kernel
            basis, ridge, _ = choose_kernel(counted, centres, ridge, budget)
        else:
            basis = resolve_basis(self.basis, rows.X, rows.weights)
            if ridge is None:
                ridge = choose_ridge(
                    basis, trial_rows(rows.X, rows.Y, rows.weights), centres, budget
                )
                centres = centres and not (is_auto(self.fit_intercept) and ridge == 0)  # exact data
        self.ridge_ = ridge
        if centres:
            self.intercept_ = np.average(rows.Y, 0, rows.weights)
        return replace(problem, basis=basis)

    def _solve(self, problem: Problem) -> Evidence | None:
        if self.solver == "greedy":
            return self._solve_greedy(problem)
        rows = self._system(problem.rows)
        kernel = on_device(problem.basis, self.device)
        if self.solver == "sparse":
            self._warn_of_idle_device("solver='sparse' runs on the CPU. Use solver='cg'")
            kernel = problem.basis
        solution = solve_mandy(
            *(kernel, rows.X, rows.Y, self.ridge_, self.solver, memory_budget(self.memory_limit)),
            *(self.tol or self._default_tol, self.max_iter, rows.weights, self.max_support),
            self.cutoff,
        )
        if solution.support is None:
            self._warn_of_idle_device(solution.report.reason)
        elif np.may_share_memory(solution.support, rows.X):  # the caller may change X later
            solution = replace(solution, support=solution.support.copy())
        mean = self.intercept_
        self._keep(problem.basis, self._without_constant(problem.basis, solution, rows))
        if solution.left_out is None:
            return None
        true, found = (part[:, : problem.rows.Y.shape[1]] + mean for part in solution.left_out)
        return Evidence(true, found)

    def _solve_greedy(self, problem: Problem) -> Evidence:
        """Fit by the greedy solver, with the targets' mean as any intercept."""
        rows = problem.whole
        tol = GREEDY_TOL if self.tol is None else self.tol
        settings = Settings(self.ridge_, tol, self.max_support, is_classifier(self))
        offset = np.full(rows.Y.shape[1], self.intercept_)
        kernel = on_device(problem.basis, self.device)
        budget = memory_budget(self.memory_limit)
        solution = solve_greedy(kernel, rows.X, rows.Y, offset, rows.weights, settings, budget)
        self._keep(problem.basis, solution)
        log.info("solver='greedy' stopped: %s.", solution.report.reason)
        true, found = solution.left_out or (rows.Y[:0], rows.Y[:0])
        return Evidence(true + offset, found + offset)

    def _warn_of_idle_device(self, why: str) -> None:
        if self.device is not None:
            warn(f"The fit gains nothing from device={self.device!r}: {why}.")

    def _keep(self, basis: Kernel, solution: Solution) -> None:
        self.report_ = solution.report
        self.n_iter_ = solution.report.iterations
        self.tensor_ = _tensor(basis, solution)

    def _system(self, rows: Rows) -> Rows:
        """Return the rows with their right-hand sides: an intercept needs one of ones too."""
        if not np.ndim(self.intercept_):
            return rows
        centred = rows.Y - self.intercept_
        # Of the targets' size, so that an iterative solver attends to both.
        ones = np.full(len(rows), np.abs(centred).mean() or 1.0)
        return replace(rows, Y=np.column_stack([centred, ones]))

    def _without_constant(self, basis: Kernel, solution: Solution, system: Rows) -> Solution:
        """Find the best intercept from the fit of the extra column of ones, and drop that column.

        The fit of y - b is that of y less b times that of 1. The best b leaves residuals, and so
        dual weights, that sum to zero.
        """
        if not np.ndim(self.intercept_):
            return solution
        one = system.Y[0, -1]
        duals = solution.weights
        if duals is not None and solution.report.solver in ("cholesky", "cg", "sparse"):
            sums = duals.sum(axis=0)
            scale = 0.0
        else:
            outputs = _tensor(basis, solution).answer(system.X, self.device)
            sums = np.average(system.Y - outputs, 0, system.weights)
            scale = one
        # A basis that holds the constant leaves no residual, and then any b is as good.
        shares = sums[:-1] / sums[-1] if sums[-1] > 1e-9 * scale else np.zeros(len(sums) - 1)
        self.intercept_ = self.intercept_ + shares * one
        if duals is not None:
            return replace(solution, weights=duals[:, :-1] - duals[:, -1:] * shares)
        *trains, ones = solution.trains or []
        pairs = zip(trains, shares, strict=True)
        trains = [train - ones * share if share else train for train, share in pairs]
        return replace(solution, trains=trains)

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        warn_if_poor(self, held_out or self._evidence(problem.rows))

    def _evidence(self, rows: Rows) -> Evidence:
        terms = self.basis_.dimension(rows.X) if isinstance(self.basis_, Basis) else len(rows)
        random_few = self.support_ if self.report_.solver == "nystrom" else None
        if 4 * (terms if random_few is None else len(random_few)) < len(rows):
            return on_training_samples(self, rows)  # there are too few terms to overfit
        budget = memory_budget(self.memory_limit)
        trial = left_out_outputs(self.basis_, rows, self.intercept_, self.ridge_, budget)
        if random_few is None:
            return trial
        # The trial is of an exact solver, which may do far better than a few kernels.
        kept = {sample.tobytes() for sample in random_few}
        some = rows[some_rows(len(rows), CHECKED_SAMPLES)]
        others = some[np.array([sample.tobytes() not in kept for sample in some.X])]
        if len(others) < LEAST_SAMPLES:
            return trial
        outside = evidence_of(self, others, "training samples outside its support")
        return max(trial, outside, key=_mean_squared_error)


def _tensor(basis: Kernel, solution: Solution) -> KernelSum | Trains:
    if solution.support is None or solution.weights is None:
        return Trains(basis, solution.trains or [])
    return KernelSum(basis, solution.support, solution.weights)


@dataclass(eq=False, repr=False, kw_only=True)
class MANDyClassifier(MANDy, Classifier):
    __doc__ = f"""Kernel MANDy for classification, the paper's Algorithm 1.

    It fits one-hot labels by least squares on the tensor product of the samples' local vectors, and
    predicts the class of the largest output. The features are never written out, as their Gram
    matrix is the entrywise product of one small Gram matrix for each mode.
{_PARAMETERS}{CLASS_WEIGHT_DOC}{_DEVICE_DOC}{_ATTRIBUTES}
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> MANDyClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.98
    True
    """
    _default_tol = 1e-2

    class_weight: Any = None


class MANDyRegressor(MANDy, Regressor):
    __doc__ = f"""Kernel MANDy for regression, with one output or many.

    It fits the targets by least squares on the tensor product of the samples' local vectors. The
    features are never written out, as their Gram matrix is the entrywise product of one small Gram
    matrix for each mode. With a small basis, ``equations`` gives the result as formulas.
{_PARAMETERS}{_DEVICE_DOC}{_ATTRIBUTES}

    Examples
    --------
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> MANDyRegressor(Polynomial(2)).fit(X, 2 * X[:, 0] * X[:, 1]).equations()
    ['f0 = 2 x0 x1']
    """
    _default_tol = 1e-6
