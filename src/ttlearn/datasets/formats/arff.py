"""Weka's ARFF, through liac-arff."""

import re
from pathlib import Path

import arff
import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import Request, Samples
from ttlearn.datasets.formats import series
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked

START = rb"(?i)(\xef\xbb\xbf)?(\s|%[^\n]*\n)*@relation\s"
ATTRIBUTE = re.compile(r"(?im)^([ \t]*@attribute\s+(?:'.*?'|\".*?\"|\S+)\s+)(\S+)(.*)")
# ARFF declares dates with Java's patterns.
JAVA_FIELDS = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"}
JAVA_FIELDS |= {"dd": "%d", "d": "%d", "HH": "%H", "H": "%H", "hh": "%I", "h": "%I", "a": "%p"}
JAVA_FIELDS |= {"mm": "%M", "ss": "%S", "SSS": "%f"}
# The library has no date type, and cuts off the fractions that Weka keeps in an "integer".
LIBRARY_TYPES = {"date": "string", "integer": "real"}


def _for_the_library(attribute: re.Match[str]) -> str:
    kind = LIBRARY_TYPES.get(attribute[2].lower())
    return attribute[1] + kind if kind else attribute[0]


def _dates(cells: pd.Series, java_pattern: str) -> pd.Series:
    """Parse dates as declared. If that fails they stay text, whose format is then worked out."""
    pattern = java_pattern.strip().strip("\"'")
    spelling = re.sub(r"([A-Za-z])\1*", lambda run: JAVA_FIELDS.get(run[0], run[0]), pattern)
    try:
        return pd.to_datetime(cells, format=spelling.replace("'", "")) if pattern else cells
    except (ValueError, re.error):
        return cells


def read_arff(path: Path, request: Request, part: str) -> Sheet | Samples:
    text = re.sub(r"(?m)^([ \t]*@\w+)\t", r"\1 ", read_utf8(path, request.encoding).decode())
    lines = [k for k, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "%"]
    if series.RELATIONAL.search(text):
        return series.read_relational(text, lines, path, request)
    # Sparse rows leave out their zeros.
    check_unpacked(path, 2 * text.count("\n") * text.lower().count("@attribute"), copies=10)
    with decoding(path, "an ARFF file"):
        found = arff.loads(ATTRIBUTE.sub(_for_the_library, text))
        declared = list(zip(found["attributes"], ATTRIBUTE.findall(text), strict=True))
    table = np.array(found["data"], object).reshape(-1, len(declared))
    columns = []
    for ((_, kind), (_, written, pattern)), cells in zip(declared, table.T, strict=True):
        dtype = "category" if isinstance(kind, list) else "string" if kind == "STRING" else float
        column = pd.Series(cells, dtype=dtype)
        columns.append(_dates(column, pattern) if written.lower() == "date" else column)
    names = [name for name, _ in found["attributes"]]
    return Sheet.of_typed(names, columns, np.array(lines[len(lines) - len(table) :], int))
