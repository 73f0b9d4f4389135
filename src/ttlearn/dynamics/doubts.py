"""When equations must not be trusted, in words."""

from collections.abc import Iterator, Sequence

from ttlearn.dynamics.discovery import Finding
from ttlearn.dynamics.notation import Notation

# The share of the held-out squares that may be unexplained: beyond known noise, or with none known.
BEYOND_NOISE, TOLERATED = 0.001, 0.02


def _is_poor(found: Finding) -> bool:
    is_drowned = found.noise > 0.5 and found.unexplained > 0
    allowed = 2 * found.noise + BEYOND_NOISE if found.noise else TOLERATED
    return is_drowned or found.unexplained > min(allowed, 0.5)


def _few(items: Sequence[str]) -> str:
    return ", ".join(items[:3]) + f" and {len(items) - 3} more" * (len(items) > 3)


def doubts(names: Sequence[str], findings: Sequence[Finding], notation: Notation) -> Iterator[str]:
    pairs = list(zip(names, findings, strict=True))
    if poor := [f"{min(own.unexplained, 1):.1%} of {name}" for name, own in pairs if _is_poor(own)]:
        yield (
            f"The equations do not explain the data: on held-out data they miss {_few(poor)}. A "
            "variable or an input may be missing, the degree or basis may not suit, or the motion "
            "may be random or drowned in noise."
        )
    rivals = [
        f"{' from '.join(map(notation.term, own.rivals))} in {name}"
        for name, own in pairs
        if own.rivals
    ]
    if rivals:
        yield (
            f"The data cannot tell terms apart: {_few(rivals)}. Add trajectories that start "
            "elsewhere, or lower the degree."
        )
