"""Model files: one .npz with a JSON header and plain arrays. docs/formats.md specifies it."""

import json
import os
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ttlearn.runtime.checks import warn
from ttlearn.runtime.files import atomic_write
from ttlearn.runtime.memory import NotEnoughMemory, format_size, memory_budget, require_memory
from ttlearn.storage import imports
from ttlearn.storage.encoding import Decoder, Encoder
from ttlearn.storage.migrations import from_version_1

FORMAT = "ttlearn model"
FORMAT_VERSION = 2
MOST_UNPACKED_BYTES = 32 * 10**9
MOST_HEADER_BYTES = 10**8


class ModelFileError(ValueError):
    """A file that this release cannot read as a model."""


def _as_list(trusted: Any) -> list[str]:
    modules = [trusted] if isinstance(trusted, str) else [] if trusted is None else trusted
    if not isinstance(modules, Iterable):
        raise ValueError(f"trusted must list modules by name, as in ['mylab']; got {trusted!r}.")
    return list(modules)


def save(model: Any, path: str | os.PathLike[str], trusted: Iterable[str] | str = ()) -> None:
    """Write a fitted estimator or Pipeline to exactly ``path``.

    Your own classes and functions are stored by their import path, and objects with their
    attributes. scikit-learn's are stored only inside those, or with ``trusted=["sklearn"]``. The
    file is whole or absent: a failed save leaves an earlier file as it was.
    """
    if not hasattr(model, "fit"):
        raise ValueError(
            f"save takes a fitted estimator or Pipeline; got a {type(model).__name__}. For a "
            "module from to_torch, save the estimator, or use torch.save on its state_dict()."
        )
    check_is_fitted(model)
    encoder = Encoder(_as_list(trusted))
    content = {"format": FORMAT, "model": encoder.encode(model)}
    if modules := sorted(set(imports.named_modules(content))):
        content["sources"] = [[module, imports.source_digest(module)] for module in modules]
    header = json.dumps(content).encode()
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


def needed_modules(path: str | os.PathLike[str]) -> list[str]:
    """Return the modules that ``load`` must be told to trust. It imports none of them."""
    with np.load(path, allow_pickle=False) as arrays:
        return sorted(set(imports.named_modules(json.loads(arrays["header"].tobytes()))))


def load(path: str | os.PathLike[str], trusted: Iterable[str] | str = ()) -> Any:
    """Read what ``save`` wrote. Nothing in the file is unpickled or executed.

    ``trusted`` lists the modules or packages whose own classes and functions the file may name.
    No other module is imported.
    """
    modules = _as_list(trusted)
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                return _read(arrays, path, modules)
        except (ModelFileError, NotEnoughMemory):
            raise
        except Exception as error:  # zip, NumPy, JSON and each class have errors of their own
            raise ModelFileError(
                f"{path} is damaged, or is not a ttlearn model ({error}). Copy the file again, "
                "or fit and save the model anew."
            ) from error


def _read(arrays: Any, path: str | os.PathLike[str], trusted: list[str]) -> Any:
    version = int(arrays["format_version"])
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has model format {version}, and this ttlearn reads up to {FORMAT_VERSION}. "
            "Upgrade ttlearn."
        )
    unpacked = sum(member.file_size for member in arrays.zip.infolist())
    if (
        unpacked > MOST_UNPACKED_BYTES
        or arrays.zip.getinfo("header.npy").file_size > MOST_HEADER_BYTES
    ):
        raise ModelFileError(
            f"{path} unpacks to {format_size(unpacked)}. The limits are "
            f"{format_size(MOST_UNPACKED_BYTES)}, and for its header "
            f"{format_size(MOST_HEADER_BYTES)}."
        )
    require_memory(unpacked, memory_budget(None), f"Loading {path}", "Use a larger machine.")
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    modules = set(imports.named_modules(header["model"]))
    if others := sorted(module for module in modules if not imports.is_within(module, trusted)):
        packages = sorted({module.partition(".")[0] for module in others} | set(trusted))
        raise ModelFileError(
            f"{path} needs code from {', '.join(map(repr, others))}, which is not trusted. Only if "
            f"you trust both that code and the file, give trusted={packages} to load, or "
            f"trusted={','.join(packages)} to predict."
        )
    try:
        tree = header["model"] if version > 1 else from_version_1(header["model"], trusted)
        model = Decoder(arrays, trusted).decode(tree)
    except ImportError as error:
        raise ModelFileError(
            f"{path} needs a module that cannot be imported ({error}). Install it, or work in its "
            "folder. A run keeps a copy in its folder code/."
        ) from error
    except imports.NotDefined as error:
        raise ModelFileError(f"{path} is refused: {error}.") from error
    if not hasattr(model, "fit"):
        raise ValueError(f"it holds a {type(model).__name__}, which is no model")
    for module, digest in header.get("sources", ()):
        if module in modules and digest != imports.source_digest(module):
            warn(
                f"The module {module} has changed since {path} was saved. If its classes now "
                "compute something else, the model's answers are wrong: fit it again."
            )
    return model
