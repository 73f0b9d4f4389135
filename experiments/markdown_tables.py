"""Tables for the pages of results/, in which users' text stays text."""

import re
from typing import Any

import pandas as pd


def markdown_text(value: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", " ".join(str(value).split()))


def markdown_table(table: pd.DataFrame, code: tuple[str, ...] = ()) -> str:
    """Return a Markdown table.

    Cells are escaped, except our own commands in the columns ``code``.
    """
    lines = [[markdown_text(name) for name in table], ["---"] * table.shape[1]]
    for row in table.to_dict("records"):
        lines.append([f"`{v}`" if k in code else markdown_text(v) for k, v in row.items()])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
