"""Convolutional tensor networks: hierarchical formats of functions of pixel groups."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin

from ttlearn.basis import Basis, Standardised
from ttlearn.estimators.descent import SHARED_PARAMETERS, TOO_LARGE, Descended
from ttlearn.estimators.descent_tasks import SOFTMAX, DescentClassifier, DescentRegressor
from ttlearn.estimators.problem import Problem
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.fitted.convolutional import Convolutional
from ttlearn.kernels.conv import bfloat16
from ttlearn.runtime.array_api import Array
from ttlearn.runtime.checks import check_choice, is_auto
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.solvers.descent import conv_recipe
from ttlearn.solvers.descent.conv_packing import ConvPacking
from ttlearn.solvers.descent.training import triangle
from ttlearn.tensor.convolutional import CoreNetwork, Grid, parse_ranks, plan_levels

_PARAMETERS = """
    Parameters
    ----------
    ranks : str or list, default="auto"
        The levels, such as "16p 32p 128d". Each has a rank that is a multiple of 16, and p if it is
        pooled. The last may have d, for a window that is the whole grid.
    epochs : int or "auto", default="auto"
        The number of passes over the samples. Here and below, "auto" follows from their number.
    shape : tuple of int, optional
        The shape of a sample that is given as a row: (height, width[, channels]), (length,) or
        (length, 1, channels). An array of pictures brings its own. Other rows are read as square
        pictures if their correlations say so, and else as signals.
    precision : {"auto", "bfloat16", "float32"}, default="auto"
        Of the products in training. "auto" is bfloat16 where the CPU has it. Sums and predictions
        are always in float32.
    random_state : int or RandomState, optional
        The seed of the start, the order, the moves, the dropout and the validation split.
    basis : Basis, optional
        A local feature map, whose entries become the channels of each pixel.
    batch_size : int or "auto", default="auto"
        The most samples in one step.
    learning_rate : float or "auto", default="auto"
        Muon's highest rate. An epoch that diverges is repeated at a lower one.
    weight_decay : float or "auto", default="auto"
        The decay of the levels' matrices W.
    dropout : float or "auto", default="auto"
        The share of the entries that are dropped before a dense level and before the last map."""

_ATTRIBUTES = """

    Attributes
    ----------
    network_ : CoreNetwork
        The levels, as ``ranks``, and their ``factors``.
    basis_ : Standardised
        What standardises the pixels.
    shape_ : tuple of int or None
        The shape that the samples were read in.
    settings_ : dict
        The epochs, batch size, learning rate, weight decay and dropout that were used.
    losses_ : list of list of float
        It holds one list: the mean loss of the batches in each epoch.
    validation_losses_ : list of list of float
        The same on the held-out samples after each epoch, if there are any."""


def _grid_of(basis: Standardised) -> Grid:
    sides = [side for side in basis.grid_ if side > 1]
    if len(sides) > 2 or np.ptp(basis.sizes_):
        raise ValueError(
            "A convolutional network takes pictures and signals, with as many entries at each "
            "place. For volumes, or a basis with unequal modes, use a tree."
        )
    height, width = (1, 1, *(basis.grid_ if len(basis.grid_) < 3 else sides))[-2:]
    return int(height), int(width), int(basis.sizes_[0]) * basis.entries_each


@dataclass(eq=False, repr=False)
class ConvTN(TransformerMixin, Descended):
    """A model whose levels apply one core to every window of the level below."""

    ranks: str | Sequence[str | int] = "auto"
    epochs: int | str = "auto"
    shape: Sequence[int] | None = None
    shift: int = 0
    flip: bool = False
    precision: str = "auto"
    random_state: int | np.random.RandomState | None = None
    _: KW_ONLY
    basis: Basis | None = None
    loss: Any = "squared"
    batch_size: int | str = "auto"
    learning_rate: float | str = "auto"
    weight_decay: float | str = "auto"
    dropout: float | str = "auto"
    validation_fraction: float = 0.0
    patience: int | None = None
    warm_start: bool = False
    memory_limit: int | str | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None

    _cycle = triangle
    _most_refit_features = np.inf  # it learns any few pictures by heart, and a refit is quick

    @property
    def network_(self) -> CoreNetwork:
        return self.tensor_.network

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the top level's vectors: learned functions of pixel groups, for any method."""
        samples = self._checked_samples(X)
        return self.tensor_.top_vectors(samples)

    def formula(self, X: Array) -> Array:
        """Return ``transform`` of rows in their own library, without its checks."""
        return self.tensor_.top_formula(X)

    def _check_network(self) -> None:
        check_choice("precision", self.precision, ("auto", "bfloat16", "float32"))
        if not is_auto(self.ranks):
            parse_ranks(self.ranks)

    def _check_size(self, features: int) -> None:
        needed = 4 * conv_recipe.PARAMETER_COPIES * 16 * features
        require_memory(needed, memory_budget(self.memory_limit), "The network", TOO_LARGE)

    def _recipe(self, problem: Problem, count: int) -> dict[str, float]:
        return conv_recipe.settings(count, bool(self.shift))

    def _start(self, problem: Problem, seed: int, budget: int) -> tuple[ConvPacking, np.ndarray]:
        grid = _grid_of(problem.basis)
        outputs = problem.rows.Y.shape[1]
        given = conv_recipe.automatic_ranks(grid, outputs) if is_auto(self.ranks) else self.ranks
        ranks = " ".join(f"{rank}{kind}" for rank, kind in parse_ranks(given))
        levels = plan_levels(grid, ranks, outputs)
        require_memory(conv_recipe.bytes_needed(levels), budget, "The network", TOO_LARGE)
        if not problem.continues:
            self.whitening_ = conv_recipe.whitening(problem.basis, problem.rows.X, levels[0])
            rng = np.random.default_rng(seed)
            constant, scales = self._constant_start(problem)
            network = conv_recipe.starting_network(
                grid, ranks, self.whitening_, constant, scales, rng
            )
        elif is_auto(self.ranks) or ranks == self.network_.ranks:
            network = self.network_
        else:
            raise ValueError(
                f"The network has the ranks {self.network_.ranks!r}, and cannot change them. Keep "
                "them, or start afresh."
            )
        is_half = bfloat16.IS_NATIVE if is_auto(self.precision) else self.precision == "bfloat16"
        packing = ConvPacking(network, is_half, self.whitening_.reshape([levels[0].length] * 2))
        return packing, packing.pack(network)

    def _tensor(self, basis: Standardised, network: Any, root_limit: float) -> Convolutional:
        return Convolutional(basis, network, bool(self.flip))


