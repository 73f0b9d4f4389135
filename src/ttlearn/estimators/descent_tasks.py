"""What a descent minimises and how it is judged: for classes, and for targets."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from ttlearn.estimators.base import Classifier, Regressor
from ttlearn.estimators.descent import Descended
from ttlearn.estimators.iterative import best_evidence
from ttlearn.estimators.labels import (
    encode_labels,
    exact_labels,
    has_several_labels,
    is_label_matrix,
)
from ttlearn.estimators.problem import Evidence, Problem
from ttlearn.estimators.sanity import warn_if_loss_is_poor, warn_if_poor
from ttlearn.losses import NAMES, Loss, as_loss, check_for_regression
from ttlearn.runtime.array_api import (
    Array,
    above_zero,
    as_shares,
    namespace,
    positive_part,
    softmax,
)
from ttlearn.runtime.checks import check_choice, check_number
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.descent.objective import Entrywise, Objective, Softmax, of_labels, output_scale
from ttlearn.solvers.loss_probes import best_constant, check_loss
from ttlearn.solvers.selection.trial import spread

SOFTMAX = "softmax"
NOISE_SHARE = 0.25  # of the targets' spread, which a loss such as Huber's takes for the noise
SOFT_FLOOR = 0.25  # of the smoothed labels' floor: the width over which it is taken out again
MEASURED_TARGETS = 50_000


def _has_probabilities(model: "DescentClassifier") -> bool:
    loss = NAMES.get(model.loss) if isinstance(model.loss, str) else model.loss
    if not (model._asks_for_softmax or hasattr(loss, "probability")):
        raise AttributeError(f"loss={model.loss!r} gives no probabilities. Use loss='softmax'.")
    return True


class DescentClassifier(Descended, Classifier):
    """A descent on labels: one for each sample, or a matrix of zeros and ones for several."""

    label_smoothing: float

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
        if has_several_labels(self) or is_label_matrix(y):
            known = None  # the matrix has a column for each
        if is_fitted and known is not None and not np.array_equal(known, self.classes_):
            raise ValueError(
                f"classes={known.tolist()[:10]} are not those of the first call, "
                f"{self.classes_.tolist()[:10]}. Keep them, or start afresh."
            )
        return self._partial_fit(X, y, sample_weight, known)

    @property
    def _is_softmax(self) -> bool:
        return self._asks_for_softmax and not has_several_labels(self)

    @property
    def _asks_for_softmax(self) -> bool:
        return isinstance(self.loss, str) and self.loss == SOFTMAX

    @property
    def _entrywise_loss(self) -> Loss:
        """The loss of each output. The logistic one is the softmax of a label against its lack."""
        return as_loss("logistic" if self._asks_for_softmax else self.loss)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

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
        return of_labels(self._entrywise_loss, len(self.classes_))

    def _judge(self, problem: Problem, held_out: Evidence | None) -> None:
        evidence = held_out or best_evidence(self, problem, most_features=self._most_refit_features)
        warn_if_poor(self, evidence._replace(outputs=self._as_shares(evidence.outputs)))

    def _as_shares(self, outputs: Array) -> Array:
        """Bring outputs to the scale of one-hot labels."""
        if not self._is_softmax:
            return self._entrywise_loss.as_shares(outputs)
        shares = softmax(outputs)
        floor = float(self.label_smoothing) / len(self.classes_)
        if not floor:
            return shares
        xp = namespace(outputs)
        width = SOFT_FLOOR * floor
        above = (shares - floor) / width
        smooth = positive_part(above) + xp.log(1 + xp.exp(-xp.abs(above)))
        return smooth * (width / (1 - float(self.label_smoothing)))

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probability of each class or, with several labels, that each one holds.

        Under "softmax" the smoothing of the labels is taken out again, which keeps their order.
        """
        return self._probabilities(self.class_scores(X))

    def _probabilities(self, scores: Array) -> Array:
        shares = self._as_shares(scores)
        return shares if has_several_labels(self) else as_shares(above_zero(shares))

    def _choices(self, scores: Array) -> Array:
        xp = namespace(scores)
        if has_several_labels(self):
            return xp.astype(self._as_shares(scores) > 0.5, xp.int64)
        return xp.argmax(scores, axis=1)


class DescentRegressor(Descended, Regressor):
    """A descent on targets, each of which is scaled to its own spread."""

    def partial_fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Take one pass over these samples, at a rate that falls slowly from call to call.

        The first call fixes the scaling of the samples and of the targets.
        """
        return self._partial_fit(X, y, sample_weight)

    def _check_loss(self) -> None:
        check_for_regression(self.loss)

    def _describe_targets(self, problem: Problem) -> None:
        """Fix the best constants, and the units in which the network sees the targets."""
        rows = problem.rows[some_rows(len(problem.rows), MEASURED_TARGETS)]
        columns = rows.Y.T
        if not isinstance(self.loss, str):
            for y in columns:
                check_loss(self.loss.resolve(spread(y)), y)
        if problem.continues:
            if len(columns) != len(self.noise_):
                raise ValueError(
                    f"The model has {len(self.noise_)} outputs, and y has {len(columns)}. Start "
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
        warn_if_loss_is_poor(
            self,
            self._losses(),
            held_out or best_evidence(self, problem, most_features=self._most_refit_features),
        )
