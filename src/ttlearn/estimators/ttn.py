"""Tree tensor networks, which the paper's conclusion proposes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.basis import Basis, Standardised
from ttlearn.estimators.descent import SHARED_PARAMETERS, TOO_LARGE, Descended
from ttlearn.estimators.descent_tasks import SOFTMAX, DescentClassifier, DescentRegressor
from ttlearn.estimators.problem import Problem
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.fitted.tree import Tree
from ttlearn.runtime.checks import check_count, is_auto
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.solvers.descent import recipe
from ttlearn.solvers.descent.packing import Packing
from ttlearn.solvers.descent.training import one_cycle
from ttlearn.solvers.selection.kernel_search import noise_share
from ttlearn.solvers.selection.rows import trial_rows
from ttlearn.tensor import TensorTree

_FIRST_PARAMETERS = """
    Parameters
    ----------
    rank : int or list of int, default=16
        The CP rank of the lowest nodes. It doubles over the last three levels, to 8 times that at
        the root. A list gives the rank of each level, from the leaves up.
    epochs : int or "auto", default="auto"
        The number of passes over the samples. Here and below, "auto" follows from their number.
    shape : tuple of int, optional
        The shape of a sample that is given as a row: (length,), (height, width[, channels]) or
        (depth, height, width[, channels]). An array of pictures brings its own. Other rows are read
        as square pictures if their correlations say so, and else as a table.
    random_state : int or RandomState, optional
        The seed of the start, the order, the moves, the dropout and the validation split.
    basis : Basis, optional
        The local feature map, which is put inside ``Standardised``. By default a pixel has the mode
        [1, x], and a table's column has higher degrees too."""

_LATER_PARAMETERS = (
    """
    batch_size : int or "auto", default="auto"
        The most samples in one step of AdamW.
    learning_rate : float or "auto", default="auto"
        The rate at the peak of its one cycle. An epoch that diverges is repeated at a lower one.
    weight_decay : float or "auto", default="auto"
        AdamW's decay of the matrices W.
    dropout : float or "auto", default="auto"
        The share of the entries that are dropped in the top three levels."""
    + SHARED_PARAMETERS
)

_ATTRIBUTES = """

    Attributes
    ----------
    tree_ : TensorTree
        The coefficient tensor. On ``basis_.local_vectors(X)`` it gives f(x) less ``intercept_``.
    basis_ : Standardised
        The basis at the leaves.
    shape_ : tuple of int or None
        The shape that the samples were read in. It is None for a table.
    settings_ : dict
        The epochs, batch size, learning rate, weight decay and dropout that were used.
    losses_ : list of list of float
        It holds one list: the mean loss of the batches in each epoch.
    validation_losses_ : list of list of float
        The same on the held-out samples after each epoch, if there are any."""


