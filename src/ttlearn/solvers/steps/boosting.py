"""Gradient boosting: each round adds the oblivious decision tree that most lowers the loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttlearn.kernels import steps
from ttlearn.solvers.steps.features import bin_features, category_lookups
from ttlearn.solvers.steps.model import StepProducts

MASKS = 4096  # Each round samples its rows by one of this many offsets into one long random mask.


class TreeSettings(NamedTuple):
    """How an oblivious tree is grown. These were chosen on the tables of results/tables.md."""

    depth: int = 6
    squared_ridge: float = 3.0  # Under the squared loss, this is added to a leaf's curvature.
    logistic_ridge: float = 1.0  # Under the log loss, this is added to a leaf's curvature.
    row_share: float = 0.6  # This share of the rows chooses a tree's splits.
    feature_share: float = 0.4  # This share of the features is tried for each split.
    least_tried: int = 4  # At least this many features are tried for each split.


TREES = TreeSettings()


@dataclass(frozen=True)
class Samples:
    """Rows of features, with one-hot labels or standardised targets."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray


class Tree(NamedTuple):
    features: np.ndarray
    last_bins: np.ndarray
    scores: np.ndarray  # after each step
    values: np.ndarray  # (leaves, outputs)


class Booster:
    """Grows trees on training rows, and keeps the scores of some held-out rows up to date.

    With ``classes`` the loss is the log loss of the scores' softmax, and otherwise squared.
    """

    def __init__(
        self,
        train: Samples,
        held_out: Samples,
        categorical: Sequence[int],
        classes: bool,
        rate: float,
        seed: int,
        depth: int = TREES.depth,
    ) -> None:
        self.classes = classes
        self.rate = rate
        self.depth = depth
        self.rng = np.random.default_rng(seed)
        self.size = len(train.X)
        self.width = train.X.shape[1]
        # Two classes need one score only: the log odds of the second.
        first = 1 if classes and train.Y.shape[1] == 2 else 0
        self.mixing = np.array([[-0.5, 0.5]]) if first else np.eye(train.Y.shape[1])
        self.targets = np.vstack([train.Y, held_out.Y])[:, first:].T.astype(np.float32, order="C")
        self.weights = np.concatenate([train.weights, held_out.weights]).astype(np.float32)

        self.columns = np.setdiff1d(np.arange(self.width), categorical)
        found = category_lookups(train.X, train.Y[:, first:], train.weights, categorical)
        self.lookups = [lookup for lookup, _ in found]
        self.data, self.edges = bin_features(
            [*(train.X[:, k] for k in self.columns), *(values for _, values in found)],
            [
                *(held_out.X[:, k] for k in self.columns),
                *(lookup.apply(held_out.X) for lookup in self.lookups),
            ],
        )
        # If nothing varies, every tree takes a step that no row crosses.
        self.varying = np.flatnonzero((self.data.counts > 1) | (self.data.counts.max() == 1))
        self.mask = (self.rng.random(self.size + MASKS) < TREES.row_share).astype(np.float32)

        self.start = np.average(train.Y, 0, train.weights)
        if classes:
            self.start = np.log(np.maximum(self.start, 0.1 / self.size))
            self.start = self.start[1:] - self.start[0] if first else self.start - self.start.mean()
        self.scores = np.repeat(self.start.astype(np.float32)[:, None], len(self.weights), axis=1)
        self.leaves = np.empty(len(self.weights), np.uint8)
        self.trees: list[Tree] = []
        # With many classes, new arrays in each round would cost more than their arithmetic.
        self.work = np.empty((2, len(self.scores), self.size), np.float32)

    def _probabilities(self, scores: np.ndarray) -> np.ndarray:
        if len(scores) == 1:
            return 0.5 + 0.5 * np.tanh(scores / 2)
        powers = np.exp(scores - scores.max(axis=0))
        return powers / powers.sum(axis=0)

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's gradient and curvature in each score of each training row."""
        scores = self.scores[:, : self.size]
        weights = self.weights[: self.size]
        if self.classes and len(scores) > 1:
            gradients, curvatures = self.work
            np.subtract(scores, scores.max(axis=0), out=gradients)
            powers = np.exp(gradients, out=gradients)
            steps.softmax_derivatives(powers, powers.sum(axis=0), self.targets, weights, curvatures)
            return gradients, curvatures
        found = self._probabilities(scores) if self.classes else scores
        gradients = weights * (found - self.targets[:, : self.size])
        if self.classes:
            return gradients, weights * found * (1 - found)
        return gradients, np.tile(weights, (len(scores), 1))

    def _pairs(self, gradients: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Return what the steps are chosen by, for a random share of the rows.

        Several outputs are projected onto one random direction, drawn as their gradients spread.
        Choosing the steps then costs no more than for one output.
        """
        offset = self.rng.integers(MASKS)
        mask = self.mask[offset : offset + self.size]
        gradient = gradients[0]
        curvature = curvatures[0]
        if len(gradients) > 1:
            direction = np.einsum("ij,j->i", gradients, mask - np.float32(TREES.row_share))
            direction /= np.linalg.norm(direction) or 1
            gradient = np.einsum("i,ij->j", direction, gradients)
            curvature = np.einsum("i,ij->j", direction**2, curvatures)
        pairs = np.empty(self.size, np.complex64)
        np.multiply(gradient, mask, out=pairs.real)
        np.multiply(curvature, mask, out=pairs.imag)
        return pairs

    def grow(self, rounds: int) -> None:
        """Add that many trees, each of which takes a damped Newton step on the loss."""
        ridge = TREES.logistic_ridge if self.classes else TREES.squared_ridge
        tried = max(TREES.least_tried, math.ceil(TREES.feature_share * len(self.varying)))
        every = np.tile(self.varying, (self.depth, 1))
        for _ in range(rounds):
            gradients, curvatures = self._derivatives()
            candidates = np.ascontiguousarray(self.rng.permuted(every, axis=1)[:, :tried])
            pairs = self._pairs(gradients, curvatures)
            features, last_bins, scores = steps.grow_tree(
                self.data, pairs, candidates, ridge, self.leaves
            )
            values = steps.newton_values(gradients, curvatures, self.leaves, 2**self.depth, ridge)
            values = (self.rate * values).astype(np.float32)
            steps.add_leaf_values(values, self.leaves, self.scores)
            self.trees.append(Tree(features, last_bins, scores, values.T))

    def model(self, rounds: int) -> StepProducts:
        """Return the sum of the first trees. Its outputs are logits, or the targets' estimates."""
        features, last_bins, scores, values = map(np.array, zip(*self.trees[:rounds], strict=True))
        edges = [np.append(thresholds, np.inf) for thresholds in self.edges]
        starts = np.cumsum([0, *map(len, edges)])
        thresholds = np.concatenate(edges)[starts[features] + last_bins]
        sources = np.array([*self.columns, *(lookup.column for lookup in self.lookups)], int)
        gained = np.maximum(np.diff(scores, prepend=0), 0) + 1e-12
        gains = np.bincount(sources[features].ravel(), gained.ravel(), self.width)
        # Only the features that some step reads need computing for a prediction.
        used, numbers = np.unique(features, return_inverse=True)
        return StepProducts(
            self.columns[used[used < len(self.columns)]],
            [self.lookups[k - len(self.columns)] for k in used if k >= len(self.columns)],
            numbers.reshape(features.shape),
            thresholds,
            np.ascontiguousarray(values),
            self.mixing,
            self.start @ self.mixing,
            gains / gains.sum(),
        )

    def held_out_loss(self) -> float:
        """Return the weighted sum of the held-out rows' losses."""
        scores = self.scores[:, self.size :].astype(np.float64)
        targets = self.targets[:, self.size :]
        if not self.classes:
            losses = np.sum((scores - targets) ** 2, axis=0)
        elif len(scores) == 1:
            losses = np.logaddexp(0, scores[0]) - targets[0] * scores[0]
        else:
            losses = -np.log(np.sum(self._probabilities(scores) * targets, axis=0) + 1e-300)
        return float(np.sum(losses * self.weights[self.size :]))
