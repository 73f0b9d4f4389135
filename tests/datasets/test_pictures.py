import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import ExifTags, Image

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import describing, load_files, read_like
from ttlearn.datasets.formats import pictures

GREY = (np.add.outer(np.arange(12) * 8, np.arange(16) * 10)).astype("u1")
IMAGE = Image.fromarray(GREY)
LIKE = describing(GREY.size, (12, 16, 1), None, 255)
OLD = replace(LIKE, source=replace(LIKE.source, plain_pictures=True))


def turned(path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    IMAGE.rotate(90, expand=True).save(path, exif=exif, quality=100)


def ink_on_nothing(path):
    Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(path)


WRITERS = {
    "grey.png": IMAGE.save,
    "UPPER.PNG": IMAGE.save,
    "rgb.png": IMAGE.convert("RGB").save,
    "palette.png": IMAGE.convert("P").save,
    "opaque.png": IMAGE.convert("RGBA").save,
    "transparent.png": ink_on_nothing,
    "deep.png": Image.fromarray(GREY.astype("u2") * 257).save,
    "turned.JPG": turned,
    "cmyk.jpeg": lambda path: IMAGE.convert("CMYK").save(path, quality=100),
    "large.png": IMAGE.resize((48, 36), Image.Resampling.NEAREST).save,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_picture_reads_as_it_looks(name):
    WRITERS[name](name)
    assert_allclose(
        read_like(Path(name), LIKE).X,
        [GREY.ravel()],
        atol=3 * ("png" not in name or "large" in name),
    )


def fill(root, image=IMAGE):
    for label in ("cat", "собака"):
        (root / label).mkdir(parents=True)
        for k in range(3):
            image.save(root / label / f"{k}.png")
    return root


def test_a_folder_per_class_with_litter_and_mixed_sizes(caplog):
    root = fill(Path("set"))
    for litter in (
        ".DS_Store",
        "cat/._0.png",
        "cat/Thumbs.db",
        ".checkpoints/a.png",
        "cat/notes.txt",
    ):
        (root / litter).parent.mkdir(exist_ok=True)
        (root / litter).write_text("not a picture")
    IMAGE.resize((5, 5)).save(root / "cat" / "small.png")
    train = load_files(root, root).train
    assert (train.y.tolist(), train.shape) == (["cat"] * 4 + ["собака"] * 3, (12, 16, 1))
    assert train.names[3] == "cat/small.png"
    assert "Skipping 1 files" in caplog.text


def test_colour_gets_a_feature_per_channel_and_large_pictures_shrink():
    for part in ("train", "test"):
        fill(Path("set", part), Image.new("RGB", (256, 128), (200, 10, 30)))
    data = load_files("set")
    assert (data.train.shape, len(data.test)) == ((32, 64, 3), 6)
    assert data.test.X[0, :3].tolist() == [200, 10, 30]


def test_pictures_take_the_scale_of_the_training_arrays():
    IMAGE.save("one.png")
    found = read_like(Path("one.png"), describing(GREY.size, (12, 16, 1), None, 1.0))
    assert_allclose(found.X[0], GREY.ravel() / 255, rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "white"),
    [("f4", 1), ("f4", 1e-3), ("f4", 4000), ("u2", 200), ("u2", 4095), ("u1", 1)],
)
def test_test_pictures_are_read_in_the_range_of_the_training_pictures(dtype, white):
    image = Image.fromarray(
        (GREY / GREY.max() * white).round(9 if dtype == "f4" else 0).astype(dtype)
    )
    for label in "ab":
        Path("set", label).mkdir(parents=True)
        image.save(f"set/{label}/0.tif")
    data = load_files("set", "set")
    assert_allclose(data.test.X, data.train.X)


def test_floats_from_0_to_1_among_bytes_are_as_bright():
    root = fill(Path("set"))
    Image.fromarray(GREY.astype("f4") / 255).save(root / "cat" / "floats.tif")
    assert_allclose(load_files(root, root).train.X, [GREY.ravel()] * 7, rtol=1e-6)
    assert_allclose(read_like(root / "cat" / "floats.tif", LIKE).X, [GREY.ravel()], rtol=1e-6)


@pytest.mark.parametrize("suffix", ["tif", "jpg", "png", "webp"])
def test_a_turned_picture_gives_its_upright_size(suffix):
    for label in "ab":
        Path("set", label).mkdir(parents=True)
        turned(f"set/{label}/0.{suffix}")
    train = load_files("set", "set").train
    assert train.shape[:2] == GREY.shape
    assert_allclose(train.X[0].reshape(*GREY.shape, -1)[..., 0], GREY, atol=4)


def test_faults_name_the_file(monkeypatch):
    root = fill(Path("set"))
    IMAGE.save(root / "loose.png")
    with pytest.raises(DataError, match=r"loose\.png is in no class's folder"):
        load_files(root)
    (root / "cat" / "0.png").write_bytes((root / "loose.png").read_bytes()[:50])
    (root / "loose.png").unlink()
    with pytest.raises(DataError, match=r"0\.png is truncated.*Replace or remove"):
        load_files(root)
    monkeypatch.setattr(pictures, "MOST_PIXELS", 100)
    with pytest.raises(DataError, match="16 x 12 pixels, above the limit"):
        load_files(root)


def strokes(colour):
    return Image.fromarray(np.dstack([0 * GREY + colour, GREY]))


def like(train):
    return replace(LIKE, source=train.source)


def test_the_ground_under_transparency_hides_no_training_picture(caplog):
    train = load_files(fill(Path("set"), strokes(255)), test_size=0).train
    assert_allclose(train.X[0], GREY.ravel(), atol=1)
    strokes(255).save("new.png")
    assert_allclose(read_like(Path("new.png"), like(train)).X, train.X[:1])
    strokes(0).save("set/cat/0.png")
    black, white, *_ = load_files("set", test_size=0).train.X
    assert black.min() < 10 < 245 < white.max()


def test_strokes_that_the_models_ground_would_hide_are_never_lost_in_silence(caplog):
    train = load_files(fill(Path("set")), test_size=0).train
    strokes(255).save("new.png")
    assert_allclose(read_like(Path("new.png"), like(train)).X[0], GREY.ravel(), atol=1)
    assert "They get the opposite" in caplog.text
    assert (read_like(Path("new.png"), OLD).X == 255).all()  # a stored model keeps its reading
    assert "They are blank" in caplog.text


def deep_tiff(pixels):
    """Return a TIFF of 16-bit RGB, which neither Pillow nor the oldest imagecodecs can write."""
    strip = imagecodecs.lzw_encode(pixels.astype("<u2").tobytes())
    start = 8
    tags = {
        ExifTags.Base.ImageWidth: pixels.shape[1],
        ExifTags.Base.ImageLength: pixels.shape[0],
        ExifTags.Base.BitsPerSample: 16,
        ExifTags.Base.Compression: 5,  # LZW
        ExifTags.Base.PhotometricInterpretation: 2,  # RGB
        ExifTags.Base.StripOffsets: start,
        ExifTags.Base.SamplesPerPixel: 3,
        ExifTags.Base.StripByteCounts: len(strip),
    }
    header = b"II" + struct.pack("<HI", 42, start + len(strip))
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in tags.items())
    return header + strip + struct.pack("<H", len(tags)) + entries + bytes(4)