@dataclass(eq=False, repr=False)
class TTN(Descended):
    """A model whose coefficient tensor is ``tree_``."""

    rank: int | Sequence[int] = 16
    epochs: int | str = "auto"
    shape: Sequence[int] | None = None
    random_state: int | np.random.RandomState | None = None
    basis: Basis | None = None
    loss: Any = "squared"
    batch_size: int | str = "auto"
    learning_rate: float | str = "auto"
    weight_decay: float | str = "auto"
    dropout: float | str = "auto"
    shift: int = 0
    flip: bool = False
    validation_fraction: float = 0.0
    patience: int | None = None
    warm_start: bool = False
    memory_limit: int | str | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None

    _cycle = one_cycle

    @property
    def tree_(self) -> TensorTree:
        return self.tensor_.tree

    def _check_network(self) -> None:
        is_list = np.iterable(self.rank) and not isinstance(self.rank, str)
        for rank in self.rank if is_list else [self.rank]:  # type: ignore[union-attr]
            check_count("rank", rank)

    def _check_size(self, features: int) -> None:
        needed = recipe.least_bytes(features, np.min(self.rank))
        require_memory(needed, memory_budget(self.memory_limit), "The tree", TOO_LARGE)

    def _resolved_basis(self, problem: Problem) -> Standardised:
        resolved = super()._resolved_basis(problem)
        if resolved.degree is None and resolved.basis is None and not resolved.is_shared_:
            resolved.degree = recipe.TABLE_DEGREE
        return resolved

    def _recipe(self, problem: Problem, count: int) -> dict[str, float]:
        if problem.basis.is_shared_:
            return recipe.picture_settings(count, self._is_moved)
        noise = 0.0
        is_open = is_auto(self.epochs) or is_auto(self.weight_decay)
        if is_open and count < recipe.NOISE_PROOF_SAMPLES:
            rows = problem.rows
            counted = trial_rows(rows.X, rows.Y, rows.weights)
            noise = noise_share(counted, memory_budget(self.memory_limit))
        return recipe.table_settings(count, noise)

    def _start(self, problem: Problem, seed: int, budget: int) -> tuple[Packing, np.ndarray]:
        tree = self._starting_tree(problem, seed, budget)
        packing = Packing(tree)
        return packing, packing.pack(tree)

    def _starting_tree(self, problem: Problem, seed: int, budget: int) -> TensorTree:
        Y = problem.whole.Y
        grid = problem.basis.grid_
        ranks = recipe.level_ranks(self.rank, grid, Y.shape[1])
        sizes = problem.basis.mode_sizes(Y)
        if problem.continues:
            if sorted(set(ranks)) != sorted(set(self.tree_.ranks[:-1])):
                raise ValueError(
                    f"The tree has other ranks than rank={self.rank!r} gives, and cannot change "
                    "them. Keep the rank, or start afresh."
                )
            return self.tree_
        needed = recipe.bytes_needed(grid, sizes, [*ranks, Y.shape[1]])
        require_memory(needed, budget, "The tree", TOO_LARGE)
        rng = np.random.default_rng(seed)
        return recipe.starting_tree(grid, sizes, ranks, *self._constant_start(problem), rng)

    def _tensor(self, basis: Standardised, network: Any, root_limit: float) -> Tree:
        return Tree(basis, network, root_limit)


@dataclass(eq=False, repr=False)
class TTNClassifier(TTN, DescentClassifier):
    __doc__ = f"""A tree tensor network for classification, fitted by minibatch gradient descent.

    One tree serves all classes. Its leaves are the pixels or columns, and each node joins up to
    four neighbours through a core of limited CP rank. The time is linear in the number of samples,
    and the model keeps none of them.
{_FIRST_PARAMETERS}
    loss : {{"softmax", "squared", "hinge", "logistic", "huber"}} or Loss, default="softmax"
        "softmax" is the cross-entropy. It and "logistic" give ``predict_proba``. A loss of your own
        is called once for each batch, which is slower.{_LATER_PARAMETERS}{CLASS_WEIGHT_DOC}
    label_smoothing : float, default=0.05
        Under "softmax", the share of each label that is spread over all classes.{_ATTRIBUTES}
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> TTNClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.95
    True
    """

    loss: Any = SOFTMAX
    class_weight: Any = None
    label_smoothing: float = 0.05


class TTNRegressor(TTN, DescentRegressor):
    __doc__ = f"""A tree tensor network for regression, fitted by minibatch gradient descent.

    One tree serves all outputs, and each is scaled to its own spread. Its leaves are the pixels or
    columns, and each node joins up to four neighbours through a core of limited CP rank.
{_FIRST_PARAMETERS}
    loss : {{"squared", "huber"}} or Loss, default="squared"
        "huber" is little moved by wild targets. A loss of your own is called once for each batch,
        which is slower.{_LATER_PARAMETERS}{_ATTRIBUTES}
    intercept_ : array
        The best constant for each output.
    noise_ : array
        What a loss such as Huber's takes for each output's noise: a quarter of the targets' spread.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> X, y = make_friedman1(2000, random_state=0)
    >>> TTNRegressor(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.95
    True
    """
