"""Equations as text and as LaTeX."""

import re
from collections.abc import Sequence

from ttlearn.basis import Basis
from ttlearn.dynamics.terms.library import VELOCITY_ENTRIES, Equation, Term
from ttlearn.estimators.equations import signed_sum

ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ "}


def _latex_name(name: str) -> str:
    if numbered := re.fullmatch(r"([A-Za-z])_?(\d*)", name):
        return f"{numbered[1]}_{{{numbered[2]}}}" if numbered[2] else numbered[1]
    text = re.sub(r"[\\^~ #$%&_{}]", lambda found: ESCAPES.get(found[0], f"\\{found[0]}"), name)
    return rf"\mathrm{{{text}}}"


class Notation:
    def __init__(self, basis: Basis, variables: Sequence[str], latex: bool = False) -> None:
        """``variables`` are the states and then the controls."""
        self.latex = latex
        spaced = (f"({name})" if re.search(r"[\s+*/^-]", name) else name for name in variables)
        self.variables = [_latex_name(name) for name in variables] if latex else list(spaced)
        self.entries = basis.names(self.variables)
        for k in range(len(variables)):
            velocity = [self.derivative(k, 1)]
            self.entries.append([entry.formulas(velocity)[0] for entry in VELOCITY_ENTRIES])
        if latex:
            self.entries = [[self._typeset(entry) for entry in mode] for mode in self.entries]

    @staticmethod
    def _typeset(entry: str) -> str:
        entry = re.sub(r"\bsign\(", r"\\mathrm{sign}(", entry)
        return re.sub(r"\^(\d+)", r"^{\1}", re.sub(r"\b(sin|cos)\(", r"\\\1(", entry))

    def derivative(self, k: int, order: int) -> str:
        name = self.variables[k]
        return f"\\{'d' * order}ot{{{name}}}" if self.latex else name + "'" * order

    def following(self, k: int) -> str:
        return f"{{{self.variables[k]}}}^{{+}}" if self.latex else f"next {self.variables[k]}"

    def factors(self, term: Term) -> list[str]:
        return [mode[k] for mode, k in zip(self.entries, term, strict=False) if mode[k] != "1"]

    def term(self, term: Term) -> str:
        return " ".join(self.factors(term)) or "1"

    def sum(self, law: Equation, digits: int) -> str:
        if not self.latex:
            return signed_sum([(value, self.factors(term)) for term, value in law.items()], digits)
        text = signed_sum(
            [(value, ["{}"] if self.factors(t) else []) for t, value in law.items()], digits
        )
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{{\1\2}}", text).replace(" {}", r"\,{}")
        return text.format(*filter(None, (r"\,".join(self.factors(term)) for term in law)))
