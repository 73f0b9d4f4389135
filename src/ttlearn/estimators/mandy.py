"""Kernel MANDy (Algorithm 1 of the paper)."""

import copy
import logging
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis import Basis, Kernel
from ttlearn.devices import MissingDevice, on_device
from ttlearn.estimators.base import CHECKED_SAMPLES, Check, Classifier, Regressor, WeightedModel
from ttlearn.estimators.sanity import LEAST_SAMPLES, left_out_outputs
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.runtime.checks import check_choice, check_count, check_flag, check_number
from ttlearn.runtime.memory import memory_budget
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.kernel.greedy import Settings, solve_greedy
from ttlearn.solvers.kernel.mandy import solve_curve, solve_mandy
from ttlearn.solvers.kernel.scores import kernel_scores
from ttlearn.solvers.report import Solution
from ttlearn.solvers.selection.leave_one_out import best_ridge
from ttlearn.tensor import TensorTrain, TransformedDataTensor

log = logging.getLogger(__name__)

SOLVERS = "auto", "cholesky", "cg", "sparse", "nystrom", "greedy"
GREEDY_TOL = 0.035


_PARAMETERS = """
    Parameters
    ----------
    basis : Basis, GaussianKernel or LaplaceKernel, optional
        The local feature map, or the kernel. By default it is ``Trigonometric(alpha="auto")``.
    ridge : float or "auto", default=0
        The number that is added to the diagonal of the Gram matrix G. The paper uses none. "auto"
        takes the ridge of least leave-one-out error, on up to 3,000 samples.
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
    fit_intercept : bool, default=False
        Whether to add a constant to f(x), which the ridge does not shrink.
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


def _mean_squared_error(check: Check) -> float:
    targets, outputs, _ = check
    return float(np.sum((outputs - targets) ** 2) / max(1, len(targets)))


class _MANDy(WeightedModel):
    """What the classifier and the regressor share: f(x) = k(x, support) @ dual weights."""

    _default_tol: float
    support_: np.ndarray | None
    device: Any = None  # for models that were pickled without it

    def __init__(
        self,
        basis: Kernel | None = None,
        ridge: float | str = 0.0,
        solver: str = "auto",
        memory_limit: int | str | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        fit_intercept: bool = False,
        max_support: int | None = None,
        cutoff: float = 1e-4,
        device: Any = None,
    ) -> None:
        self.basis = basis
        self.ridge = ridge
        self.solver = solver
        self.memory_limit = memory_limit
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.max_support = max_support
        self.cutoff = cutoff
        self.device = device

    def _check_settings(self) -> None:
        if not (isinstance(self.ridge, str) and self.ridge == "auto"):
            check_number("ridge", self.ridge)
        check_choice("solver", self.solver, SOLVERS)
        check_flag("fit_intercept", self.fit_intercept)
        if self.max_support is not None:
            check_count("max_support", self.max_support)
        check_number("cutoff", self.cutoff, below=1)
        check_count("max_iter", self.max_iter)
        if self.tol is not None:
            check_number("tol", self.tol, below=1, zero=self.solver == "greedy")
        on_device(self._given_basis(), self.device)

    def _kernel(self) -> Kernel:
        """Return the basis, on the device if there is one."""
        return on_device(self.basis_, self.device)

    def _warn_of_idle_device(self, why: str) -> None:
        if self.device is not None:
            warnings.warn(
                f"The fit gains nothing from device={self.device!r}: {why}.", stacklevel=5
            )

    def _fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        self._check_settings()
        if self.solver == "greedy" and isinstance(X, np.memmap | Stream):
            stream = X if isinstance(X, Stream) else Stream(X)
            targets, weights, sample = self._prepare_stream(stream, y, sample_weight)
            self._fix_ridge(*sample, memory_budget(self.memory_limit))
            self._judge(*self._solve_greedy(stream, targets, weights))
            return self
        if isinstance(X, Stream):
            raise ValueError(
                "Only solver='greedy' takes a stream. Use it, or ttlearn.images.augment."
            )
        return super()._fit(X, y, sample_weight)

    def _solve_greedy(self, stream: Stream, Y: np.ndarray, weights: np.ndarray | None) -> Check:
        """Fit by the greedy solver, with the targets' mean as any intercept. Return its check."""
        tol = GREEDY_TOL if self.tol is None else self.tol
        settings = Settings(self.ridge_, tol, self.max_support, is_classifier(self))
        offset = np.full(Y.shape[1], self.intercept_)
        budget = memory_budget(self.memory_limit)
        solution = solve_greedy(self._kernel(), stream, Y, offset, weights, settings, budget)
        self._keep(solution)
        log.info("solver='greedy' stopped: %s.", solution.report.reason)
        true, found = solution.left_out or (Y[:0], Y[:0])
        return true + offset, found + offset, "held-out samples"

    def _solve(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check | None:
        budget = memory_budget(self.memory_limit)
        tol = self.tol or self._default_tol
        if self.solver == "greedy":
            self._fix_ridge(X, Y, weights, budget)
            return self._solve_greedy(Stream(X), Y, weights)
        targets = self._system(X, Y, weights, budget)
        settings = self.ridge_, self.solver, budget, tol, self.max_iter, weights, self.max_support
        kernel = self._kernel()
        if self.solver == "sparse":
            self._warn_of_idle_device("solver='sparse' runs on the CPU. Use solver='cg'")
            kernel = self.basis_
        solution = solve_mandy(kernel, X, targets, *settings, self.cutoff)
        if solution.trains is not None:
            self._warn_of_idle_device(solution.report.reason)
        mean = self.intercept_
        self._adopt(solution, X, targets, weights)
        if self.support_ is not None and np.may_share_memory(self.support_, X):
            self.support_ = self.support_.copy()  # the caller may change X later
        if solution.left_out is None:
            return None
        true, found = (part[:, : Y.shape[1]] + mean for part in solution.left_out)
        return true, found, "held-out samples"

    def _fix_ridge(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, budget: int
    ) -> None:
        if self.ridge == "auto":
            self.ridge_ = best_ridge(self.basis_, X, Y - self.intercept_, weights, budget)
        else:
            self.ridge_ = float(self.ridge)

    def _keep(self, solution: Solution) -> None:
        self.support_ = solution.support
        self.dual_coef_ = solution.weights
        self.trains_ = solution.trains
        self.report_ = solution.report
        self.n_iter_ = solution.report.iterations

    def _system(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, budget: int
    ) -> np.ndarray:
        """Fix the ridge, and return the right-hand sides: an intercept needs one of ones too."""
        self._fix_ridge(X, Y, weights, budget)
        if not self.fit_intercept:
            return Y
        centred = Y - self.intercept_
        # Of the targets' size, so that an iterative solver attends to both.
        return np.column_stack([centred, np.full(len(Y), np.abs(centred).mean() or 1.0)])

    def _adopt(
        self, solution: Solution, X: np.ndarray, targets: np.ndarray, weights: np.ndarray | None
    ) -> Self:
        self._keep(solution)
        if self.fit_intercept:
            self._move_constant_to_intercept(X, targets, weights)
        return self

    def _move_constant_to_intercept(
        self, X: np.ndarray, targets: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """Find the best intercept from the fit of the extra column of ones, and drop that column.

        The fit of y - b is that of y less b times that of 1. The best b leaves residuals, and so
        dual weights, that sum to zero.
        """
        if self.dual_coef_ is not None and self.report_.solver in ("cholesky", "cg", "sparse"):
            sums = self.dual_coef_.sum(axis=0)
            scale = 0.0
        else:
            sums = np.average(targets - self._evaluate(X), 0, weights)
            scale = targets[0, -1]
        # A basis that holds the constant leaves no residual, and then any b is as good.
        shares = sums[:-1] / sums[-1] if sums[-1] > 1e-9 * scale else np.zeros(len(sums) - 1)
        self.intercept_ = self.intercept_ + shares * targets[0, -1]
        if self.dual_coef_ is not None:
            self.dual_coef_ = self.dual_coef_[:, :-1] - self.dual_coef_[:, -1:] * shares
        elif self.trains_ is not None:
            *trains, ones = self.trains_
            pairs = zip(trains, shares, strict=True)
            self.trains_ = [train - ones * share if share else train for train, share in pairs]

    def _check_fit(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Check:
        terms = self.basis_.dimension(X) if isinstance(self.basis_, Basis) else len(X)
        if self.support_ is not None and self.report_.solver == "nystrom":
            terms = len(self.support_)
        if 4 * terms < len(X):  # too few to overfit
            return super()._check_fit(X, Y, weights)
        budget = memory_budget(self.memory_limit)
        trial = left_out_outputs(self.basis_, X, Y, self.intercept_, self.ridge_, weights, budget)
        if self.support_ is None or self.report_.solver != "nystrom":
            return trial
        # The trial is of an exact solver, which may do far better than a few kernels.
        kept = {sample.tobytes() for sample in self.support_}
        rows = [k for k in some_rows(len(X), CHECKED_SAMPLES) if X[k].tobytes() not in kept]
        if len(rows) < LEAST_SAMPLES:
            return trial
        outputs = self._evaluate(X[rows]) + self.intercept_
        outside = Y[rows], outputs, "training samples outside its support"
        return max(trial, outside, key=_mean_squared_error)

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
        samples, targets, weights = template._prepare(X, y, sample_weight)
        if not len(sizes) or not all(0 < size <= len(samples) for size in sizes):
            raise ValueError(f"sizes must be from 1 to {len(samples)}; got {list(sizes)}.")
        budget = memory_budget(self.memory_limit)
        targets = template._system(samples, targets, weights, budget)
        problem = template._kernel(), samples.copy(), targets, template.ridge_
        models = []
        for size, solution in zip(
            sizes, solve_curve(*problem, sizes, budget, weights), strict=True
        ):
            seen = samples[:size], targets[:size], None if weights is None else weights[:size]
            models.append(copy.copy(template)._adopt(solution, *seen))
        return models

    def _evaluate(self, X: np.ndarray) -> np.ndarray:
        if self.support_ is None or self.dual_coef_ is None:
            return super()._evaluate(X)
        try:
            kernel = self._kernel()
        except MissingDevice:
            log.info("device=%r is not here, so Numba predicts.", self.device)
            kernel = self.basis_
        return kernel_scores(kernel, X, self.support_, self.dual_coef_)

    def coefficient_trains(self) -> list[TensorTrain]:
        """Return Xi as one tensor train per output. Its ranks reach the number of samples."""
        check_is_fitted(self)
        if self.support_ is None or self.dual_coef_ is None:
            return super().coefficient_trains()
        data = TransformedDataTensor(self._tensor_basis().local_vectors(self.support_))
        return data.combine(self.dual_coef_)


class MANDyClassifier(_MANDy, Classifier):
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

    def __init__(
        self,
        basis: Kernel | None = None,
        ridge: float | str = 0.0,
        solver: str = "auto",
        memory_limit: int | str | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        fit_intercept: bool = False,
        max_support: int | None = None,
        class_weight: Any = None,
        cutoff: float = 1e-4,
        device: Any = None,
    ) -> None:
        super().__init__(
            basis, ridge, solver, memory_limit, tol, max_iter, fit_intercept, max_support, cutoff
        )
        self.class_weight = class_weight
        self.device = device


class MANDyRegressor(_MANDy, Regressor):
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
