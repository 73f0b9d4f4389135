"""Tables whose columns are split by runs of spaces."""

import re

from ttlearn.datasets.formats.delimited.layout import first_lines

_CELL = re.compile(rb'"[^"\n]*"|[^ \t\n]+')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


def is_spaced(content: bytes, delimiter: str) -> bool:
    """Tell whether spaces split the first lines better than ``delimiter`` does."""
    lines = first_lines(content)
    lines = lines[min(5, len(lines) // 2) :]  # past any title and header
    rows = [_CELL.findall(line) for line in lines]
    widths = [len(row) for row in rows]
    if not rows or sorted(widths)[len(widths) // 2] < 2:
        return False
    mark = delimiter.encode()
    cells = [cell.decode(errors="replace") for row in rows for cell in row]
    if delimiter == "\t":  # tabs that only align, alone or among spaces
        by_tabs = [line.rstrip(b"\n").split(mark) for line in lines]
        uneven = len(set(map(len, by_tabs))) > 1
        joined = all(re.match(rb" *[-\d.]+ +[-\d.]+( |$)", row[0]) for row in by_tabs)
        return len(set(widths)) == 1 and (uneven or joined)
    holding = [cell for cell in cells if delimiter in cell and not cell.startswith('"')]
    decimal = delimiter == "," and all(map(_DECIMAL_COMMA.fullmatch, holding))
    # "0,5 1,5" is two numbers, but "1,2 cm" and "1,2 3" are two columns each.
    return not holding or (decimal and min(sum(mark in c for c in row) for row in rows) >= 2)


def with_tabs(content: bytes) -> bytes:
    if b'"' not in content:
        return b"\n".join(b"\t".join(line.split()) for line in content.split(b"\n"))
    return b"\n".join(b"\t".join(_CELL.findall(line)) for line in content.split(b"\n"))
