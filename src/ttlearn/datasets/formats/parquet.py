"""Parquet, through Arrow."""

from pathlib import Path

import pyarrow
from pyarrow import csv, parquet

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked, read_unpacked
from ttlearn.datasets.request import Request

VALUE_BYTES = 20  # as text


def _plain(column: pyarrow.ChunkedArray, name: str, path: Path) -> pyarrow.ChunkedArray:
    kind = column.type
    if pyarrow.types.is_nested(kind):
        raise DataError(f"{path}, column {name!r} holds {kind}. Give each value its own column.")
    if pyarrow.types.is_dictionary(kind):
        return column.cast(kind.value_type)
    # float32's shortest digits would be read back as a slightly different float64.
    return column.cast(pyarrow.float64()) if pyarrow.types.is_floating(kind) else column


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
                check_unpacked(path, int(sum(batch.nbytes for batch in batches) / share), 4)
        table = pyarrow.Table.from_batches(batches, file.schema_arrow)
        names = [
            "index" if name.startswith("__index_level_") else name for name in table.schema.names
        ]
        categories = frozenset(f.name for f in table.schema if pyarrow.types.is_dictionary(f.type))
        columns = [_plain(*pair, path) for pair in zip(table.columns, names, strict=True)]
        text = pyarrow.BufferOutputStream()
        csv.write_csv(pyarrow.Table.from_arrays(columns, names), text)
        return Sheet(text.getvalue().to_pybytes(), has_header=True, categories=categories)
