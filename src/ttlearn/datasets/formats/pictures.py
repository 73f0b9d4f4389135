"""Decoding picture files. ``datasets/picture_sets`` finds them and their labels."""

import hashlib
import io
import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from ttlearn.datasets.dataset import DataError, Request, Samples, Source
from ttlearn.datasets.formats.deep_colour import is_deep, read_deep
from ttlearn.datasets.formats.streams import check_file, check_unpacked
from ttlearn.datasets.picture_sets.listing import (
    Listing,
    find_pictures,
    unlabelled,
    with_any_labels,
)
from ttlearn.runtime.memory import NotEnoughMemory
from ttlearn.runtime.progress import progress_bar, show_progress
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import PictureFiles

log = logging.getLogger(__name__)

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
MOST_PIXELS = 250_000_000  # a phone's largest photograph has 200 million
LONGEST_SIDE = 64  # unless a shape is given: every pixel becomes a mode
WHITE, GREY, BLACK = 255, 128, 0
LEAST_CONTRAST = 32  # of strokes against the ground that shows through them
LOOKED_AT_PICTURES = 32  # to learn the range of pictures that are decoded only when needed


@dataclass(frozen=True)
class Encoded:
    """A picture file in memory. ``name`` says where it is, for messages."""

    name: str
    content: bytes

    def __str__(self) -> str:
        return self.name


File = Path | Encoded


def _stream(file: File) -> IO[bytes]:
    if isinstance(file, Encoded):
        return io.BytesIO(file.content)
    check_file(file)
    return file.open("rb")


def is_picture_file(content: bytes) -> bool:
    try:
        with _opened(Encoded("", content)):
            return True
    except DataError:
        return False


@contextmanager
def _opened(path: File) -> Iterator[Image.Image]:
    # Pillow's own limit is below today's photographs. Ours is checked before any decoding.
    theirs = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        # Given a name, Pillow maps the file into memory, and scrambles a turned TIFF.
        with _stream(path) as file, Image.open(file, formats=FORMATS) as image:
            if image.width * image.height > MOST_PIXELS:
                raise DataError(
                    f"{path} has {image.width:,} x {image.height:,} pixels, above the limit of "
                    f"{MOST_PIXELS:,}. Shrink it."
                )
            yield image
    except (DataError, NotEnoughMemory):
        raise
    except MemoryError as error:
        raise NotEnoughMemory(
            f"{path} is too large to decode in this memory. Shrink it."
        ) from error
    except (OSError, ValueError, SyntaxError, RuntimeError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a picture ({error}). Replace or remove it."
        ) from error
    finally:
        Image.MAX_IMAGE_PIXELS = theirs


def _usual_size(paths: Sequence[File]) -> tuple[int, int]:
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


@dataclass(frozen=True)
class _Decoded:
    """A picture of the shape (height, width, 3), and what was noticed in its file."""

    pixels: np.ndarray
    holds_floats: bool = False
    hiding_grounds: tuple[int, ...] = ()  # on which its transparency would leave nothing to see
    is_transparent: bool = False
    loses_bits: bool = False
    has_frames: bool = False


def _hiding_grounds(rgba: np.ndarray) -> tuple[int, ...]:
    alpha = rgba[:, :, 3]
    if not np.ptp(alpha):
        return ()
    shown = rgba[alpha > alpha.max() / 2][:, :3]
    distances = {WHITE: WHITE - shown.min(), BLACK: shown.max()}
    # Dim pictures of 16 bits are not black: they have contrast of their own.
    is_plain = np.ptp(shown) < 1 or shown.dtype == np.uint8
    return tuple(
        key for key, distance in distances.items() if distance < LEAST_CONTRAST and is_plain
    )


def _deep_planes(
    file: Image.Image, stream: IO[bytes], ground: int
) -> tuple[list[Image.Image], np.ndarray]:
    """Return an upright picture of floats for each colour, and the stored pixels."""
    rgba = read_deep(file, stream)
    alpha = rgba[:, :, 3] / 255
    planes = []
    for channel in range(3):
        plane = Image.fromarray(alpha * rgba[:, :, channel] + (1 - alpha) * ground)
        orientation = ExifTags.Base.Orientation
        plane.getexif()[orientation] = file.getexif().get(orientation, 1)
        planes.append(ImageOps.exif_transpose(plane))
    return planes, rgba


