"""Finding a small system's law by simulation, and what can be said of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.measurements.spikes import spikes_about_path
from ttlearn.dynamics.shooting.fitting import Fit, Linearised, Shooting
from ttlearn.dynamics.shooting.joining import join
from ttlearn.dynamics.shooting.residuals import Noise
from ttlearn.dynamics.shooting.search import Stage, first_stage, lengthen, seeds
from ttlearn.dynamics.shooting.selection import Choice, choose, whole_path
from ttlearn.dynamics.terms.families import distinguishable, other_families
from ttlearn.dynamics.terms.formulas import Formula, Law

SEARCHED_ROWS = 6000
FITTED_ROWS = 100_000
MOST_SEARCHES = 3  # The search is repeated at most this often, as further spikes are found.
NOISE_FREE = 0.1  # Data is noise-free if its squared residuals are under this share of the floor.
FINAL_CARE = 1000  # The last fit of noise-free data is this many times as precise.
STRAY_SPIKES = 20  # This many spikes in each SEARCHED_ROWS rows of a long record change no term.
DRAWS = 16  # Sensitivity is judged on this many draws of the coefficients, within their errors.
FOLLOWS = 0.1  # A simulation that misses more of the variance than this has left the record.


@dataclass(frozen=True)
class Outcome:
    """A law that was found by simulation, and how far it can be trusted.

    The arrays have an entry for each variable, except where a comment says otherwise.
    """

    law: Law
    errors: np.ndarray  # of each coefficient
    starts: np.ndarray  # of each run,
    start_rows: np.ndarray  # and their rows
    step: float
    spikes: np.ndarray  # the rows that were set aside
    pieces: int
    piece_length: int
    noise_ratios: np.ndarray  # the squared residuals over the noise's variance
    noise_shares: np.ndarray  # of the variance
    held_out_shares: np.ndarray  # of the variance, that simulations of held-out stretches miss
    is_within_noise: bool
    blows_up: bool
    is_chaotic: bool
    loses_record: bool
    is_sensitive: bool  # to the coefficients' errors
    rival: Law | None  # other terms that fit as well
    better: Law | None  # terms beyond the basis that fit better


def _error_factor(noise: Noise, fit: Fit, linear: Linearised | None) -> np.ndarray:
    """Return F, for which F F^T is the covariance of the law's unknowns.

    It is that of least squares, widened where the residuals of nearby rows are correlated.
    """
    count = len(fit.law.unknowns())
    if linear is None or not count:
        return np.full((count, count), np.nan)
    residual = linear.residual[: noise.weights.size].reshape(noise.weights.shape)
    power = np.abs(np.fft.rfft(residual, 2 * len(residual), axis=0)) ** 2
    covariances = np.fft.irfft(power.sum(axis=1))[: len(residual)]
    positive = covariances[: max(1, np.argmax(covariances <= 0))]
    variance = (2 * positive.sum() - positive[0]) / max(noise.readings - count, 1)
    norms = np.linalg.norm(linear.columns, axis=0) + 1e-300
    triangle = np.asarray(np.linalg.qr(linear.columns / norms, mode="r"))
    return np.linalg.pinv(triangle, 1e-12) * np.sqrt(variance) / norms[:, None]


def _better(stage: Stage, fit: Fit, families: Sequence[Sequence[Formula]]) -> Law | None:
    """Return a law with other functions that is no longer than this one, and clearly better."""
    wider = stage.with_families(families, [fit])
    wider.improve(rounds=1)
    bound = wider.shooting.cost(fit) - wider.noise.term_penalty / 2
    for other in wider.ranking():
        is_short = len(other.law.entries) <= len(fit.law.entries)
        if is_short and not other.law.is_polynomial and wider.shooting.cost(other) < bound:
            return other.law
    return None


def _leaves_record(stage: Stage, fit: Fit) -> bool:
    """Tell whether a simulation of each whole run misses much of the record."""
    path = whole_path(stage, fit)
    return path is None or stage.missed_shares(path).mean() > FOLLOWS


def _is_sensitive(stage: Stage, fit: Fit, error_factor: np.ndarray) -> bool:
    """Tell whether whole runs are lost once the coefficients move by their standard errors.

    A record that is many times as long as chaos lets any simulation last is not asked this.
    """
    if stage.next_length < stage.record.longest_run:
        return False
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(error_factor))) @ error_factor.T
    leaving = sum(_leaves_record(stage, Fit(fit.law.moved(draw), fit.path)) for draw in draws)
    return leaving > DRAWS // 4


def _search(record: Record, families: Sequence[Sequence[Formula]], laws: Sequence[Law]) -> Stage:
    stage = first_stage(record, families, [*laws, *seeds(record, families)])
    assert stage is not None  # the law with no terms cannot blow up
    stage.improve()
    return lengthen(stage, record.longest_run, searches=True)


def _on_all_rows(record: Record, stage: Stage, fit: Fit, stride: int) -> Stage:
    """Return a stage with this law alone, on a record that may be longer than the searched one."""
    if record is not stage.record and (first := first_stage(record, [], [fit.law])):
        return lengthen(first, min(stride * stage.length, record.longest_run), searches=False)
    alone = stage.with_families([], [fit])
    alone.settle()
    return alone


def _final_fit(stage: Stage) -> tuple[Fit, Linearised | None]:
    """Fit the stage's best law as precisely as the data allows, and linearise about that fit."""
    best = stage.best
    if stage.noise.ratios.max() < NOISE_FREE:
        careful = Shooting(stage.record, stage.shooting.pieces, stage.noise, FINAL_CARE)
        best = careful.fit(best.law, careful.starts(best.path)) or best
    elif joined := join(stage.shooting, best):
        return joined.fit, joined
    return best, stage.linearised(best)


