"""Sweeps that go into a paper: random subsets, curves, and a LaTeX table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ttlearn.lab.config import compose
from ttlearn.lab.data import load_data
from ttlearn.lab.figures.sweep import of_sweep
from ttlearn.lab.text import latex_table

from commands import finish, start


def test_a_random_subset_is_seeded_and_stratified():
    np.savez(
        "set.npz",
        x_train=np.arange(400.0)[:, None],
        y_train=np.arange(400) % 4 == 0,
        x_test=np.zeros((1, 1)),
    )

    def subset(*words):
        given = ["dataset=files", "dataset.train=set.npz", "dataset.ordered=false", "train_size=40"]
        return load_data(compose([*given, *words])).train

    first, again, other = (subset("subset=random", f"seed={seed}") for seed in (0, 0, 1))
    assert np.array_equal(first.X, again.X) and len(np.intersect1d(first.X, other.X)) < 15
    assert [np.unique(part.y, return_counts=True)[1].tolist() for part in (first, other)] == [
        [30, 10]
    ] * 2
    assert subset("seed=1").X.max() == 39
    assert subset("subset=random", "dataset.task=regression").X.max() > 200
    with pytest.raises(ValueError, match="subset must be one of"):
        subset("subset=last")


def test_a_sweep_writes_its_summary_four_ways_and_says_what_the_seeds_varied(store):
    words = "-m train_size=50,100 seed=0,1 subset=random figures=false hydra.sweep.dir=out"
    code, printed = finish(start("run", *words.split()))
    assert code == 0 and "which vary the choice of training samples" in printed
    assert {file.suffix for file in Path("out").glob("summary.*")} == {
        ".csv",
        ".tex",
        ".png",
        ".pdf",
    }
    assert Path("out/summary.pdf").read_bytes().startswith(b"%PDF")
    row, latex = pd.read_csv("out/summary.csv").iloc[0], Path("out/summary.tex").read_text()
    cell = rf"{100 * row.test_accuracy_mean:.2f}\% $\pm$ {100 * row.test_accuracy_sd:.2f}"
    assert "training samples & runs" in latex and f"50 & 2 & {cell}" in latex


def test_a_swept_number_gives_a_curve_and_a_band_for_each_other_setting():
    table = pd.DataFrame({"method": [*"aabb"], "train_size": ["1000", "50"] * 2, "note": ""})
    table = table.assign(test_accuracy_mean=[0.9, 0.5, 0.8, 0.6], test_accuracy_sd=0.01)
    titles = {"test_accuracy": "test accuracy"}
    [panel] = of_sweep(table, ["method", "train_size"], titles, "").axes
    assert [line.get_xydata().tolist() for line in panel.lines] == [
        [[50, 50], [1000, 90]],
        [[50, 60], [1000, 80]],
    ]
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == 91
    assert (panel.get_xlabel(), panel.get_xscale()) == ("training samples", "log")
    [bars] = of_sweep(table[::2], ["method"], titles, "").axes
    assert bars.get_xlabel() == "test accuracy (%)"


def test_users_text_stays_text_in_latex():
    latex = latex_table([{"a_b": "[1] \\input{x}\n\n50% & $"}], 1, "#~")
    assert r"{[}1] \textbackslash{}input\{x\} 50\% \& \$ \\" in latex
    assert r"a\_b \\" in latex and r"\caption{\#\textasciitilde{}}" in latex
