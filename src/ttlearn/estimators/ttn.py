"""Tree tensor networks, which the paper's conclusion proposes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.metaestimators import available_if

from ttlearn.estimators.base import Classifier, Regressor
from ttlearn.estimators.iterative import best_evidence
from ttlearn.estimators.labels import encode_labels, exact_labels
from ttlearn.estimators.problem import Evidence, Problem
from ttlearn.estimators.sanity import warn_if_loss_is_poor, warn_if_poor
from ttlearn.estimators.tree_fitting import TTN
from ttlearn.estimators.weights import CLASS_WEIGHT_DOC
from ttlearn.losses import NAMES, Loss, as_loss, check_for_regression
from ttlearn.runtime.checks import check_choice, check_number
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.descent.objective import Entrywise, Objective, Softmax, of_labels, output_scale
from ttlearn.solvers.loss_probes import best_constant, check_loss
from ttlearn.solvers.selection.trial import spread

SOFTMAX = "softmax"
NOISE_SHARE = 0.25  # of the targets' spread, which a loss such as Huber's takes for the noise
SOFT_FLOOR = 0.25  # of the smoothed labels' floor: the width over which it is taken out again
MEASURED_TARGETS = 50_000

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

_LATER_PARAMETERS = """
    batch_size : int or "auto", default="auto"
        The most samples in one step of AdamW.
    learning_rate : float or "auto", default="auto"
        The rate at the peak of its one cycle. An epoch that diverges is repeated at a lower one.
    weight_decay : float or "auto", default="auto"
        AdamW's decay of the matrices W.
    dropout : float or "auto", default="auto"
        The share of the entries that are dropped in the top three levels.
    shift : int, default=0
        Each time that a sample is used, it is moved by up to this many pixels along each axis.
    flip : bool, default=False
        Whether it is also mirrored from left to right, half of the time.
    validation_fraction : float, default=0
        The share of the samples that is held out. If it is not 0, the best epoch is kept.
    patience : int, optional
        With a validation split, the fit stops after this many epochs without an improvement. By
        default it goes on, since most is gained as the rate falls.
    warm_start : bool, default=False
        Whether a second ``fit`` takes a new cycle of epochs from the fitted tree. It keeps the
        basis, the ranks and the classes.
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". Samples that do
        not fit are standardised again in each epoch.
    checkpoint_dir : str or Path, optional
        A folder for the progress, so that an interrupted fit of the same problem resumes."""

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


def _has_probabilities(model: "TTNClassifier") -> bool:
    loss = NAMES.get(model.loss) if isinstance(model.loss, str) else model.loss
    if not (model._is_softmax or hasattr(loss, "probability")):
        raise AttributeError(f"loss={model.loss!r} gives no probabilities. Use loss='softmax'.")
    return True


@dataclass(eq=False, repr=False)
class TTNClassifier(TTN, Classifier):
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

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Take one pass over these samples, at a rate that falls slowly from call to call.

        The first call fixes the scaling, and the classes: ``classes``, or else those in y.
        """
        if isinstance(self.class_weight, str):
            raise ValueError(
                "partial_fit cannot balance classes that it sees only a part of. Give class_weight "
                "as a dict from label to weight."
            )
        known = None if classes is None else encode_labels(np.asarray(exact_labels(classes)))[0]
        is_fitted = self.__sklearn_is_fitted__()
        if is_fitted and known is not None and not np.array_equal(known, self.classes_):
            raise ValueError(
                f"classes={known.tolist()[:10]} are not those of the first call, "
                f"{self.classes_.tolist()[:10]}. Keep them, or start afresh."
            )
        return self._partial_fit(X, y, sample_weight, known)

    @property
    def _is_softmax(self) -> bool:
        return isinstance(self.loss, str) and self.loss == SOFTMAX

    def _check_loss(self) -> None:
        check_number("label_smoothing", self.label_smoothing, below=1)
        if isinstance(self.loss, str):
            check_choice("loss", self.loss, [SOFTMAX, *NAMES])
        else:
            check_loss(as_loss(self.loss).resolve(1.0), np.array([-1.0, 1.0]))

    def _describe_targets(self, problem: Problem) -> None:
        """Labels need no units."""

    def _objective(self) -> Objective:
        if self._is_softmax:
            return Softmax(self.label_smoothing)
        return of_labels(as_loss(self.loss), len(self.classes_))

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        evidence = held_out or best_evidence(self, problem)
        warn_if_poor(self, evidence._replace(outputs=self._as_shares(evidence.outputs)))

    def _as_shares(self, outputs: np.ndarray) -> np.ndarray:
        """Bring outputs to the scale of one-hot labels."""
        if not self._is_softmax:
            return as_loss(self.loss).as_shares(outputs)
        shares = special.softmax(outputs, axis=1)
        floor = self.label_smoothing / outputs.shape[1]
        if not floor:
            return shares
        width = SOFT_FLOOR * floor
        return width * np.logaddexp(0, (shares - floor) / width) / (1 - self.label_smoothing)

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probability of each class.

        Under "softmax" the smoothing of the labels is taken out again, which keeps their order.
        """
        shares = np.maximum(self._as_shares(self.class_scores(X)), np.finfo(float).tiny)
        return shares / shares.sum(axis=1, keepdims=True)


class TTNRegressor(TTN, Regressor):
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

    def partial_fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Take one pass over these samples, at a rate that falls slowly from call to call.

        The first call fixes the scaling of the samples and of the targets.
        """
        return self._partial_fit(X, y, sample_weight)

    def _check_loss(self) -> None:
        check_for_regression(self.loss)

    def _describe_targets(self, problem: Problem) -> None:
        """Fix the best constants, and the units in which the tree sees the targets."""
        rows = problem.rows[some_rows(len(problem.rows), MEASURED_TARGETS)]
        columns = rows.Y.T
        if not isinstance(self.loss, str):
            for y in columns:
                check_loss(self.loss.resolve(spread(y)), y)
        if problem.continues:
            if len(columns) != len(self.noise_):
                raise ValueError(
                    f"The tree has {len(self.noise_)} outputs, and y has {len(columns)}. Start "
                    "afresh."
                )
            return
        weights = rows.weights_or_ones
        self.noise_: np.ndarray = np.array([NOISE_SHARE * spread(y) for y in columns])
        losses = self._losses()
        intercepts = [best_constant(*pair, weights) for pair in zip(losses, columns, strict=True)]
        found = [output_scale(*each) for each in zip(losses, columns, intercepts, strict=True)]
        self.output_scales_, self.loss_norms_ = np.array(found).T.copy()
        self.intercept_ = np.array(intercepts)

    def _losses(self) -> list[Loss]:
        return [as_loss(self.loss).resolve(float(noise)) for noise in self.noise_]

    def _objective(self) -> Objective:
        intercepts = np.asarray(self.intercept_)
        return Entrywise(self._losses(), intercepts, self.output_scales_, self.loss_norms_)

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        warn_if_loss_is_poor(self, self._losses(), held_out or best_evidence(self, problem))
