"""Arrow's CSV parser, set up for a layout."""

import collections
import io
import itertools
from pathlib import Path

import pyarrow
from pyarrow import csv as arrow_csv

from ttlearn.datasets.formats.delimited.layout import Layout, rows_of


def parse(
    content: bytes, layout: Layout, kinds: dict[int, pyarrow.DataType], mark: str, path: Path
) -> pyarrow.Table:
    """The columns ``kinds``, named by position. Raises ArrowInvalid if a cell does not fit."""

    def skip_if_empty(row: arrow_csv.InvalidRow) -> str:
        return "error" if row.text.strip(f' \t"{layout.delimiter}') else "skip"

    start = sum(map(len, itertools.islice(io.BytesIO(content), layout.sample[0][0] - 1)))
    types, quoted = {str(k): kind for k, kind in kinds.items()}, content.find(b'"', start) >= 0
    table = arrow_csv.read_csv(
        pyarrow.BufferReader(pyarrow.py_buffer(content)[start:]),
        arrow_csv.ReadOptions(
            column_names=[str(k) for k in range(layout.width)],
            block_size=max(1 << 23, 100 * layout.width),
        ),
        arrow_csv.ParseOptions(
            delimiter=layout.delimiter, newlines_in_values=quoted, invalid_row_handler=skip_if_empty
        ),
        arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=["", " "],
            decimal_point=mark,
        ),
    )
    if quoted and len(table) < content.count(b"\n", start, -1) + 1:
        collections.deque(rows_of(content, layout.delimiter, path), 0)  # refuses swallowed rows
    return table
