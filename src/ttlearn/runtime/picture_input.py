"""Picture files, their bytes and PIL images as a model's input, in the place of pixels."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_opens_paths = ContextVar("opens_paths", default=True)


@contextmanager
def opening_no_paths() -> Iterator[None]:
    """Refuse paths inside the block, whichever step of a model they reach. A server needs that."""
    token = _opens_paths.set(False)
    try:
        yield
    finally:
        _opens_paths.reset(token)


def _is_file(value: Any) -> bool:
    pillow = sys.modules.get("PIL.Image")  # with no such module, there is no such image
    is_image = pillow is not None and isinstance(value, pillow.Image)
    return is_image or isinstance(value, str | bytes | bytearray | os.PathLike)


def listed_files(X: Any) -> list[Any] | None:
    """Return the paths, bytes or images that X is: one, a list, or a column. Else return None."""
    if isinstance(X, np.ndarray) and X.dtype.kind not in "OSU":
        return None
    if _is_file(X):
        return [X]
    if hasattr(X, "to_numpy") and X.shape[1:] in ((), (1,)):
        X = X.to_numpy()
    if isinstance(X, np.ndarray) and X.shape[1:] in ((), (1,)):
        X = X.ravel().tolist()
    return list(X) if isinstance(X, list | tuple) and X and all(map(_is_file, X)) else None


def as_pixels(X: Any, step: Any) -> Any:
    """Return X, decoded as the step's training pictures were if it lists files.

    The step says what those were like by ``_picture_format()``: their shape, and their darkest and
    brightest value. It returns None if they were no pictures.
    """
    if (files := listed_files(X)) is None or (picture_format := step._picture_format()) is None:
        return X
    if not _opens_paths.get() and any(isinstance(file, str | os.PathLike) for file in files):
        raise ValueError("A served model opens no path. Send the pictures' pixels.")
    from ttlearn.datasets.picture_input import decoded  # few calls need the readers

    shape, low, high = picture_format
    return decoded(files, shape, low, high, getattr(step, "source_", None))
