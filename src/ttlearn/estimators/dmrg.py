"""The method of Stoudenmire and Schwab (arXiv 1605.05775), which the paper compares with."""

import numpy as np

from ttlearn.basis import Basis
from ttlearn.estimators.base import Classifier, SweptModel
from ttlearn.runtime.checks import check_choice, check_count, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.solvers.sweeps.dmrg import OPTIMIZERS, Settings, fit_dmrg
from ttlearn.solvers.sweeps.starts import bond_ranks


class DMRGClassifier(SweptModel, Classifier):
    """A classifier with one tensor train for all classes, improved two cores at a time.

    This is the method of Stoudenmire and Schwab. The train has an extra index for the label, which
    moves with the sweep. At each bond it joins two cores, takes a few descent steps on the squared
    error, and splits them again by an SVD.

    Parameters
    ----------
    basis : Basis, optional
        The local feature map. By default it is ``Trigonometric(alpha="auto")``.
    rank : int, default=20
        The largest TT rank. The SVD at each bond chooses the rank up to it.
    sweeps : int, default=2
        The number of passes to the last core and back. The last ends with the label in the middle.
    steps : int, default=3
        The number of descent steps at each bond.
    optimizer : {"cg", "gradient"}, default="cg"
        Whether the steps are conjugate gradients or steepest descent.
    cutoff : float, default=1e-6
        The relative error that an SVD may make to lower a rank.
    damping : float, default=1e-4
        Directions with less than this share of the largest variance learn slowly.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available.

    Attributes
    ----------
    trains_ : list of TensorTrain
        The train's slice for each class. They differ in the middle core only.
    ranks_ : tuple of int
        The ranks that the SVDs chose.
    losses_ : list of list of float
        It holds one list: the mean squared error after each sweep, before its last truncation.
    classes_ : array
        The sorted labels, in the order of the outputs.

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
