"""JSON Lines: one record in each line, as in Hugging Face's metadata.jsonl."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import Sheet

START = rb"(\xef\xbb\xbf)?\s*\{\s*\"[^\n]*\}[ \t\r]*\n\s*\{"


def read_json_lines(path: Path, request: Request, part: str) -> Sheet:
    records = {}
    for number, line in enumerate(read_utf8(path, request.encoding).split(b"\n"), 1):
        try:
            if line.strip():
                records[number] = {**json.loads(line)}
        except (ValueError, TypeError, RecursionError) as error:
            raise DataError(
                f"{path}, line {number} is no JSON record ({error}). Write one object in each line."
            ) from error
    if not any(records.values()):
        raise DataError(f"{path} has no records. Write one JSON object in each line.")
    table = pd.DataFrame(list(records.values()), dtype=object)
    columns = [cells.infer_objects() for _, cells in table.items()]
    return Sheet.of_typed(list(table), columns, np.array(list(records)))
