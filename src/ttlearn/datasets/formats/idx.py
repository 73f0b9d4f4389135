"""The IDX format, in which the MNIST family comes."""

import math
import struct
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.streams import check_unpacked, open_unpacked, read_at_most

ELEMENT_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(start: bytes) -> bool:
    return len(start) >= 4 and start[:2] == b"\0\0" and start[2] in ELEMENT_TYPES and start[3] > 0


def read_idx(path: Path) -> np.ndarray:
    with open_unpacked(path) as file:
        magic = file.read(4)
        if not is_idx(magic) or len(sizes := file.read(4 * magic[3])) < 4 * magic[3]:
            raise DataError(f"{path} does not start like an IDX file. Download it again.")
        shape = struct.unpack(f">{magic[3]}I", sizes)
        dtype = np.dtype(ELEMENT_TYPES[magic[2]])
        expected = math.prod(shape) * dtype.itemsize
        check_unpacked(path, expected, copies=2)
        content = read_at_most(file, expected + 1)
    if len(content) != expected:
        fault = f"is truncated after {len(content):,}" if len(content) < expected else "has more"
        raise DataError(
            f"{path} should hold {expected:,} bytes of data for shape {shape}, but {fault}. "
            "Copy or download it again."
        )
    try:
        return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="))
    except ValueError as error:
        raise DataError(f"{path} claims the impossible shape {shape}. Copy it again.") from error
