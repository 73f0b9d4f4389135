import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files
from ttlearn.datasets.formats.idx import read_idx

from helpers import IDX_CODES, write_idx

IMAGES = np.random.default_rng(0).integers(0, 100, (12, 4, 5)).astype("u1")
LABELS = np.arange(12, dtype="u1") % 3


def assert_whole(samples, shape=(4, 5, 1)):
    assert_array_equal(samples.X, IMAGES.reshape(12, -1))
    assert (samples.y.tolist(), samples.shape) == (LABELS.tolist(), shape)


@pytest.mark.parametrize("dtype", IDX_CODES)
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_in_every_element_type_finds_its_labels(dtype, suffix):
    file = write_idx(Path(f"k-train-images-idx3-ubyte{suffix}"), IMAGES.astype(dtype))
    write_idx(Path(f"k-train-labels-idx1-ubyte{suffix}"), LABELS)
    assert_whole(load_files(file, file).test)


@pytest.mark.parametrize(
    ("samples", "labels", "y"),
    [
        ("x_{}", "y_{}", LABELS),
        ("{}_images", "{}_labels", LABELS[:, None]),
        ("X_{}", "Y_{}", np.eye(3)[LABELS]),
    ],
)
def test_npz_layouts(samples, labels, y):
    arrays = {samples.format("train"): IMAGES[:9], labels.format("train"): y[:9]}
    np.savez_compressed(
        "set.npz", **arrays, **{samples.format("test"): IMAGES, labels.format("test"): y}
    )
    data = load_files("set.npz")
    assert len(data.train) == 9
    assert_whole(data.test)


def test_npy_with_a_label_file_and_channels_first():
    np.save("pictures.npy", np.asfortranarray(IMAGES[:, None]))
    np.save("answers.npy", LABELS.astype("S1"))
    with pytest.raises(DataError, match="train_labels"):
        load_files("pictures.npy")
    assert_whole(load_files("pictures.npy", "pictures.npy", "answers.npy").train)


def test_pickled_arrays_are_refused_unread():
    class Trap:
        def __reduce__(self):
            return Path("unpickled").touch, ()

    np.savez("set.npz", X=IMAGES, y=np.array([Trap()] * 12))
    with pytest.raises(DataError, match=r"set\.npz \(y\) holds Python objects"):
        load_files("set.npz")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["set.npz", "set.npy", "set.idx", "set.idx.gz"])
def test_a_truncated_file(name):
    path = Path(name)
    {".npz": np.savez, ".npy": np.save}.get(path.suffix, write_idx)(path, IMAGES)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=rf"{name}.*truncated.*again"):
        load_files(path)


def test_a_header_that_claims_too_much_is_refused_before_allocating():
    Path("huge.idx").write_bytes(struct.pack(">xxBB3I", 8, 3, 10**9, 1000, 1000))
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    for read, name in ((read_idx, "huge.idx"), (load_files, "huge.npy")):
        with pytest.raises(DataError, match="above the limit"):
            read(Path(name))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"X": np.where(IMAGES[2, 1, 1] == IMAGES, np.nan, 1), "y": LABELS},
            r"sample \d+, feature",
        ),
        ({"X": IMAGES, "y": LABELS[1:]}, "for 12 samples"),
        ({"p": IMAGES, "q": LABELS}, "Name the arrays"),
        ({"x_train": IMAGES, "y_train": LABELS, "x_test": IMAGES[:, 1:]}, "15 features.*had 20"),
        ({"x_train": IMAGES, "y_train": LABELS, "x_test": IMAGES.swapaxes(1, 2)}, "Transpose"),
    ],
)
def test_faults_in_arrays(arrays, message):
    np.savez("set.npz", **arrays)
    with pytest.raises(DataError, match=rf"set\.npz.*{message}"):
        load_files("set.npz")