def _decode_one(path: File, size: tuple[int, int], ground: int, request: Request) -> _Decoded:
    """Return a picture as a viewer shows it: upright, and with its transparency on ``ground``.

    Floats are left as they are, and whole numbers are brought to the range from 0 to 255.
    """
    rgba = None
    with _opened(path) as file, _stream(path) as stream:
        floats = file.mode == "F"
        deep = is_deep(file, stream)
        has_frames = file.format != "MPO" and getattr(file, "is_animated", False)
        if request.is_lazy:  # a JPEG can be decoded at a fraction of its size
            file.draft(None, (2 * max(size),) * 2)
        if deep and not request.source.plain_pictures:
            planes, rgba = _deep_planes(file, stream, ground)
        else:
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I") or floats:
                values = np.asarray(image, np.float32)
                planes = [Image.fromarray(values if floats else values / 257)]
            elif image.has_transparency_data:
                image = image.convert("RGBA")
                rgba = np.asarray(image)
                under = Image.new("RGBA", image.size, (ground, ground, ground, 255))
                planes = [Image.alpha_composite(under, image).convert("RGB")]
            else:
                planes = [image.convert("RGB")]
        # Pretrained networks have learned from bicubic interpolation.
        method = Image.Resampling.BICUBIC if request.is_lazy else Image.Resampling.BILINEAR
        small = np.dstack([np.asarray(plane.resize(size[::-1], method)) for plane in planes])
    if floats and not np.isfinite(small).all():
        raise DataError(f"{path} has pixels that are NaN or infinite. Fill them in, or remove it.")
    return _Decoded(
        np.broadcast_to(small, (*size, 3)),
        holds_floats=floats,
        hiding_grounds=() if rgba is None else _hiding_grounds(rgba),
        is_transparent=rgba is not None,
        loses_bits=deep and request.source.plain_pictures,
        has_frames=has_frames,
    )


def _to_training_units(images: np.ndarray, floats: np.ndarray, request: Request) -> Source:
    """Scale ``images`` in place to the training data's white, which for floats is learned."""
    largest = float(images.max(axis=(1, 2, 3))[floats].max(initial=0))
    source = request.source
    if request.width is None:
        white = (largest or 1.0) if floats.all() else 255.0
        source = Source(white=white, floats=bool(floats.all()))
    elif source.white is None:  # arrays, which may have had white at 1, 255 or 65535
        source = Source(
            white=1 if request.brightest <= 1 else 255 if request.brightest < 256 else 65535
        )
    white = source.white or 255.0
    unit_range = not source.floats and largest <= 1.5  # with room for the overshoot of filters
    factors = np.where(floats, white if unit_range else 1, white / 255).astype(np.float32)
    images *= factors[:, None, None, None]
    return source


def _choose_ground(decoded: Sequence[_Decoded]) -> int:
    """Return white, unless that would hide some training pictures."""
    hiding = {ground for picture in decoded for ground in picture.hiding_grounds}
    return next(ground for ground in (WHITE, BLACK, GREY) if ground not in hiding)


def _warn(paths: Sequence[File], marks: Sequence[bool], problem: str) -> None:
    if any(marks):
        example = paths[list(marks).index(True)]
        log.warning("Warning: %d pictures, such as %s, %s", sum(marks), example, problem)


def _report_losses(
    paths: Sequence[File], decoded: Sequence[_Decoded], ground: int, request: Request
) -> None:
    """Say what these files hold that the arrays do not."""
    _warn(paths, [p.has_frames for p in decoded], "have several frames. Only the first is read.")
    refit = "Fit it again on picture files to read them whole."
    problem = f"have 16 bits of colour, of which this model reads the upper 8. {refit}"
    _warn(paths, [p.loses_bits for p in decoded], problem)
    problem = "are transparent, and their strokes would vanish on this model's ground."
    outcome = (
        f"They are blank. {refit}" if request.source.plain_pictures else "They get the opposite."
    )
    _warn(paths, [ground in p.hiding_grounds for p in decoded], f"{problem} {outcome}")


def _digest(path: File) -> bytes:
    with _stream(path) as file:
        return hashlib.sha256(file.read()).digest()


def _warn_if_alike(paths: Sequence[File], images: np.ndarray) -> None:
    """Warn if most of the differences between the files are gone, whatever the cause."""
    rows = some_rows(len(paths), 200)
    arrays = {images[k].tobytes() for k in rows}
    if 2 * len(arrays) < len(rows) and 2 * len(arrays) < len({_digest(paths[k]) for k in rows}):
        log.warning(
            "Warning: of %d picture files, only %d differ once they are decoded at %d x %d. If "
            "fine detail tells them apart, raise dataset.shape.",
            *(len(rows), len(arrays), *images.shape[1:3]),
        )


