"""Picture files, and folders of them with a folder per class."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from ttlearn.datasets.dataset import DataError, Samples, Source
from ttlearn.datasets.formats.streams import check_file, check_unpacked
from ttlearn.datasets.request import Request
from ttlearn.runtime.progress import progress_bar

log = logging.getLogger(__name__)

SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".pgm",
    ".ppm",
    ".pbm",
    ".pnm",
}
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
LITTER = {"__MACOSX", "Thumbs.db", "desktop.ini", "@eaDir"}
MOST_PIXELS = 250_000_000  # a phone's largest photograph has 200 million
LONGEST_SIDE = 64  # unless a shape is given: every pixel becomes a mode


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in LITTER


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and not _is_hidden(path.name))


def _pictures_in(folder: Path) -> list[Path]:
    found = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        looped = os.path.realpath(parent) in seen
        seen.add(os.path.realpath(parent))
        folders[:] = [] if looped else sorted(name for name in folders if not _is_hidden(name))
        found += [Path(parent, name) for name in sorted(names) if not (looped or _is_hidden(name))]
    if others := [path for path in found if path.suffix.lower() not in SUFFIXES]:
        log.warning("Skipping %d files that are not pictures, such as %s.", len(others), others[0])
    return [path for path in found if path.suffix.lower() in SUFFIXES]


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    check_file(path)
    # Pillow's own limit is below today's photographs. Ours is checked before any decoding.
    theirs = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        # Given a name, Pillow maps the file into memory, and scrambles a turned TIFF.
        with path.open("rb") as file, Image.open(file, formats=FORMATS) as image:
            if image.width * image.height > MOST_PIXELS:
                raise DataError(
                    f"{path} has {image.width:,} x {image.height:,} pixels, above the limit of "
                    f"{MOST_PIXELS:,}. Shrink it."
                )
            yield image
    except DataError:
        raise
    except (OSError, ValueError, SyntaxError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a picture ({error}). Replace or remove it."
        ) from error
    finally:
        Image.MAX_IMAGE_PIXELS = theirs


def _usual_size(paths: Sequence[Path]) -> tuple[int, int]:
    sizes: Counter[tuple[int, int]] = Counter()
    for path in paths:
        with _opened(path) as image:
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            # Pillow may give a TIFF's size as turned already. Its tags have the stored one.
            tags = getattr(image, "tag_v2", {})
            stored = (
                tags.get(ExifTags.Base.ImageWidth, image.width),
                tags.get(ExifTags.Base.ImageLength, image.height),
            )
            sizes[stored if turned else stored[::-1]] += 1
    height, width = sizes.most_common(1)[0][0]
    factor = min(1, LONGEST_SIDE / max(height, width))
    height = max(1, round(factor * height))
    width = max(1, round(factor * width))
    if len(sizes) > 1 or factor < 1:
        log.info(
            "Resizing the pictures to %d x %d; dataset.shape sets another size.", height, width
        )
    return height, width


def _pixels(path: Path, height: int, width: int) -> tuple[np.ndarray, bool]:
    """Return a picture as a viewer shows it, upright and on white, and whether it holds floats.

    The array has the shape (height, width, 3). Floats are left as they are, and whole numbers are
    brought to the range from 0 to 255.
    """
    with _opened(path) as file:
        image = ImageOps.exif_transpose(file)
        floats = image.mode == "F"
        if image.mode.startswith("I") or floats:
            values = np.asarray(image, np.float32)
            image = Image.fromarray(values if floats else values / 257)
        elif image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")
        else:
            image = image.convert("RGB")
        small = np.asarray(image.resize((width, height), Image.Resampling.BILINEAR))
    if floats and not np.isfinite(small).all():
        raise DataError(f"{path} has pixels that are NaN or infinite. Fill them in, or remove it.")
    return np.broadcast_to(np.atleast_3d(small), (height, width, 3)), floats


def _to_training_units(images: np.ndarray, floats: np.ndarray, request: Request) -> Source:
    """Scale ``images`` in place to the training data's white, which for floats is learned."""
    largest = float(images.max(axis=(1, 2, 3))[floats].max(initial=0))
    source = request.source
    if request.width is None:
        source = Source(
            "folder names", (), (largest or 1.0) if floats.all() else 255.0, bool(floats.all())
        )
    elif source.white is None:  # arrays, which may have had white at 1, 255 or 65535
        source = Source(
            white=1 if request.brightest <= 1 else 255 if request.brightest < 256 else 65535
        )
    white = source.white or 255.0
    unit_range = not source.floats and largest <= 1.5  # with room for the overshoot of filters
    factors = np.where(floats, white if unit_range else 1, white / 255).astype(np.float32)
    images *= factors[:, None, None, None]
    return source


def _decode(paths: Sequence[Path], request: Request) -> Samples:
    height, width, *channels = request.shape or _usual_size(paths)
    if channels not in ([], [1], [3]):
        raise DataError(f"Pictures have 1 or 3 channels, but the shape is {request.shape}.")
    check_unpacked(paths[0].parent, 12 * len(paths) * height * width, copies=2)
    images = np.empty((len(paths), height, width, 3), np.float32)
    floats = np.zeros(len(paths), bool)
    with progress_bar("Reading pictures", len(paths)) as bar:
        for k, path in enumerate(paths):
            images[k], floats[k] = _pixels(path, height, width)
            bar.update()
    source = _to_training_units(images, floats, request)
    if (images == images[..., :1]).all() and channels != [3]:
        images = images[..., :1]
    elif channels == [1]:
        images = images @ np.array([[0.299], [0.587], [0.114]], np.float32)
    rows = np.ascontiguousarray(images).reshape(len(paths), -1)
    return Samples(rows, shape=(height, width, images.shape[3]), source=source)


def read_pictures(path: Path, request: Request) -> Samples:
    """Read one picture, or all below a folder. A picture's label is its topmost subfolder."""
    if request.width is not None and request.shape is None:
        raise DataError(f"{path} holds pictures, but the training data was a table. Give a table.")
    paths, root = (_pictures_in(path), path) if path.is_dir() else ([path], path.parent)
    if not paths:
        raise DataError(f"{path} holds no pictures. Put PNG or JPEG files in a folder per class.")
    relative_paths = [file.relative_to(root) for file in paths]
    loose = [place for place in relative_paths if len(place.parts) == 1]
    if request.labelled and loose and (request.width is None or len(loose) < len(relative_paths)):
        raise DataError(f"{root / loose[0]} is in no class's folder. Move it into one.")
    labels = (
        np.array([p.parts[0] for p in relative_paths]) if request.labelled and not loose else None
    )
    names = np.array([place.as_posix() for place in relative_paths])
    return replace(_decode(paths, request), y=labels, names=names)
