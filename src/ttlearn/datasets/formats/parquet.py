"""Parquet, through Arrow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked, read_unpacked
from ttlearn.datasets.request import Request

VALUE_BYTES = 20  # of a cell, on its way to a number


def _series(column: pyarrow.ChunkedArray, is_category: bool, request: Request) -> pd.Series:
    if pyarrow.types.is_duration(column.type) and request.duration_ticks:
        column = column.cast(pyarrow.int64())
    if is_category or pyarrow.types.is_dictionary(column.type):
        return column.to_pandas(integer_object_nulls=True).astype("category")
    return pd.Series(pd.arrays.ArrowExtensionArray(column))


def read_parquet(path: Path, request: Request, part: str) -> Sheet:
    content = read_unpacked(path, copies=2)
    with decoding(path, "a Parquet file"):
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        facts = file.metadata
        stored = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
        check_unpacked(path, max(stored, VALUE_BYTES * facts.num_rows * facts.num_columns), 4)
        # A repeated text is stored once, so its real size shows only as it is read.
        batches = []
        for batch in file.iter_batches(4096):
            batches.append(batch)
            if len(batches) & (len(batches) - 1) == 0:
                share = min(1, 4096 * len(batches) / max(facts.num_rows, 1))
                # Some versions of Arrow have no ``nbytes`` for string views.
                size = pyarrow.Table.from_batches(batches).get_total_buffer_size()
                check_unpacked(path, int(size / share), 4)
        table = pyarrow.Table.from_batches(batches, file.schema_arrow)
        # Parquet itself has categories of text only. pandas notes the others.
        noted = (table.schema.pandas_metadata or {}).get("columns", [])
        categories = {own["field_name"] for own in noted if own["pandas_type"] == "categorical"}
        pairs = zip(table.columns, table.column_names, strict=True)
        columns = [_series(column, name in categories, request) for column, name in pairs]
    names = ["index" if name.startswith("__index_level_") else name for name in table.column_names]
    return Sheet.of_typed(names, columns, np.arange(len(table)) + 1)
