"""Users' labels and file names, written so that they stay text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from ttlearn.runtime.files import write_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, these two would be its arguments
    "*": "{*}",
    "±": r"$\pm$",
}


def latex_text(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def latex_table(rows: list[dict[str, str]], text_columns: int, caption: str) -> str:
    """Return a table for the package booktabs, whose first columns are set to the left."""
    header, *body = (
        " & ".join(map(latex_text, cells)) + r" \\" for cells in (rows[0], *map(dict.values, rows))
    )
    alignment = ("l" * text_columns).ljust(len(rows[0]), "r")
    lines = [r"% It needs \usepackage{booktabs}.", r"\begin{table}", r"\centering"]
    lines += [rf"\caption{{{latex_text(caption)}}}", rf"\begin{{tabular}}{{{alignment}}}"]
    lines += [r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*lines, r"\end{table}", ""])


def spreadsheet_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.rename(columns=spreadsheet_text)
    for position, dtype in enumerate(safe.dtypes):  # by position, as two columns may share a name
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(spreadsheet_text))
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))
