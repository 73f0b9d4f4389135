"""Candidate terms, where there are too many to try them all at once."""

import functools
import itertools

import numpy as np
from scipy import linalg

from ttlearn.dynamics.regression.evidence import Evidence
from ttlearn.dynamics.terms.library import WHOLE_LIBRARY, Term
from ttlearn.estimators.equations import large_entries
from ttlearn.solvers.sweeps.ranks import AdaptiveFit, Samples, fit_adaptive, orthonormalising

MOST_SCREEN_VALUES = 10**8
BEST_MATCHES = 40
POOL = 120


class Screen:
    """Finds the terms that a residual resembles most.

    Each term is a shorter one times a single entry. So one matrix product scores them all, and the
    library is never written out.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.library = evidence.library

    @functools.cached_property
    def _factors(self) -> tuple | None:
        library = self.library
        points = len(self.evidence.inputs)
        most = MOST_SCREEN_VALUES // points
        shorter = list(itertools.islice(library.up_to(library.degree - 1), most + 1))
        if len(shorter) > most or not library.starts_with_one:
            return None
        modes = [orthonormalising(mode) @ mode for mode in self.evidence.modes]
        singles = [(k, entry) for k, size in enumerate(library.sizes) for entry in range(1, size)]
        left = library.values(modes, shorter).astype(np.float32)
        right = np.array([modes[k][entry] for k, entry in singles], np.float32).T
        ends = np.array([max(np.flatnonzero(term), default=-1) for term in shorter])
        degrees = np.array([library.degree_of(term) for term in shorter])[:, None]
        degrees = degrees + [library.degree_of((entry,)) for _, entry in singles]
        allowed = (ends[:, None] < [k for k, _ in singles]) & (degrees <= library.degree)
        sizes = np.sqrt(np.square(left).T @ np.square(right))
        return shorter, singles, left, right, np.where(allowed & (sizes > 0), sizes, np.inf)

    @property
    def is_possible(self) -> bool:
        return self._factors is not None

    def propose(self, residual: np.ndarray) -> list[Term]:
        assert self._factors is not None
        shorter, singles, left, right, sizes = self._factors
        pull = self.evidence.at_points(residual)
        pull = (pull / (np.abs(pull).max() or 1.0)).astype(np.float32)
        scores = np.abs(left.T @ (right * pull[:, None])) / sizes
        terms = []
        for place in np.argsort(-scores, axis=None)[: min(BEST_MATCHES, np.sum(scores > 0))]:
            term = shorter[place // len(singles)]
            k, entry = singles[place % len(singles)]
            terms.append((*term[:k], entry, *term[k + 1 :]))
        return [shorter[0], *self.library.below(terms, POOL), *self.library.damping()]


def fit_train(evidence: Evidence, output: int) -> AdaptiveFit:
    """Fit a train to the seen points. A tenth of them say when to stop, so the check is fair."""
    seen = np.flatnonzero(evidence.seen)
    is_validation = np.arange(len(seen)) % 10 == 5
    training, validation = (
        Samples(
            [mode[:, k] for mode in evidence.modes], evidence.targets[k, output], np.ones(len(k))
        )
        for k in (seen[~is_validation], seen[is_validation])
    )
    return fit_adaptive(training, validation)


def terms_of_train(evidence: Evidence, output: int, fit: AdaptiveFit) -> list[Term]:
    """Return the terms that the train's largest coefficients stand for."""
    size = linalg.norm(evidence.targets[:, output]) / np.sqrt(len(evidence.targets)) or 1.0
    cutoff = max(np.sqrt(min(fit.validation_losses)) / size / 10, 1e-9)
    while True:
        try:
            indices, values = large_entries(fit.orthonormal / size, cutoff)
        except ValueError:  # there are too many
            cutoff *= 10
        else:
            terms = map(tuple, indices[np.argsort(-np.abs(values))].tolist())
            return evidence.library.below(terms, WHOLE_LIBRARY)
