"""Weka's ARFF, through liac-arff."""

import re
from pathlib import Path

import arff

from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked
from ttlearn.datasets.request import Request

START = rb"(?i)(\xef\xbb\xbf)?(\s|%[^\n]*\n)*@relation\s"
DATE_ATTRIBUTE = re.compile(r"(?im)^(\s*@attribute\s+(?:'.*?'|\".*?\"|\S+)\s+)date\b.*")


def read_arff(path: Path, request: Request, part: str) -> Sheet:
    # The library has no date type, and dates are recognised in text anyway.
    text = DATE_ATTRIBUTE.sub(r"\1string", read_utf8(path, request.encoding).decode())
    # Sparse rows leave out their zeros.
    check_unpacked(path, 2 * text.count("\n") * text.lower().count("@attribute"), copies=10)
    with decoding(path, "an ARFF file"):
        found = arff.loads(re.sub(r"(?m)^([ \t]*@\w+)\t", r"\1 ", text))
    names = [name for name, _ in found["attributes"]]
    nominal = frozenset(name for name, kind in found["attributes"] if isinstance(kind, list))
    return Sheet.of_rows([names, *found["data"]], has_header=True, categories=nominal)
