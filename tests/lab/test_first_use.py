import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine

from ttlearn import load
from ttlearn.lab import cli
from ttlearn.lab.config import CONF, compose


def test_help_loads_no_library_and_gives_examples():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ttlearn", "--help"],
        capture_output=True,
        text=True,
    )
    assert all(f"      ttlearn {name} " in done.stdout for name in cli.COMMANDS)
    assert not any(name in done.stderr for name in ("numpy", "hydra", "sklearn"))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed=1.5", "seed must be a whole number; got 1.5"),
        ("figures=no", "figures must be true or false"),
        ("method.max_iter=many", "max_iter must be a whole number"),
        ("augment.shift=[1]", "augment.shift must be a number"),
        ("+trian_size=5", "no option trian_size. Did you mean train_size"),
        ("+tune.ridge=5", "no option tune.ridge. Did you mean tune.ridges"),
        ("+method.rigde=1", "no option method.rigde. Did you mean method.ridge"),
        ("+method.rank=1", "no option method.rank"),
        ("method.solver=lu", "solver must be one of"),
        ("dataset.label=true", "dataset.label must be text or a whole number"),
        ("~seed", "has no seed"),
    ],
)
def test_a_wrong_key_or_type_is_refused_before_data_is_read(run, override, message):
    with pytest.raises(ValueError, match=message):
        run("dataset=files", "dataset.train=absent.csv", "method=mandy", override)


def test_every_config_file_has_the_right_keys_and_types():
    files = [file for file in CONF.glob("*/*.yaml") if file.stem not in ("files", "custom")]
    assert all(compose([f"{file.parent.name}={file.stem}"])["seed"] == 0 for file in files)
    assert len(files) > 40


@pytest.mark.parametrize("method", ["auto", "arr"])
def test_a_table_is_explained_by_its_columns(run, monkeypatch, method):
    table = load_wine(as_frame=True).frame.rename(columns={"ash": "=ash", "hue": "output"})
    table.to_csv("wine.csv", index=False)
    table[:3].iloc[:, ::-1].to_csv("new.csv", index=False)
    folder = run("dataset=files", "dataset.train=wine.csv", f"method={method}", "figures=true")[1]
    drawn = {file.stem for file in folder.glob("figures/*.png")}
    assert drawn == ({"importance"} if method == "auto" else {"importance", "entropy"})

    words = f"model={folder / 'model.npz'}", "input=new.csv", "explain=true", "background=wine.csv"
    monkeypatch.setattr(sys, "argv", ["ttlearn", "predict", *words])
    cli.main()
    values, model = pd.read_csv("predictions_explained.csv"), load(folder / "model.npz")
    rows = table.iloc[:3, :-1]
    scores = model[-1].class_scores(rows if method == "auto" else model[0].transform(rows))
    np.testing.assert_allclose(values.iloc[:, 2:].sum(axis=1), scores.ravel(), atol=1e-9)
    assert "'=ash" in values and Path("predictions_explained.png").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_the_summary_names_an_encoding_unless_it_is_utf_8(run, caplog, encoding):
    rows = "".join(f"{k},{('кошка', 'собака')[k > 9]}\n" for k in range(20))
    Path("pets.csv").write_text(f"size,label\n{rows}", encoding)
    with caplog.at_level("INFO"):
        _, folder = run("dataset=files", "dataset.train=pets.csv", "method=svc")
    assert ("encoding            Windows-1251 for pets.csv" in caplog.text) == (encoding != "utf-8")
    assert "собака" in (folder / "predictions.csv").read_text("utf-8")
