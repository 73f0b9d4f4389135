import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import describing, load_files, read_like
from ttlearn.datasets.formats import streams

RNG = np.random.default_rng(0)
X, LABELS = RNG.normal(size=(24, 3)).round(3), np.array(["café", "thé", "NA"] * 8)
FRAME = pd.DataFrame({"label": LABELS, "a": X[:, 0], "b": X[:, 1], "c": X[:, 2]})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
LINES = CLEAN.splitlines()


def written(content, name="data.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def loaded(content, **options):
    return load_files(written(content), "data.csv", **options)


SAVED_AS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "gzip": gzip.compress(CLEAN.encode()),
    "label last": FRAME[["a", "b", "c", "label"]].to_csv(index=False),
    "label inside, any name": FRAME[["a", "label", "b", "c"]]
    .to_csv(index=False)
    .replace("label", "x"),
    "no header": FRAME.to_csv(index=False, header=False),
    "index": FRAME.to_csv(),
    "index twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "index, no header": FRAME.to_csv(header=False),
    "numbered header": FRAME.set_axis(range(4), axis=1).to_csv(index=False),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, no bom": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN.partition("\n")[2],
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "sep line": f"sep=;\r\n{GERMAN}",
    "empty rows": "\n".join(["", LINES[0], "", *LINES[1:5], ",,,", "  ", *LINES[5:], ",,,", ""]),
    "title": f"Our samples, 2026\n\n{CLEAN}",
    "padded title": f"Our samples;;;\r\n;;;\r\n{GERMAN}",
    "names of groups": f"Kind,Measured,,\n{CLEAN}",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "totals": f"{CLEAN}Total,{','.join(map(str, X.sum(axis=0)))}\n",
    "notes": FRAME.assign(note="seen twice").to_csv(index=False),
    "empty last column": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_clean_result(name):
    data = loaded(SAVED_AS[name])
    for part in (data.train, data.test):
        assert_array_equal(part.X, X)
        assert_array_equal(part.y, LABELS)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["猫", "कुत्ता", "طائر"], "utf-8"),
        (["кошка", "собака", "птица"], "cp1251"),
    ],
)
def test_labels_in_any_script(names, encoding):
    content = FRAME.assign(label=names * 8).to_csv(index=False).encode(encoding)
    assert loaded(content).train.y[:3].tolist() == names


def test_a_named_encoding_is_used():
    content = CLEAN.replace("café", "łoś").encode("cp1250")
    assert loaded(content, encoding="cp1250").train.y[0] == "łoś"


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=8, max_size=8))
def test_numbers_come_back_exactly(values):
    frame = pd.DataFrame({"label": ["a", "b"] * 2, "u": values[:4], "v": values[4:]})
    assert loaded(frame.to_csv(index=False)).train.X.T.ravel().tolist() == values


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["-1", "1", "2"], [-1, 1, 2]),
        (["0.0", "1.0", "2"], [0, 1, 2]),
        (["007", "7", "x"], ["007", "7", "x"]),
    ],
)
def test_whole_numbers_become_numbers_and_other_labels_stay_text(names, expected):
    assert (
        loaded(FRAME.assign(label=names * 8).to_csv(index=False)).train.y[:3].tolist() == expected
    )


def test_kaggles_layout_with_an_unlabelled_test_file():
    pixels = pd.DataFrame(RNG.integers(0, 256, (24, 64))).add_prefix("pixel")
    train = written(pd.concat([FRAME.label, pixels], axis=1).to_csv(index=False))
    data = load_files(train, written(pixels.iloc[:5, ::-1].to_csv(index=False), "test.csv"))
    assert (data.train.shape, data.test.y) == ((8, 8, 1), None)
    assert_array_equal(data.test.X, pixels[:5])


@pytest.mark.parametrize("place", [0, 5])
def test_numeric_labels_at_either_end_of_a_file_without_header(place):
    pixels = np.pad(RNG.integers(0, 256, (24, 3)), ((0, 0), (1, 1)))
    np.savetxt("data.csv", np.insert(pixels, place, np.arange(24) % 3, axis=1), delimiter=",")
    data = load_files("data.csv", "data.csv")
    assert_array_equal(data.train.X, pixels)
    assert data.test.y.tolist() == [0, 1, 2] * 8


@pytest.mark.parametrize("label", ["kind", "KIND", 1, -3])
def test_the_label_column_by_option(label):
    frame = (
        FRAME[["a", "b", "c"]].assign(b=np.arange(24) % 2, note="x").rename(columns={"b": "kind"})
    )
    data = loaded(frame.to_csv(index=False), label=label, ignore=["note"])
    assert (data.train.columns, data.test.y[:3].tolist()) == (["a", "c"], [0, 1, 0])