def _decode_all(paths: Sequence[File], request: Request) -> Samples:
    height, width, *channels = request.shape or _usual_size(paths)
    if channels not in ([], [1], [3]):
        raise DataError(f"Pictures have 1 or 3 channels, but the shape is {request.shape}.")
    check_unpacked(
        getattr(paths[0], "parent", "the pictures"), 12 * len(paths) * height * width, copies=2
    )
    images = np.empty((len(paths), height, width, 3), np.float32)

    def read(k: int, ground: int) -> _Decoded:
        picture = _decode_one(paths[k], (height, width), ground, request)
        images[k] = picture.pixels
        return replace(picture, pixels=images[k])

    ground = request.source.ground
    decoded = []
    with progress_bar("Reading pictures", len(paths)) as bar:
        for k in range(len(paths)):
            decoded.append(read(k, ground))
            bar.update()
    if request.width is None and (ground := _choose_ground(decoded)) != WHITE:
        log.info(
            "Transparency is put on %s, as white strokes would vanish on white.",
            "grey" if ground else "black",
        )
    for k, picture in enumerate(decoded):
        if ground in picture.hiding_grounds and not request.source.plain_pictures:
            read(k, WHITE - ground)
        elif picture.is_transparent and ground != request.source.ground:
            read(k, ground)
    _report_losses(paths, decoded, ground, request)
    _warn_if_alike(paths, images)
    floats = np.array([picture.holds_floats for picture in decoded])
    source = replace(_to_training_units(images, floats, request), ground=ground)
    if channels != [3] and (images == images[..., :1]).all():
        images = images[..., :1]
    elif channels == [1]:
        images = images @ np.array([[0.299], [0.587], [0.114]], np.float32)
    rows = np.ascontiguousarray(images).reshape(len(paths), -1)
    return Samples(rows, shape=(height, width, images.shape[3]), source=source)


def _decode_later(paths: Sequence[File], request: Request) -> Samples:
    """Return samples whose pixels are decoded a batch at a time, when they are asked for."""
    assert request.shape is not None
    shape = request.shape[0], request.shape[1], 3
    if request.width is None:
        some = [paths[k] for k in some_rows(len(paths), LOOKED_AT_PICTURES)]
        source = replace(_decode_all(some, request).source, is_lazy=True)
        request = replace(request, width=math.prod(shape), source=source)

    def read(files: Any) -> np.ndarray:
        with show_progress(False):
            return _decode_all(files, request).X

    source = request.source
    reading = repr((shape, source.white, source.floats, source.ground)).encode()
    digests = [hashlib.sha256(reading + _digest(path)).hexdigest() for path in paths]
    files = PictureFiles(np.array(paths, object), np.array(digests), shape, read)
    return Samples(files, shape=shape, source=source)


def _broken(paths: Sequence[File]) -> list[File]:
    """Return all the files that cannot be decoded, so that one message names them."""
    broken = []
    for path in paths:
        try:
            with _opened(path) as image:
                image.draft(None, (1, 1))
                image.load()
        except DataError:
            broken.append(path)
    return broken


def decode_files(files: Sequence[File], request: Request) -> Samples:
    try:
        return (_decode_later if request.is_lazy else _decode_all)(files, request)
    except DataError as error:
        if len(broken := _broken(files)) < 2:
            raise
        listed = "".join(f"\n  {path}" for path in broken)
        raise DataError(f"{error} In all, {len(broken):,} files are so:{listed}") from error


def decode(listing: Listing, request: Request) -> Samples:
    if request.width is not None and request.shape is None:
        raise DataError(
            f"{listing.folder} holds pictures, but the training data was a table. Give a table."
        )
    samples = decode_files(listing.files, request)
    source = replace(samples.source, label=listing.origin, label_names=listing.label_names)
    return replace(
        samples, y=listing.labels, names=listing.names, source=source, groups=listing.groups
    )


def read_pictures(path: Path, request: Request) -> Samples:
    """Read one picture, or all below a folder, as training data or like it."""
    if not request.labelled:
        listing = unlabelled(path)
        is_scored = request.scored and path.is_dir()
        return decode(with_any_labels(listing, request) if is_scored else listing, request)
    split = "train" if request.width is None else "test"
    return decode(find_pictures({split: path}, {}, request)[split], request)
