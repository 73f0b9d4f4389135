"""Readers of users' files, one per format. What none of them claims is read as delimited text."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError, Request, Samples
from ttlearn.datasets.formats import (
    arff,
    arrays,
    excel,
    json_lines,
    libsvm,
    matlab,
    parquet,
    series,
)
from ttlearn.datasets.formats.sheet import Sheet
from ttlearn.datasets.formats.streams import open_unpacked
from ttlearn.datasets.picture_sets.folders import shards_of

SNIFFED_BYTES = 1 << 16
# Protocols 2 to 5 name themselves. 0 and 1 start with a dict, a list, a tuple or a class.
PICKLE_START = re.compile(
    rb"\x80[\x02-\x05]|\(+[dl]p[01]\n|\(*[}\]]q[\x00\x01]|\(*c(copy_reg|numpy[\w.]*|pandas[\w.]+)\n"
)


@dataclass(frozen=True)
class Format:
    """A file format, and how to recognise and read it.

    ``read`` returns a table, or samples. Or it returns the arrays of the part "train" or "test":
    the samples, perhaps their labels, and perhaps their lines.
    """

    suffixes: str
    start: bytes  # a pattern for the first bytes
    read: Callable[[Path, Request, str], Sheet | Samples | list[np.ndarray]]


FORMATS = (
    Format(".xlsx .xlsm .xlsb .xls .ods", excel.START, excel.read_excel),
    Format("", arrays.START, lambda path, _, part: arrays.read_arrays(path, (part, "any"))),
    Format(".parquet .pq", rb"PAR1[\x00-\x1f]", parquet.read_parquet),
    Format(".mat", rb"MATLAB \d\.\d MAT-file", matlab.read_matlab),
    Format(".arff", arff.START, arff.read_arff),
    Format(".ts", series.START, series.read_ts),
    Format(".jsonl .ndjson", json_lines.START, json_lines.read_json_lines),
    Format(".libsvm .svm .svmlight", libsvm.START, libsvm.read_libsvm),
)


def refuse_pickle(path: Path) -> None:
    with open_unpacked(path) as file:
        start = file.read(64)
    if PICKLE_START.match(start):
        raise DataError(
            f"{path} is a Python pickle, which could run code when it is loaded, so it is never "
            "read. If you trust it, convert it yourself: load it with pickle.load(file, "
            "encoding='latin1'), and save its arrays with numpy.savez('data.npz', X=..., y=...), "
            "or a DataFrame with to_parquet. CIFAR's batches have the keys 'data' and 'labels'."
        )


def find_format(path: Path) -> Format | None:
    """Recognise a file by its content, which a wrong name cannot fool, or else by its suffix."""
    if path.is_dir() and shards_of(path):
        return next(found for found in FORMATS if found.read is parquet.read_parquet)
    refuse_pickle(path)
    with open_unpacked(path) as file:
        start = file.read(SNIFFED_BYTES)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        start = start.decode("utf-16", "ignore").encode()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    by_content = (found for found in FORMATS if re.match(found.start, start))
    # Programs often export plain text under the name .xls.
    by_name = (found for found in FORMATS if suffix in found.suffixes.split() and suffix != ".xls")
    named = next(by_name, None)
    if named and start.startswith(arrays.NPZ):
        return named
    return next(by_content, named)
