"""Picture files, and folders of them with a folder per class."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from ttlearn.datasets.dataset import DataError, Samples
from ttlearn.datasets.formats.streams import check_file, check_unpacked
from ttlearn.datasets.request import Request
from ttlearn.runtime.progress import progress_bar

log = logging.getLogger(__name__)

SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP")
LITTER = {"__MACOSX", "Thumbs.db", "desktop.ini", "@eaDir"}
MOST_PIXELS = 250_000_000  # a phone's largest photograph has 200 million
LONGEST_SIDE = 64  # unless a shape is given: every pixel becomes a mode


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in LITTER


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and not _is_hidden(path.name))


def _pictures_in(folder: Path) -> list[Path]:
    found, seen = [], set()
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
    theirs, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=FORMATS) as image:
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
            sizes[image.size if turned else image.size[::-1]] += 1
    height, width = sizes.most_common(1)[0][0]
    factor = min(1, LONGEST_SIDE / max(height, width))
    height, width = max(1, round(factor * height)), max(1, round(factor * width))
    if len(sizes) > 1 or factor < 1:
        log.info(
            "Resizing the pictures to %d x %d; dataset.shape sets another size.", height, width
        )
    return height, width


def _pixels(path: Path, height: int, width: int) -> np.ndarray:
    """(height, width, 3) from 0 to 255, as a viewer shows it: upright, on white."""
    with _opened(path) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode.startswith("I") or image.mode == "F":
            values = np.asarray(image, np.float32)
            image = Image.fromarray(values if image.mode == "F" else values / 257)
        elif image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")
        else:
            image = image.convert("RGB")
        small = np.asarray(image.resize((width, height), Image.Resampling.BILINEAR))
    return np.broadcast_to(np.atleast_3d(small), (height, width, 3))


def _decode(paths: Sequence[Path], request: Request) -> tuple[np.ndarray, tuple[int, int, int]]:
    height, width, *channels = request.shape or _usual_size(paths)
    if channels not in ([], [1], [3]):
        raise DataError(f"Pictures have 1 or 3 channels, but the shape is {request.shape}.")
    check_unpacked(paths[0].parent, 12 * len(paths) * height * width, copies=2)
    images = np.empty((len(paths), height, width, 3), np.float32)
    with progress_bar("Reading pictures", len(paths)) as bar:
        for image, path in zip(images, paths, strict=True):
            image[:] = _pixels(path, height, width)
            bar.update()
    if (images == images[..., :1]).all() and channels != [3]:
        images = images[..., :1]
    elif channels == [1]:
        images = images @ np.array([[0.299], [0.587], [0.114]], np.float32)
    # A model trained on arrays may have seen white as 1 or as 65535.
    white = 1 if request.brightest <= 1 else 255 if request.brightest < 256 else 65535
    return images.reshape(len(paths), -1) * np.float32(white / 255), (
        height,
        width,
        images.shape[3],
    )


def read_pictures(path: Path, request: Request) -> Samples:
    """One picture, or all below a folder. Each one's label is its folder directly under that."""
    if request.width is not None and request.shape is None:
        raise DataError(f"{path} holds pictures, but the training data was a table. Give a table.")
    paths, root = (_pictures_in(path), path) if path.is_dir() else ([path], path.parent)
    if not paths:
        raise DataError(f"{path} holds no pictures. Put PNG or JPEG files in a folder per class.")
    places = [file.relative_to(root) for file in paths]
    loose = [place for place in places if len(place.parts) == 1]
    if request.labelled and loose and (request.width is None or len(loose) < len(places)):
        raise DataError(f"{root / loose[0]} is in no class's folder. Move it into one.")
    labels = np.array([p.parts[0] for p in places]) if request.labelled and not loose else None
    X, shape = _decode(paths, request)
    return Samples(X, labels, shape, names=np.array([place.as_posix() for place in places]))
