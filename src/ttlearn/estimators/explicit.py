"""The two methods that kernel MANDy builds on: SINDy and classic MANDy."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import ArrayLike

from ttlearn.basis import Basis
from ttlearn.estimators import fitting
from ttlearn.estimators.base import Regressor
from ttlearn.estimators.problem import Problem
from ttlearn.fitted.base import tensor_basis
from ttlearn.fitted.trains import Trains
from ttlearn.runtime.checks import check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.solvers.least_squares import (
    THRESHOLD,
    exact_train,
    solve_orthonormal,
    sparse_regression,
    weigh_samples,
)
from ttlearn.tensor import TensorTrain, TransformedDataTensor


@dataclass(eq=False, repr=False)
class ClassicMANDyRegressor(Regressor):
    """Least squares by the pseudoinverse of the data tensor, which is classic MANDy.

    It orthonormalises the features in the tensor-train format, and forms no Gram matrix. So it
    does not square the condition number, which suits exact data from a dynamical system.

    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")``.
    threshold : float, default=1e-11
        Singular values under this share of the largest are dropped. With at least as many samples
        as features, they are those of the features scaled to one size.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available.

    Attributes
    ----------
    basis_ : Basis
        The basis, with ``alpha="auto"`` filled in.
    trains_ : list of TensorTrain
        The coefficient tensor of each output.

    Examples
    --------
    >>> import numpy as np
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> ClassicMANDyRegressor(Polynomial(2)).fit(X, 2 * X[:, 0] * X[:, 1]).equations()
    ['f0 = 2 x0 x1']
    """

    basis: Basis | None = None
    threshold: float = THRESHOLD
    memory_limit: int | str | None = None

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to samples X of shape (m, d). A weight of 2 counts as the sample given twice."""
        return fitting.fit(self, X, y, sample_weight)

    @property
    def trains_(self) -> list[TensorTrain]:
        return self.tensor_.trains

    def _check_settings(self) -> None:
        check_number("threshold", self.threshold, below=1)

    def _solve(self, problem: Problem) -> None:
        basis = tensor_basis(problem.basis)
        rows = problem.rows
        vectors, Y = weigh_samples(basis.local_vectors(rows.X), rows.Y, rows.weights)
        data = TransformedDataTensor(vectors)
        budget = memory_budget(self.memory_limit)
        self.tensor_ = Trains(basis, solve_orthonormal(data, Y, self.threshold, 0.0, budget))


@dataclass(eq=False, repr=False)
class SINDyRegressor(Regressor):
    """Least squares on the explicit features, with small terms removed as in SINDy.

    The basis must be small enough to write out. Of several solutions it takes the one of least
    norm.

    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")``.
    threshold : float, default=1e-11
        Singular values under this share of the largest are dropped. With at least as many samples
        as features, they are those of the features scaled to one size.
    cutoff : float, default=0
        Coefficients under it are set to zero and the rest refitted, until none are left.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available.
    relative_cutoff : float, default=0
        The same as ``cutoff``, for terms that add less than this share of their output's root mean
        square. It finds the same terms in any units.

    Attributes
    ----------
    coef_ : array of shape (outputs, n_1, ..., n_p)
        The coefficients, with an axis for each mode.
    trains_ : list of TensorTrain
        The same, as one train for each output.

    Examples
    --------
    >>> import numpy as np
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> SINDyRegressor(Polynomial(2)).fit(X, 2 * X[:, 0] * X[:, 1]).equations()
    ['f0 = 2 x0 x1']
    """

    basis: Basis | None = None
    threshold: float = THRESHOLD
    cutoff: float = 0.0
    memory_limit: int | str | None = None
    relative_cutoff: float = 0.0

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to samples X of shape (m, d) and their targets y."""
        return fitting.fit(self, X, y)

    @property
    def trains_(self) -> list[TensorTrain]:
        return self.tensor_.trains

    def _check_settings(self) -> None:
        check_number("threshold", self.threshold, below=1)
        check_number("cutoff", self.cutoff)
        check_number("relative_cutoff", self.relative_cutoff, below=1)

    def _solve(self, problem: Problem) -> None:
        basis = tensor_basis(problem.basis)
        X = problem.rows.X
        Y = problem.rows.Y
        require_memory(
            32 * basis.dimension(X) * (len(X) + Y.shape[1]),
            memory_budget(self.memory_limit),
            "SINDy's explicit feature matrix",
            "Use kernel MANDy or ARR, which never form it.",
        )
        data = TransformedDataTensor(basis.local_vectors(X))
        coefficients = sparse_regression(
            data.to_matrix(), Y, self.threshold, self.cutoff, self.relative_cutoff
        )
        self.coef_ = coefficients.T.reshape(-1, *data.shape[:-1])
        self.tensor_ = Trains(basis, [exact_train(tensor) for tensor in self.coef_])
