from pathlib import Path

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
