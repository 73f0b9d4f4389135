"""Parquet, through Arrow."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_columns, check_unpacked, read_unpacked
from ttlearn.datasets.picture_sets.folders import shards_of

VALUE_BYTES = 20  # of a cell, on its way to a number
PERIOD = "pandas.period"


def _period_frequency(field: pyarrow.Field) -> str | None:
    """Return the frequency of pandas' periods, whose type Arrow knows only once it is used."""
    if getattr(field.type, "extension_name", None) == PERIOD:
        return field.type.freq
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == PERIOD.encode():
        return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    return None


def _period_starts(column: pyarrow.ChunkedArray, frequency: str) -> pd.Series:
    array = column.combine_chunks()
    ordinals = getattr(array, "storage", array).fill_null(pd.NaT.value).to_numpy()
    periods = pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency))
    return pd.Series(periods.to_timestamp())


def _series(
    column: pyarrow.ChunkedArray, field: pyarrow.Field, is_category: bool, request: Request
) -> pd.Series:
    frequency = _period_frequency(field)
    if frequency and request.mixed and not request.source.plain_dates:
        return _period_starts(column, frequency)
    if pyarrow.types.is_duration(column.type) and request.source.duration_ticks:
        column = column.cast(pyarrow.int64())
    if is_category or pyarrow.types.is_dictionary(column.type):
        return column.to_pandas(integer_object_nulls=True).astype("category")
    return pd.Series(pd.arrays.ArrowExtensionArray(column))


def _read_file(path: Path, request: Request) -> pyarrow.Table:
    content = read_unpacked(path, copies=2)
    with decoding(path, "a Parquet file"):
        # Spark's times in nanoseconds would wrap round after the year 2262.
        unit = "ns" if request.source.plain_dates else "us"
        file = parquet.ParquetFile(pyarrow.BufferReader(content), coerce_int96_timestamp_unit=unit)
        facts = file.metadata
        check_columns(path, facts.num_columns)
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
        return pyarrow.Table.from_batches(batches, file.schema_arrow)


def _with_class_names(table: pyarrow.Table) -> pyarrow.Table:
    """Name the classes of a Hugging Face set of pictures, which stores their numbers, or -1."""
    notes = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}"))
    features = notes.get("info", {}).get("features", {})
    kinds = {name: each.get("_type") for name, each in features.items() if isinstance(each, dict)}
    for name in kinds if "Image" in kinds.values() else ():
        if kinds[name] == "ClassLabel" and name in table.column_names:
            codes = table[name].fill_null(-1).to_numpy()
            named = pyarrow.array(features[name]["names"]).take(
                pyarrow.array(codes, mask=codes < 0)
            )
            table = table.set_column(table.column_names.index(name), name, named)
    return table


def read_parquet(path: Path, request: Request, part: str) -> Sheet:
    """Read a file, or a folder's shards of one split."""
    shards = shards_of(path) if path.is_dir() else {part: [path]}
    files = shards.get(part) or next(iter(shards.values()))
    if len({file.parent for file in files}) > 1 or (part not in shards and len(shards) > 1):
        raise DataError(f"{path} holds several sets of Parquet files. Name one folder or file.")
    tables = [_read_file(file, request) for file in files]
    with decoding(path, "a Parquet file"):
        table = _with_class_names(pyarrow.concat_tables(tables))
        # Parquet itself has categories of text only. pandas notes the others.
        noted = (table.schema.pandas_metadata or {}).get("columns", [])
        categories = {note["field_name"] for note in noted if note["pandas_type"] == "categorical"}
        pairs = zip(table.columns, table.schema, strict=True)
        columns = [_series(*pair, pair[1].name in categories, request) for pair in pairs]
    names = ["index" if name.startswith("__index_level_") else name for name in table.column_names]
    return Sheet.of_typed(names, columns, np.arange(len(table)) + 1)
