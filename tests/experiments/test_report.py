import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from benchmarks import convolutional, density, main_page, pages, tables_page
from benchmarks import studies as benchmark_studies
from benchmarks.peer import find_peer
from reproduction.claims import findings
from reproduction.main import main
from reproduction.reproduction import spread
from reproduction.studies import read_plan

from helpers import ROOT


@pytest.fixture(scope="module")
def plan():
    return read_plan(ROOT / "experiments/reproduction/studies.yaml")


@pytest.fixture
def report(monkeypatch):
    def report(*arguments):
        monkeypatch.setattr(sys, "argv", ["report.py", *arguments])
        main()
        return Path("results/README.md").read_text("utf-8")

    shutil.copytree(ROOT / "results", "results")
    return report


def test_the_committed_page_is_what_the_committed_tables_give(report):
    Path("results/README.md").unlink()
    assert report("--from-csv") == (ROOT / "results/README.md").read_text("utf-8")
    assert not Path("mlflow.db").exists()


def test_a_miss_is_shown_as_one(report):
    runs = pd.read_csv("results/runs.csv")
    runs.assign(test_accuracy=runs.test_accuracy - 0.05).to_csv("results/runs.csv", index=False)
    headlines = [line for line in report("--from-csv").splitlines() if "14x14 | MANDy |" in line]
    assert [line.endswith("| no |") for line in headlines] == [True, True]


def test_only_missing_runs_are_run_and_committed_rows_are_kept(report, run, capfd):
    before = pd.read_csv("results/runs.csv")
    accuracy = run("train_size=60")[0]["test_accuracy"]
    Path("mine.yaml").write_text("mine:\n  - figures=false train_size=60,70\n")
    report("--studies", "mine.yaml", "--run", "mine")
    printed, after = capfd.readouterr().out, pd.read_csv("results/runs.csv")
    assert (printed.count("Finished already"), printed.count("Running")) == (1, 1)
    assert len(after) == len(before) + 2
    assert after.query("train_size == 60").test_accuracy.item() == pytest.approx(accuracy, abs=1e-6)


@pytest.mark.parametrize("planned", ["figures=false", "figures=False", "figures=false,false"])
def test_a_repeated_run_replaces_its_row_however_false_was_spelled(report, run, planned):
    accuracy = run("train_size=60")[0]["test_accuracy"]
    runs = pd.read_csv("results/runs.csv")
    command = "python experiments/run.py train_size=60 figures=false"
    old = runs.tail(1).assign(study="mine", command=command, train_size=60, test_accuracy=0.01)
    pd.concat([runs, old]).to_csv("results/runs.csv", index=False)
    Path("mine.yaml").write_text(f"mine:\n  - train_size=60 {planned}\n")
    report("--studies", "mine.yaml")
    mine = pd.read_csv("results/runs.csv").query("study == 'mine'")
    assert set(mine.test_accuracy) == {round(accuracy, 6)}


def test_every_committed_run_is_planned_and_answers_a_question(report, plan):
    commands = {(planned.study, planned.command) for planned in plan}
    runs = pd.read_csv("results/runs.csv")
    assert set(zip(runs.study, runs.command, strict=True)) <= commands
    assert "Other runs" not in report("--from-csv")


@pytest.mark.parametrize(("ending", "expected"), [("", 0), ("-dirty", 1), ("another", 1)])
def test_a_study_goes_on_from_the_rows_of_its_own_commit(report, monkeypatch, ending, expected):
    row = pd.read_csv("results/runs.csv", dtype=str).query("study == 'dmrg'").iloc[0]
    commit = "f" * 40 if ending == "another" else row.commit + "0" * 30 + ending
    started = []

    def start(command):
        started.append(command)
        return SimpleNamespace(returncode=0)

    monkeypatch.setattr("reproduction.main.git_commit", lambda: commit)
    monkeypatch.setattr("reproduction.studies.subprocess", SimpleNamespace(run=start))
    Path("mine.yaml").write_text("dmrg:\n  - dataset=mnist method=dmrg\n")
    report("--studies", "mine.yaml", "--run", "dmrg")
    assert len(started) == expected


def test_the_plan_holds_the_papers_full_grid(plan):
    covered = set()
    for planned in plan:
        if planned.study == "paper" and (config := planned.config)["method"]["name"] != "mlp":
            step = config["curve"]
            names = [config[group]["name"] for group in ("dataset", "resolution", "method")]
            sizes = range(step, 60001, step) if step else [config["train_size"] or 60000]
            covered |= {(*names, size) for size in sizes}
    assert len(covered) == 8 * 12


@pytest.mark.parametrize(("worst", "holds"), [((7, 2), "yes"), ((3, 5), "no")])
def test_a_claim_can_hold_or_fail(worst, holds):
    pairs = pd.DataFrame(
        [(1, 1, 90), (4, 9, 5), (0, 6, 1), (*worst, 7)], columns=["true", "predicted", "count"]
    )
    pairs = pairs.assign(dataset="mnist", resolution="full", near_zero=0, mean_score=0.5)
    found = findings(pd.read_csv(ROOT / "results/runs.csv"), pairs).set_index("The paper's claim")
    assert found.Holds["2/7 and 4/9 are confused most"] == holds


@pytest.mark.parametrize(("factor", "holds"), [(1, "yes"), (-1, "no")])
def test_the_claims_on_the_network_the_runtimes_and_the_dips(factor, holds):
    rows = [
        ("mlp", 60000, 0.95, None),
        ("mandy", 60000, 0.95 + 0.01 * factor, 600 + 60 * factor),
        ("arr", 55000, 0.95 + 0.02 * factor, 90),
        ("arr", 60000, 0.95 + 0.01 * factor, 100),
    ]
    runs = pd.DataFrame(rows, columns=["method", "train_size", "test_accuracy", "fit_seconds"])
    runs = runs.assign(study="paper", dataset="mnist", resolution="reduced", machine="one")
    found = findings(runs.assign(train_accuracy=None, alpha=0.6), pd.DataFrame())
    assert found.Holds.tolist() == [holds] * 4


@pytest.mark.parametrize("study", ["paper", "spread"])
def test_the_spread_stands_beside_the_run_that_was_not_shuffled(study):
    rows = [
        (study, "run train_size=500", 0.95),
        ("paper", "run train_size=5000", 0.99),
        ("spread", "run train_size=500 shuffle=true seed=1", 0.90),
        ("spread", "run train_size=500 shuffle=true seed=2", 0.92),
    ]
    runs = pd.DataFrame(rows, columns=["study", "command", "test_accuracy"])
    runs = runs.assign(method="arr", dataset="mnist", resolution="full", solver=None)
    _, table = spread(runs.assign(train_size=500))
    assert table.endswith("| 500 | 2 | 90.00 | 92.00 | 1.41 | 95.00 |")


def test_the_benchmarks_pages_are_what_their_tables_give():
    results = ROOT / "results"
    main_page.write_page(pd.read_csv(results / "benchmark.csv"), Path(), "benchmark")
    tables_page.write_page(pd.read_csv(results / "tables.csv"), Path())
    own = convolutional.PAGE, density.PAGE, benchmark_studies.PAGE
    for page in own:
        pages.write_page(page, pd.read_csv(results / f"{page.name}.csv"), Path())
    for name in ("benchmark.md", "tables.md", *(f"{page.name}.md" for page in own)):
        assert Path(name).read_text("utf-8") == (results / name).read_text("utf-8")


def test_the_benchmark_skips_an_absent_scikit_tt_with_a_message(capsys):
    assert find_peer(Path("nowhere")) is None
    assert "Skipping scikit_tt" in capsys.readouterr().out
