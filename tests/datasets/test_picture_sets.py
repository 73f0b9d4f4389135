"""Sets of pictures as they are really shared. Picture k is filled with the value k."""

import gzip
import pickle
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files

TRAIN, VALIDATION, TEST = range(12), range(20, 24), range(30, 36)


def kind(k):
    return ("ant", "bee")[k % 2]


def put(pattern, numbers):
    for place, k in enumerate(numbers):
        path = Path("set", pattern.format(k=k, kind=kind(k), place=place))
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), k).save(path)


def table(name, header, row, numbers):
    """Write the rows in reverse, so that their order is of no use."""
    rows = [
        row.format(k=k, kind=kind(k), place=n, odd=k % 2, even=1 - k % 2)
        for n, k in enumerate(numbers)
    ]
    Path("set", name).write_text("\n".join([*filter(None, [header]), *reversed(rows)]) + "\n")


def check(samples, numbers, labelled=True):
    found = samples.X[:, 0].astype(int).tolist()
    assert sorted(found) == list(numbers)
    assert (samples.y.tolist() if labelled else samples.y) == (
        [*map(kind, found)] if labelled else None
    )


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("Training/{kind}", "Testing/{kind}"),
        ("archive/seg_train/seg_train/{kind}", "archive/seg_test/seg_test/{kind}"),
        ("TrainSet/{kind}/images", "holdout/{kind}"),
        ("Lernen/{kind}", "Pruefen/{kind}"),
        ("train/{kind}", "valid/{kind}"),
        ("{kind}/train", "{kind}/test"),
    ],
)
def test_splits_are_recognised(train, test):
    put(train + "/{k}.png", TRAIN)
    put(test + "/{k}.png", TEST)
    data = load_files("set")
    check(data.train, TRAIN)
    check(data.test, TEST)


def test_classes_are_not_taken_for_splits(caplog):
    for name in ("train", "car", "bus", "test tube"):
        put(name + "/{k}.png", TRAIN)
    assert len(set(load_files("set", test_size=0).train.y)) == 4
    Path("set").rename("vehicles")
    put("{kind}/day/{k}.png", TRAIN)
    put("{kind}/night/{k}.png", TEST)
    check(load_files("set", test_size=0).train, [*TRAIN, *TEST])
    assert "If they are splits" in caplog.text


def test_wrappers_are_no_classes_and_a_validation_folder_is_kept(caplog):
    caplog.set_level("INFO")
    put("train/{kind}/images/{k}.png", TRAIN)
    put("val/images/val_{k}.png", VALIDATION)
    put("test/unknown/{k}.png", TEST)
    table("val/val_annotations.txt", "", "val_{k}.png\t{kind}\t0\t0\t3\t3", VALIDATION)
    data = load_files("set")
    check(data.validation, VALIDATION)
    check(data.test, TEST, labelled=False)
    assert "Validation: 4 pictures in set/val, labelled by column 1 of val_ann" in caplog.text


def test_a_test_folder_with_one_known_class_is_labelled():
    put("train/{kind}/{k}.png", TRAIN)
    put("test/{kind}/{k}.png", TEST[::2])
    check(load_files("set").test, TEST[::2])


