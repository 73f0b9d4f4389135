"""Decoding the pictures that a model is given, by the rules of its training files."""

import io
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ttlearn.basis.standardised import split_shape
from ttlearn.datasets.dataset import DataError, Request, Source
from ttlearn.datasets.formats.pictures import Encoded, File, decode_files

MOST_EXCESS = 3  # of decoded pixels over the brightest of some training arrays
PNG_MODES = "1", "L", "LA", "P", "RGB", "RGBA", "I;16"


def _as_file(number: int, given: Any) -> File:
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser()
    if isinstance(given, Image.Image):  # through a lossless file, so that the same rules hold
        content = io.BytesIO()
        given.save(content, "PNG" if given.mode in PNG_MODES else "TIFF", exif=given.getexif())
        given = content.getvalue()
    return Encoded(f"Picture {number}", bytes(given))


def decoded(
    files: Sequence[Any], shape: Sequence[int], low: float, high: float, source: Source | None
) -> Any:
    """Return a row of pixels for each path, file's content or PIL image."""
    source = source or Source()
    grid, channel_axis = split_shape(shape)
    last = *grid[:2], math.prod(shape) // math.prod(grid[:2])
    request = Request(False, shape=last, width=math.prod(shape), brightest=high)
    request = replace(request, source=source, is_lazy=source.is_lazy)
    X = decode_files([_as_file(*pair) for pair in enumerate(files, 1)], request).X
    if source.white is None and (low < -0.2 * high or X.max() > MOST_EXCESS * high):
        raise DataError(
            f"The model was fitted to arrays from {low:.3g} to {high:.3g}, and it is not known how "
            "a picture file becomes such. Give arrays in those units, or fit it to picture files."
        )
    return np.moveaxis(X.reshape(-1, *last), 3, 1).reshape(X.shape) if channel_axis == 0 else X
