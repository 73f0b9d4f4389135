"""All equations of a small system at once, with the noise as a further unknown.

One measurement's noise enters several equations, and their terms as well as their left-hand sides.
Fitted one by one, they waste the first fact and are biased by the second. Here each round takes out
the least noise that makes all windows agree with the laws, and fits again about those states: the
Gauss-Helmert model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ttlearn.dynamics.discovery import CLOSE_RIVAL, Finding
from ttlearn.dynamics.evidence import BandedFactor, WindowEvidence
from ttlearn.dynamics.library import Term
from ttlearn.dynamics.subsets import SubsetSearch, standard_errors

MOST_UNKNOWNS = 400
LEAST_ROUNDS, MOST_ROUNDS = 3, 10
SLACK = 1e-3
MOST_MISFIT = 1.5  # chi-squared per row, beyond which the errors are more than noise


def _noise_map(evidence: WindowEvidence, slopes: np.ndarray) -> sparse.csr_array:
    """From each input's noise, in standard deviations, to the residuals, window by window."""
    plain, derivative = evidence.windows.means
    blocks = [[-plain * slope for slope in own] for own in slopes]
    for k, row in enumerate(blocks):
        row[k] = row[k] + derivative * evidence.sigmas[k]
    stacked = sparse.block_array(blocks, format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(slopes), -1).T.ravel()]


def refit_jointly(
    evidence: WindowEvidence, pool: Sequence[Term], found: list[Finding], rng: np.random.RandomState
) -> list[Finding]:
    """``found`` as it is, unless it is small and noise accounts for all its errors."""
    library, count, plain = evidence.library, len(found), evidence.windows.means[0]
    terms, sigmas = library.in_order(pool), evidence.sigmas
    if count * len(terms) > MOST_UNKNOWNS or evidence.order > 1 or not sigmas[:count].all():
        return found
    unknowns = [(term, k) for term in terms for k in range(count)]
    chosen = [place for place, (term, k) in enumerate(unknowns) if term in found[k].law]
    laws, noise = [dict(own.law) for own in found], np.zeros(evidence.inputs.T.shape)
    prices = np.repeat(library.prices(terms), count)
    left = sigmas  # the noise that is still in the inputs
    for rounds in range(1, MOST_ROUNDS + 1):
        inputs = evidence.inputs - noise.T * sigmas
        slopes = np.array([evidence.slopes(law, inputs) for law in laws])
        spread = _noise_map(evidence, slopes)
        factor = BandedFactor(spread @ spread.T, SLACK)
        columns = plain @ library.values(library.modes(inputs, left), terms)
        A = factor.solve(np.kron(columns, np.eye(count)))
        b = factor.solve((evidence.targets - plain @ (slopes * noise).sum(axis=1).T).ravel())
        search = SubsetSearch(A, b, prices, partial(evidence.misfit, rows=len(b)))
        before, chosen = chosen, list(search.best(chosen))
        values = search.coefficients(chosen)
        laws = _by_equation([unknowns[place] for place in chosen], values.tolist(), count)
        residual = b - A[:, chosen] @ values
        noise = (spread.T @ factor.solve(residual, transposed=True)).reshape(noise.shape)
        left = sigmas * np.sqrt(np.clip(np.mean(residual**2) - np.mean(noise**2, axis=1), 0, 1))
        if np.mean(residual**2) > MOST_MISFIT:
            return found
        if chosen == before and rounds >= LEAST_ROUNDS:
            break
    spreads = standard_errors(A[:, chosen], residual, np.repeat(evidence.groups, count), rng)
    errors = _by_equation([unknowns[place] for place in chosen], spreads, count)
    gap, *pair = search.closest_rival(tuple(chosen))
    (own, output), (other, _) = (unknowns[place] for place in pair)
    rivals = {output: (own, other)} if gap < CLOSE_RIVAL else {}
    return [
        replace(found[k], law=laws[k], errors=errors[k], rivals=rivals.get(k)) for k in range(count)
    ]


def _by_equation(
    unknowns: Sequence[tuple[Term, int]], values: Sequence[float], count: int
) -> list[dict[Term, float]]:
    pairs = list(zip(unknowns, values, strict=True))
    return [{term: value for (term, own), value in pairs if own == k} for k in range(count)]
