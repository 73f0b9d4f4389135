"""When equations must not be trusted, in words."""

import math
from collections.abc import Iterable, Iterator, Sequence

from ttlearn.dynamics.regression.discovery import Finding
from ttlearn.dynamics.routes import Result
from ttlearn.dynamics.shooting.outcome import Outcome
from ttlearn.dynamics.terms.formulas import Entry, Law, Translator, scaled_constant, widened_basis
from ttlearn.dynamics.terms.notation import Notation

BEYOND_NOISE = 0.001  # A law may miss this share of the held-out squares, beyond known noise.
TOLERATED = 0.02  # Where no noise is known, a law may miss this share of the held-out squares.
DROWNED = 0.5  # A variable tells nothing if over this share of its squares is noise.
POOR_SIMULATION = 0.05  # A poor simulation misses this share of the variance, beyond the noise.
SERIES = 4  # This many functions of one variable suggest a series, as a true cubic has three.


def _few(items: Sequence[str], most: int = 3) -> str:
    listed = ", ".join(items[:most])
    return f"{listed} and {len(items) - most:,} more" if len(items) > most else listed


def spikes_in_words(spikes: Sequence[tuple[int, int]], has_several: bool) -> str:
    """List the spikes. Rows and trajectories count from 1 here, as in the error messages."""
    rows = [f"{row + 1}" + (f" of trajectory {k + 1}" if has_several else "") for k, row in spikes]
    return f"set aside as spikes: {'row' if len(rows) == 1 else 'rows'} {_few(rows, 10)}"


def _does_not_explain(evidence: str) -> str:
    return (
        f"The equations do not explain the data: {evidence}. A variable or an input may be "
        "missing, the degree or basis may not suit, or the motion may be random or drowned in "
        "noise. If only positions were measured, try order=2."
    )


def _cannot_tell(rivals: str) -> str:
    return (
        f"The data cannot tell terms apart, so other laws fit too: {rivals}. Add trajectories that "
        "start elsewhere, or lower the degree."
    )


def _is_poor(found: Finding) -> bool:
    is_drowned = found.noise > DROWNED and found.unexplained > 0
    allowed = 2 * found.noise + BEYOND_NOISE if found.noise else TOLERATED
    return is_drowned or found.unexplained > min(allowed, DROWNED)


def _of_regression(
    findings: Sequence[Finding], names: list[str], notation: Notation
) -> Iterator[str]:
    pairs = list(zip(names, findings, strict=True))
    if poor := [
        f"{min(found.unexplained, 1):.1%} of {name}" for name, found in pairs if _is_poor(found)
    ]:
        yield _does_not_explain(f"on held-out data they miss {_few(poor)}")
    rivals = [
        f"{' or '.join(map(notation.term, found.rivals))} in {name}"
        for name, found in pairs
        if found.rivals
    ]
    if rivals:
        yield _cannot_tell(_few(rivals))


def _terms_in_words(entries: Iterable[Entry], names: list[str], variables: list[str]) -> str:
    entries = sorted(entries)
    formulas = [formula for _, formula in entries]
    degree = max((factor.degree for formula in formulas for factor in formula), default=1)
    basis = widened_basis(math.ceil(degree), len(variables), formulas)
    translator = Translator.of(basis, len(variables), len(names))
    assert translator is not None
    notation = Notation(basis, variables)
    return _few(
        [f"{notation.term(translator.term(formula))} in {names[k]}" for k, formula in entries]
    )


def _exchange(law: Law, other: Law, names: list[str], variables: list[str]) -> str:
    """Put in words the terms that ``other`` has in place of some of the law's."""

    def only_in(first: Law, second: Law) -> str:
        extra = (e for e in first.entries if (e[0], scaled_constant(e[1], 0)) not in second.shape)
        return _terms_in_words(extra, names, variables)

    return f"{only_in(other, law)} in place of {only_in(law, other)}"


def _most_functions(law: Law) -> int:
    """Return the most functions that any equation has of one variable."""
    functions: dict[tuple[int, int], set] = {}
    for equation, formula in law.entries:
        for factor in formula:
            functions.setdefault((equation, factor.variable), set()).add(factor)
    return max(map(len, functions.values()), default=0)


def _of_simulation(outcome: Outcome, names: list[str], variables: list[str]) -> Iterator[str]:
    missed = outcome.held_out_shares - outcome.noise_shares
    worst = int(missed.argmax())
    noisiest = int(outcome.noise_shares.argmax())
    share = f"{min(outcome.held_out_shares[worst], 1):.1%} of the variance of {variables[worst]}"
    functions = _most_functions(outcome.law)
    is_beyond_noise = not outcome.is_within_noise
    if outcome.noise_shares[noisiest] > DROWNED:
        yield _does_not_explain(f"most of the variance of {variables[noisiest]} is noise")
    elif is_beyond_noise and missed[worst] > POOR_SIMULATION:
        yield _does_not_explain(f"simulations of held-out stretches miss {share}")
    elif outcome.loses_record:
        yield _does_not_explain(f"simulations leave it after {outcome.piece_length:,} rows or more")
    elif is_beyond_noise and (missed[worst] > BEYOND_NOISE or functions >= SERIES - 1):
        yield (
            f"The equations are an approximation over the measured range: their simulation "
            f"is off by {math.sqrt(outcome.noise_ratios.max()):.3g} times the noise, and misses "
            f"{share} on held-out stretches. Do not rely on them outside that range."
        )
    elif functions >= SERIES:
        yield (
            f"The equations are likely an approximation over the measured range: one has "
            f"{functions} functions of one variable, as a series does."
        )
    elif outcome.is_sensitive:
        yield (
            "Simulations are sensitive: they leave the record if the coefficients move by their "
            "standard errors. The terms may be right, but trust only short simulations."
        )
    if outcome.better:
        yield (
            "The polynomial is only an approximation over the measured range: "
            f"{_exchange(outcome.law, outcome.better, names, variables)} fits better. Use "
            "basis='auto'."
        )
    if outcome.rival:
        yield _cannot_tell(_exchange(outcome.law, outcome.rival, names, variables))


def warnings_of(result: Result, names: list[str], variables: list[str]) -> Iterator[str]:
    """Yield the warnings that a result deserves.

    ``names`` are the left-hand sides, and ``variables`` the states and then the controls.
    """
    if result.outcome:
        yield from _of_simulation(result.outcome, names, variables)
    else:
        yield from _of_regression(result.findings, names, Notation(result.basis, variables))
    if result.blows_up:
        yield "The equations blow up when they are simulated over their own record."