@dataclass(eq=False, repr=False, kw_only=True)
class ConvTNClassifier(ConvTN, DescentClassifier):
    __doc__ = f"""A convolutional tensor network that classifies pictures or signals.

    Each level applies one core of symmetric CP rank to every 3 x 3 window of the level below. It
    has no activation function but products and a normalisation, and it keeps no samples.
{_PARAMETERS}
    loss : {{"softmax", "squared", "hinge", "logistic", "huber"}} or Loss, default="softmax"
        "softmax" is the cross-entropy. It and "logistic" give ``predict_proba``.\
{SHARED_PARAMETERS}{CLASS_WEIGHT_DOC}
    label_smoothing : float, default=0.1
        Under "softmax", the share of each label that is spread over all classes.{_ATTRIBUTES}
    classes_ : array
        The sorted labels, in the order of the outputs.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> ConvTNClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.97
    True
    """

    loss: Any = SOFTMAX
    class_weight: Any = None
    label_smoothing: float = 0.1


class ConvTNRegressor(ConvTN, DescentRegressor):
    __doc__ = f"""A convolutional tensor network for regression on pictures or signals.

    Each level applies one core of symmetric CP rank to every 3 x 3 window of the level below. One
    network serves all outputs, and each is scaled to its own spread.
{_PARAMETERS}
    loss : {{"squared", "huber"}} or Loss, default="squared"
        "huber" is little moved by wild targets.{SHARED_PARAMETERS}{_ATTRIBUTES}
    intercept_ : array
        The best constant for each output.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> ConvTNRegressor(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.8
    True
    """