def find_by_simulation(
    record: Record, library: Sequence[Formula], laws: Sequence[Law], widens: bool, checks: bool
) -> Outcome:
    """Search among the library's terms, starting from some rough laws.

    With ``widens``, the families of ``basis="auto"`` are searched too. With ``checks``, they are
    only tried, to tell whether the library's law only approximates them.
    """
    velocities = record.states.shape[1] * (record.order - 1)
    library = distinguishable(library, record)
    known = set(library)
    laws = [law for law in laws if known.issuperset(formula for _, formula in law.entries)]
    given = record
    record = record.thinned(record.stride_for(FITTED_ROWS)).stretches(FITTED_ROWS)
    for _ in range(MOST_SEARCHES):
        stride = record.stride_for(SEARCHED_ROWS)
        searched = record.thinned(stride).stretches(SEARCHED_ROWS)
        others = other_families(searched.inputs, velocities, is_ordered=True)
        others = [family for terms in others if (family := distinguishable(terms, searched))]
        wide = [library, *([*library, *family] for family in others)]
        stage = _search(searched, wide if widens else [library], laws)
        choice = choose(stage, record)
        final = _on_all_rows(record, stage, choice.fit, stride)
        path = final.best.path[:, : record.states.shape[1]]
        spikes = spikes_about_path(final.record.states, path, final.noise.white)
        # A spike may have bent the law, so the search is repeated without it.
        changed = np.count_nonzero(spikes != final.record.is_spike)
        if final.record is not record or changed <= len(record) // SEARCHED_ROWS * STRAY_SPIKES:
            break
        record = replace(record, is_spike=spikes)
        laws = [choice.fit.law, *laws]
    better = _better(stage, choice.fit, wide) if checks and others else None
    return _outcome(given, stage, choice, final, better)


def _outcome(
    given: Record, stage: Stage, choice: Choice, final: Stage, better: Law | None
) -> Outcome:
    """Make the final fit of the chosen law, and measure how far it can be trusted.

    ``stage`` made the choice, perhaps on a part of the record. ``final`` has the law on all of it.
    """
    searched = stage.record
    pieces = final.shooting.pieces
    best, linear = _final_fit(final)
    noise = Noise.of(final.record, best.path, pieces)
    good = ~searched.is_spike
    held_out_shares = np.ones(len(noise.ratios))
    if choice.held_out_path is not None:
        errors = searched.states - choice.held_out_path[:, : len(noise.ratios)]
        held_out_shares = np.mean(errors[good] ** 2, axis=0) / searched.variances
    error_factor = _error_factor(final.noise, best, linear)
    may_drift = not stage.is_chaotic and not noise.explains_residuals
    marked = final.record if len(final.record) == len(given) else given
    is_moving = np.ptp(final.record.states, axis=0) > 0
    return Outcome(
        law=best.law,
        errors=np.linalg.norm(error_factor, axis=1)[: len(best.law.entries)],
        starts=best.path[final.record.whole_runs[:, 0]],
        start_rows=final.record.rows[final.record.whole_runs[:, 0]],
        step=final.record.step,
        spikes=marked.rows[marked.is_spike],
        pieces=len(pieces),
        piece_length=int(np.median(np.diff(pieces))),
        noise_ratios=noise.ratios,
        noise_shares=is_moving * np.median(noise.white**2, axis=0) / final.record.variances,
        held_out_shares=held_out_shares,
        is_within_noise=noise.explains_residuals,
        blows_up=whole_path(final, best) is None,
        is_chaotic=stage.is_chaotic,
        loses_record=stage.loses_record or (may_drift and _leaves_record(final, best)),
        is_sensitive=_is_sensitive(final, best, error_factor),
        rival=choice.rival,
        better=better,
    )
