"""Colour pictures of 16 bits, of which Pillow keeps only the upper 8."""

import re
from typing import IO

import numpy as np
from PIL import ExifTags, Image

TAGS = ExifTags.Base
PNG_DEPTH_BYTE = 24
PPM_HEADER = re.compile(rb"P6" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s")


def _content(file: IO[bytes], size: int = -1) -> bytes:
    file.seek(0)
    return file.read(size)


def is_deep(image: Image.Image, file: IO[bytes]) -> bool:
    if image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format == "PNG":
        return _content(file, 4096)[PNG_DEPTH_BYTE] == 16
    if image.format == "TIFF":
        return 16 in np.ravel(vars(image)["tag_v2"].get(TAGS.BitsPerSample, 8))
    header = PPM_HEADER.match(_content(file, 4096)) if image.format == "PPM" else None
    return bool(header and int(header[3]) > 255)


def read_deep(image: Image.Image, file: IO[bytes]) -> np.ndarray:
    """Return the stored pixels as RGBA, in floats from 0 to 255."""
    import imagecodecs  # few pictures need it

    content = _content(file)
    white = 65535
    if header := PPM_HEADER.match(content):
        width, height, white = map(int, header.groups())
        pixels = np.frombuffer(content, ">u2", 3 * width * height, header.end())
        pixels = pixels.reshape(height, width, 3)
    elif image.format == "PNG":
        pixels = imagecodecs.png_decode(content)
    else:
        pixels = imagecodecs.tiff_decode(content)
        has_planes = vars(image)["tag_v2"].get(TAGS.PlanarConfiguration) == 2
        pixels = np.moveaxis(pixels, 0, 2) if has_planes else pixels
        pixels = pixels[:, :, :3] if image.mode == "RGB" else pixels  # a further band is no alpha
    rgba = np.full((*pixels.shape[:2], 4), 255, np.float32)
    channels = pixels[:, :, [0, 0, 0, 1]] if pixels.shape[2] == 2 else pixels[:, :, :4]
    rgba[:, :, : channels.shape[2]] = channels / np.float32(white / 255)
    return rgba