DEEP = np.dstack([GREY, GREY // 2, GREY // 3]).astype("u2")
OPAQUE = np.full(GREY.shape, 65535, "u2")
DEEP_FILES = {
    "a.png": lambda: imagecodecs.png_encode(DEEP),
    "alpha.png": lambda: imagecodecs.png_encode(np.dstack([DEEP, OPAQUE])),
    "a.tif": lambda: deep_tiff(DEEP),
    "a.ppm": lambda: b"P6\n# dim\n16 12\n65535\n" + DEEP.astype(">u2").tobytes(),
}


@pytest.mark.parametrize("name", DEEP_FILES)
def test_dim_colour_of_16_bits_is_kept(name, caplog):
    for label in "ab":
        Path("set", label).mkdir(parents=True)
        Path("set", label, name).write_bytes(DEEP_FILES[name]())
    data = load_files("set", "set")
    for part in (data.train, data.test):
        assert_allclose(257 * part.X[0], DEEP.ravel(), atol=1e-3)
    assert read_like(Path("set/a", name), OLD).X.max() <= 1  # a stored model keeps its reading
    assert "16 bits of colour" in caplog.text


def test_other_losses_are_warned_of(caplog):
    root = fill(Path("set"))
    IMAGE.save(root / "cat/stack.tif", save_all=True, append_images=[IMAGE])
    for k in range(12):  # they differ in one pixel of very many
        picture = Image.new("L", (256, 192))
        picture.putpixel((k, 0), 9)
        picture.save(root / f"cat/fine{k}.png")
    load_files(root, shape=[12, 16])
    assert "several frames" in caplog.text
    assert "only 2 differ once they are decoded" in caplog.text


def test_pictures_for_a_network_stay_in_their_files_until_they_are_needed():
    root = fill(Path("set"), IMAGE.resize((200, 200)))
    data = load_files(root, root, side=100)
    assert data.train.X.shape == (6, 30_000)
    eager = load_files(root, root, shape=[100, 100, 3])
    assert_allclose(np.asarray(data.test[2:4].X), eager.test.X[2:4], atol=3)
    IMAGE.save(root / "cat/0.png")
    assert load_files(root, root, side=100).digest() != data.digest()
