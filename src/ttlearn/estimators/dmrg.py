"""The method of Stoudenmire and Schwab (arXiv 1605.05775), which the paper compares with."""

import numpy as np

from ttlearn.basis import Basis
from ttlearn.estimators.base import Classifier, SweptModel
from ttlearn.runtime.checks import check_choice, check_count, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.solvers.sweeps.dmrg import OPTIMIZERS, Settings, fit_dmrg
from ttlearn.solvers.sweeps.starts import bond_ranks


class DMRGClassifier(SweptModel, Classifier):
    """One tensor train for all classes, improved two cores at a time.

    Parameters
    ----------
    basis : Basis, default Trigonometric(alpha="auto")
    rank : int
        The largest TT rank. The SVD at each bond chooses the rank up to it.
    sweeps : int
        Passes to the last core and back. The last one ends with the label in the middle.
    steps : int
        Descent steps at each bond.
    optimizer : "cg" or "gradient"
    cutoff : float
        The relative error that an SVD may make to lower a rank.
    damping : float
        Directions with less than this share of the largest variance learn slowly.
    memory_limit : bytes, or a size like "4GB"; default: what is available

    Attributes
    ----------
    trains_ : the train's slice for each class; they differ in the middle core only
    ranks_ : the ranks that the SVDs chose
    losses_ : one list: the mean squared error after each sweep, before its last truncation

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> DMRGClassifier(rank=8).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.85
    True
    """

    def __init__(
        self,
        basis: Basis | None = None,
        rank: int = 20,
        sweeps: int = 2,
        steps: int = 3,
        optimizer: str = "cg",
        cutoff: float = 1e-6,
        damping: float = 1e-4,
        memory_limit: int | str | None = None,
    ) -> None:
        self.basis = basis
        self.rank = rank
        self.sweeps = sweeps
        self.steps = steps
        self.optimizer = optimizer
        self.cutoff = cutoff
        self.damping = damping
        self.memory_limit = memory_limit

    def _check_settings(self) -> None:
        for name in ("rank", "sweeps", "steps"):
            check_count(name, getattr(self, name))
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_number("cutoff", self.cutoff, below=1)
        check_number("damping", self.damping, zero=False)

    def _solve(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> None:
        basis = self._tensor_basis()
        dtype = np.dtype(np.float32 if basis.unit_diagonal and self.damping >= 1e-6 else np.float64)
        sizes = basis.mode_sizes(X)
        side = max(sizes) * min(self.rank, Y.shape[1] * max(bond_ranks(sizes, self.rank)))
        per_sample = len(sizes) * side // max(sizes) + sum(sizes) + 5 * side
        needed = len(X) * per_sample * dtype.itemsize + 80 * Y.shape[1] * side**2
        remedy = "Lower the rank, or use fewer samples."
        require_memory(needed, memory_budget(self.memory_limit), "DMRG", remedy)
        vectors = [np.ascontiguousarray(mode.T, dtype) for mode in basis.local_vectors(X)]
        settings = Settings(
            self.rank, self.sweeps, self.steps, self.optimizer, self.cutoff, self.damping
        )
        trains, losses = fit_dmrg(vectors, Y.astype(dtype), settings)
        self.losses_ = [losses]
        self.ranks_ = trains[0].ranks
        self.trains_ = trains