def test_regression_with_several_targets():
    data = loaded(CLEAN, label=["b", "c"], ignore="label", task="regression")
    assert_array_equal(np.hstack([data.test.X, data.test.y]), X)


def test_without_a_test_file_a_stratified_share_is_held_out():
    assert sorted(load_files(written(CLEAN), test_size=0.25).test.y) == sorted(LABELS[:6])


def with_line_four(text):
    return "\n".join([*LINES[:3], text, *LINES[4:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line_four("thé,1,,3"), r"line 4, column 'b'.*missing.*Fill it in"),
        (with_line_four("thé,1,NaN,3"), r"line 4, column 'b'.*missing"),
        (with_line_four("thé,1,2,inf"), r"line 4, column 'c'.*infinite"),
        (with_line_four(",1,2,3"), r"line 4, column 'label'.*label is missing"),
        (with_line_four("thé,1,2"), r"line 4: 3 values, where other rows have 4.*Complete"),
        (with_line_four("thé,1,2,3,4"), r"line 4: 5 values"),
        (with_line_four("thé,1,two,3"), r"line 4, column 'b'.*'two' is not a number"),
        (with_line_four('thé,1,"1,234",3'), r"line 4, column 'b'.*thousands"),
        ("\n".join([LINES[0], "thé,1", *LINES[2:]]), r"line 2: 2 values"),
        ("\n".join(["thé,1", *LINES[2:]]), r"line 1: 2 values"),
        (CLEAN[:-12], r"line 25: .*truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "truncated or damaged near byte"),
        (CLEAN.replace("a,b", "a,a"), "more than one column named 'a'"),
        (FRAME[["a", "b", "c"]].to_csv(index=False), "holds the labels.*dataset.label"),
        (FRAME.assign(c="1 234.5").to_csv(index=False), "line 2, column 'c'.*not a number"),
        (LINES[0], "no rows"),
        ("", "empty"),
        (bytes(range(256)) * 3, "CSV"),
    ],
)
def test_a_fault_is_named_with_its_place_and_remedy(content, message):
    with pytest.raises(DataError, match=rf"data\.csv.*{message}"):
        loaded(content)


def test_a_wrong_width_or_a_missing_column_is_refused():
    with pytest.raises(DataError, match=r"data\.csv has 2 features.*had 3"):
        read_like(written("1,2\n3,4\n"), describing(3, None, None, 1))
    with pytest.raises(DataError, match=r"data\.csv lacks 1 .*'c'"):
        read_like(written("a,b,d\n1,2,3\n"), describing(3, None, ["a", "b", "c"], 1))


@pytest.mark.parametrize(
    "content", ["1,2,3", "c,note,A,b\n3,x,1,2", "a;b;c\n1,0;2;3", "label,a,b,c\n,1,2,3"]
)
def test_a_single_row_to_predict(content):
    assert read_like(written(content), describing(3, None, ["a", "b", "c"], 1)).X.tolist() == [
        [1, 2, 3]
    ]


@pytest.mark.parametrize("limit", ["MOST_FILE_BYTES", "MOST_UNPACKED_BYTES"])
def test_size_limits(monkeypatch, limit):
    monkeypatch.setattr(streams, limit, 100)
    with pytest.raises(DataError, match="above the limit"):
        loaded(gzip.compress(CLEAN.encode()))


@pytest.mark.parametrize("last", ["255", "256", "-1", "0.5", "1e3"])
@pytest.mark.parametrize("gap", ["", ",,\n"])
def test_a_late_value_that_is_no_pixel_is_read_exactly(last, gap):
    rows = "".join(f"{k % 2},{k // 2},7\n" for k in range(150))
    data = loaded(f"label,a,b\n{rows}{gap}1,{last},7\n")
    assert data.train.X.tolist() == [*([k // 2, 7] for k in range(150)), [float(last), 7]]


@pytest.mark.parametrize("line", [3, 140])
@pytest.mark.parametrize("later", ['"7 inch', '"fine"', "none"])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [0, 2, 1]])
def test_a_quote_that_swallows_rows_is_named(line, later, order):
    rows = [["label", "a", "note"], *([f"{k % 2}", f"{k}.5", "fine"] for k in range(160))]
    rows[line - 1][2], rows[line + 8][2] = '"12 inch', later
    with pytest.raises(DataError, match=rf"line {line}: a quote opens"):
        loaded("\n".join(",".join(row[k] for k in order) for row in rows))


def test_a_note_of_several_lines_is_one_cell():
    frame = FRAME.assign(note=["first line,\nsecond, and last", "short", "x"] * 8)
    assert_array_equal(loaded(frame.to_csv(index=False)).train.X, X)


def test_what_first_appears_late_in_a_file_is_read_as_it_would_be_early():
    rows = "label,a,b\n" + "".join(f"{k % 2},{1000 + k // 2},7\n" for k in range(150))
    with pytest.raises(DataError, match=r"line 152, column 'a'.*thousands"):
        loaded(f'{rows}1,"1,234",7\n')
    assert loaded(f'{rows}1,"1,5",7\n').train.X[-1].tolist() == [1.5, 7]
    unnamed = "".join(f"{k % 2},{k}.5,{'' if k < 120 else 3}\n" for k in range(150))
    with pytest.raises(DataError, match=r"line 1, column at position 2.*missing"):
        loaded(unnamed, label=0)


def test_late_thousands_in_a_mixed_table_are_thousands(caplog):
    rows = "label,a,b\n" + "".join(f"{k % 2},{1000 + k // 2},7\n" for k in range(150))
    assert loaded(f'{rows}1,"1,234",7\n', mixed=True).train.X.a.iloc[-1] == 1234
    assert "'1,234' is read as 1234" in caplog.text


def test_labels_that_a_test_file_has_only_late_are_not_dropped():
    rows = "".join(f"{'' if k < 120 else 'thé'},1,2,3\n" for k in range(150))
    with pytest.raises(DataError, match="label is missing"):
        load_files(written(CLEAN), written(f"label,a,b,c\n{rows}", "test.csv"))


CODE_PAGES = [
    *(
        ("gbk", words)
        for words in (
            "猫 狗 鸟",
            "苹果 香蕉 橙子",
            "北京 上海 广州",
            "男 女 未知",
            "合格 不合格 待定",
            "高 中 低",
            "好 坏 差",
        )
    ),
    *(
        ("cp949", words)
        for words in (
            "고양이 개 새",
            "서울 부산 대구",
            "남자 여자 모름",
            "사과 딸기 포도",
            "합격 불합격 보류",
        )
    ),
    *(("cp950", words) for words in ("蘋果 香蕉 橘子", "台北 高雄 台中")),
    *(("cp1254", words) for words in ("kuş köpek balık", "İstanbul Ağrı Muş", "ışık ağaç çığ")),
    ("cp1250", "łoś żółw pies"),
    ("cp1250", "kočka kůň pták"),
    ("cp1257", "katė šuo žuvis"),
    *(
        ("cp1252", words)
        for words in ("niño año piña", "Größe Maß Tür", "þorskur ýsa lúða", "5°C 9°C 3µm")
    ),
    ("cp1251", "да нет может"),
    ("cp1253", "γάτα σκύλος πουλί"),
    ("cp932", "犬 猫 とり"),
    ("cp932", "ねこ いぬ とり"),
]


# So few words are too little for chardet. The guess is said, and the right name mends it.
MISREAD = "猫 狗 鸟", "高 中 低", "好 坏 差", "niño año piña", "犬 猫 とり", "ねこ いぬ とり"


@pytest.mark.parametrize(("encoding", "words"), CODE_PAGES)
def test_code_pages(encoding, words, caplog):
    content = FRAME.assign(label=words.split() * 8).to_csv(index=False).encode(encoding)
    guessed = loaded(content).train.y[:3].tolist()
    assert guessed == words.split() or words in MISREAD
    assert "is not UTF-8. Reading it as" in caplog.text
    assert loaded(content, encoding=encoding).train.y[:3].tolist() == words.split()


def test_the_encoding_is_told_from_the_whole_file():
    content = "label,a,b,c\n" + "plain,1,2,3\n" * 30_000 + "собака,1,2,3\n" * 3
    assert loaded(content.encode()).train.y[-1] == "собака"


@pytest.mark.parametrize("options", [{}, {"encoding": "cp1252"}])
def test_a_byte_order_mark_with_a_stray_windows_byte(options):
    content = FRAME[["a", "b", "c", "label"]].to_csv(index=False).replace("é", "e")
    train = loaded(content.encode("utf-8-sig") + b"1,2,3,th\xe9\n", **options).train
    assert (train.columns, train.y[-1]) == (["a", "b", "c"], "thé")
