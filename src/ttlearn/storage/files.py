"""Model files: one .npz with a JSON header and plain arrays. docs/formats.md specifies it."""

import json
import os
import zipfile
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ttlearn.runtime.files import atomic_write
from ttlearn.runtime.memory import NotEnoughMemory, memory_budget, require_memory
from ttlearn.storage.encoding import Decoder, Encoder

FORMAT = "ttlearn model"
FORMAT_VERSION = 1


class ModelFileError(ValueError):
    """A file that this release cannot read as a model."""


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator, or a Pipeline of ttlearn's steps, to exactly ``path``.

    The file is whole or absent: a failed save leaves an earlier file as it was.
    """
    check_is_fitted(model)
    encoder = Encoder()
    header = json.dumps({"format": FORMAT, "model": encoder.encode(model)}).encode()
    arrays = {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.frombuffer(header, np.uint8),
        **encoder.arrays,
    }
    # np.savez_compressed has no setting for speed, and takes several times as long.
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what ``save`` wrote. Nothing in the file is unpickled or executed."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                return _read(arrays, path)
        except (ModelFileError, NotEnoughMemory):
            raise
        except Exception as error:  # zip, NumPy, JSON and each class have errors of their own
            raise ModelFileError(
                f"{path} is damaged, or is not a ttlearn model ({error}). Copy the file again, "
                "or fit and save the model anew."
            ) from error


def _read(arrays: Any, path: str | os.PathLike[str]) -> Any:
    version = int(arrays["format_version"])
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has model format {version}, and this ttlearn reads up to {FORMAT_VERSION}. "
            "Upgrade ttlearn."
        )
    unpacked = sum(member.file_size for member in arrays.zip.infolist())
    require_memory(unpacked, memory_budget(None), f"Loading {path}", "Use a larger machine.")
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    return Decoder(arrays).decode(header["model"])