TABLES = {
    "plain": ("file,label", "{k:03}.png,{kind}"),
    "no header": ("", "{k:03}.png,{kind}"),
    "no extension": ("id,breed", "{k:03},{kind}"),
    "zeros lost": ("id;breed", "{k};{kind}"),
    "spaces": ("", "photos/{k:03}.png {kind}"),
    "another machine": ("label,path", "{kind},C:\\data\\photos\\{k:03}.PNG"),
    "index": (",image,species", "{place},{k:03}.png,{kind}"),
    "more columns": ("Width,Height,ClassId,Path", "4,4,{kind},photos/{k:03}.png"),
    "one-hot": ("filename, ant, bee", "{k:03}.png, {even}, {odd}"),
    "title": ("My insects\n\nfile,kind", "{k:03}.png,{kind}"),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("place", ["named", "inside", "beside"])
def test_labels_come_from_a_table_by_name(name, place):
    put("photos/{k:03}.png", TRAIN)
    file = "photos/labels.csv" if place == "inside" else "labels.csv"
    table(file, *TABLES[name], TRAIN)
    given = f"set/{file}" if place == "named" else None
    check(load_files("set/photos", train_labels=given, test_size=0).train, TRAIN)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_tables_of_labels(suffix):
    put("{k}.png", TRAIN)
    frame = pd.DataFrame({"id": TRAIN, "kind": map(kind, TRAIN)})[::-1]
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(f"set/labels.{suffix}", index=False)
    check(load_files("set", test_size=0).train, TRAIN)


def test_pictures_and_rows_without_a_partner_are_reported(caplog):
    put("{k}.png", TRAIN)
    table("labels.csv", "", "{k}.png,{kind}", range(2, 15))
    check(load_files("set", test_size=0).train, range(2, 12))
    assert "3 rows of" in caplog.text and "'14.png' in line 1" in caplog.text
    assert "leaving out 2 pictures that have no label" in caplog.text


@pytest.mark.parametrize("name", ["labels.csv", "train.csv"])
def test_the_training_table_does_not_label_test_pictures_of_the_same_names(name):
    put("train/{place}.png", TRAIN)
    put("test/{place}.png", range(31, 43))
    table(name, "id,label", "{place},{kind}", TRAIN)
    table("sample_submission.csv", "id,label", "{place},ant", TRAIN)
    data = load_files("set")
    check(data.train, TRAIN)
    check(data.test, range(31, 43), labelled=False)
    table("Test.csv", "id,label", "{place},{kind}", range(31, 43))
    check(load_files("set").test, range(31, 43))


@pytest.mark.parametrize("way", ["two tables", "named tables", "a column"])
def test_tables_divide_one_folder_into_splits(way, caplog):
    put("images/{k}.png", [*TRAIN, *TEST])
    table("train.csv", "file,label,split", "{k}.png,{kind},train", TRAIN)
    table("test.csv", "file,label,split", "{k}.png,{kind},test", TEST)
    if way == "a column":
        pd.concat(map(pd.read_csv, ["set/train.csv", "set/test.csv"])).to_csv("all.csv")
    tables = {
        "two tables": {},
        "named tables": {"train_labels": "set/train.csv", "test_labels": "set/test.csv"},
        "a column": {"train_labels": "all.csv"},
    }
    data = load_files("set", **tables[way])
    check(data.train, TRAIN)
    check(data.test, TEST)
    assert "Warning" not in caplog.text


def test_a_column_of_numbers_allows_regression():
    put("{k}.png", TRAIN)
    table("ages.csv", "file;age;sex", "{k}.png;{k},5;{kind}", TRAIN)
    with pytest.raises(DataError, match=r"Name one with dataset\.label"):
        load_files("set", task="regression")
    train = load_files("set", task="regression", label="age", test_size=0).train
    assert_array_equal(train.y, train.X[:, 0] + 0.5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a/0.png,ant\na/0.png,bee\nb/0.png,bee", "another label in an earlier line"),
        ("0.png,ant\n1.png,bee", "could be .* or"),
        ("x.png,ant\ny.png,bee", "No column of .* names the pictures"),
    ],
)
def test_tables_that_cannot_label_are_refused(rows, message):
    put("a/{k}.png", range(2))
    put("b/{k}.png", range(2))
    Path("labels.csv").write_text(rows)
    with pytest.raises(DataError, match=message):
        load_files("set", train_labels="labels.csv")


@pytest.mark.parametrize("parts", [("train", "val", "test"), ("train", "val")])
def test_the_validation_arrays_of_a_file_are_kept(parts):
    numbers = dict(zip(parts, (TRAIN, VALIDATION, TEST), strict=False))
    arrays = {f"{part}_images": np.full((4, 4, len(own)), own).T for part, own in numbers.items()}
    arrays |= {f"{part}_labels": [[kind(k)] for k in own] for part, own in numbers.items()}
    np.savez("set.npz", **arrays)
    data = load_files("set.npz")
    check(data.test, numbers[parts[-1]])
    check(data.validation or data.test, VALIDATION)


@pytest.mark.parametrize("has_planes", [True, False])
@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_flat_colour_rows_in_either_order(rng, has_planes, suffix):
    pictures = ndimage.gaussian_filter(rng.random((30, 10, 10, 3)), (0, 2, 2, 0.6)).round(4)
    rows = (pictures.transpose(0, 3, 1, 2) if has_planes else pictures).reshape(30, -1)
    np.savez("set.npz", data=rows, labels=np.arange(30) % 2)
    pd.DataFrame(rows).add_prefix("p").assign(label=np.arange(30) % 2).to_csv(
        "set.csv", index=False
    )
    data = load_files(f"set.{suffix}", f"set.{suffix}", mixed=True)
    for part in (data.train, data.test):
        assert_array_equal(np.reshape(np.asarray(part.X), pictures.shape), pictures)


def test_idx_labels_with_several_columns():
    records = np.column_stack([np.arange(12) % 3, np.arange(12), np.ones(12)]).astype(">i4")
    images = struct.pack(">4B3I", 0, 0, 8, 3, 12, 4, 4) + bytes(192)
    Path("q-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
    labels = struct.pack(">4B2I", 0, 0, 12, 2, 12, 3) + records.tobytes()
    Path("q-labels-idx2-int.gz").write_bytes(gzip.compress(labels))
    assert_array_equal(load_files("q-images-idx3-ubyte.gz", test_size=0).train.y, records[:, 0])


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("content", [{"data": np.ones((3, 2))}, np.ones(2), [1, 2]], ids=type)
def test_a_pickle_is_refused_as_what_it_is(protocol, content):
    Path("set").mkdir()
    Path("set/batch").write_bytes(pickle.dumps(content, protocol))
    for path in ("set/batch", "set"):
        with pytest.raises(DataError, match=r"is a Python pickle.*numpy\.savez"):
            load_files(path)


@pytest.mark.parametrize(
    ("folders", "options"), [(("images_part_1", "images_part_2"), {}), ("ab", {"label": "dx"})]
)
def test_folders_that_only_divide_a_set_give_way_to_its_table(folders, options):
    put(folders[0] + "/{k}.png", TRAIN[:6])
    put(folders[1] + "/{k}.png", TRAIN[6:])
    table("metadata.csv", "image_id,dx", "{k},{kind}", TRAIN)
    check(load_files("set", test_size=0, **options).train, TRAIN)
