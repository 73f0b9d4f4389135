from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from ttlearn import load
from ttlearn.datasets import flows
from ttlearn.datasets.trajectories import read_trajectories

STATES, TIMES = flows.van_der_pol().measure(1500, 0.005, 0)
TABLE = pd.DataFrame({"time": TIMES, "u": STATES[:, 0], "v": STATES[:, 1]})
FILE = "dataset=files", "dataset.train=a.csv", "dataset.task=dynamics"


def test_lorenz_needs_no_file(run, store, caplog):
    caplog.set_level("INFO")
    metrics, folder = run("dataset=lorenz", "figures=true")
    assert metrics["coefficient_error"] < 1e-3 and metrics["terms"] == 7
    assert metrics["equations"].splitlines()[2] in caplog.text
    assert (folder / "figures/paths.png").stat().st_size > 10_000
    assert store.client.get_run(metrics["run_id"]).data.tags["equations"] == metrics["equations"]
    assert run("dataset=lorenz", "figures=true")[0] == metrics


@pytest.mark.parametrize("order", [1, 2])
def test_a_csv_gives_its_equations(run, order):
    TABLE.iloc[:, : 4 - order].to_csv("a.csv")
    folder = run(*FILE, f"method.order={order}", "figures=true")[1]
    last = "u'' = -1 u + 2 u' - 2 u^2 u'" if order == 2 else "v' = -1 u + 2 v - 2 u^2 v"
    assert load(folder / "model.npz").equations(2)[-1] == last
    assert (pd.read_csv(folder / "coefficients.csv").error < 0.02).all()


@pytest.mark.parametrize(
    "write",
    [
        lambda: TABLE.to_csv("a", sep=";", decimal=",", index=False, encoding="utf-16"),
        lambda: TABLE.to_csv("a", sep=" ", index=False, header=False),
        lambda: TABLE.to_parquet("a"),
        lambda: TABLE.rename(columns={"time": "Time (s)"}).iloc[:, [1, 2, 0]].to_csv("a"),
        lambda: TABLE.assign(time=pd.to_datetime(TIMES + 1e9, unit="s").round("ms")).to_csv("a"),
        lambda: TABLE.assign(note="fine").to_csv("a", index=False),
        lambda: Path("a").write_text("% u v\n" + TABLE.to_csv(sep=" ", index=False, header=False)),
        lambda: savemat("a", {"gain": 3, "by": "me", **TABLE.to_dict("list")}, appendmat=False),
        lambda: savemat("a", {"X": STATES, "t": TIMES[:, None]}, appendmat=False),
        lambda: TABLE[["u", "v"]].assign(Ts=pd.Series([0.01])).to_csv("a", index=False),
    ],
)
def test_files_as_people_save_them(write):
    write()
    found = read_trajectories("a")
    np.testing.assert_allclose(found.times[0], TIMES, atol=1e-6)
    np.testing.assert_allclose(found.states[0], STATES)


@pytest.mark.parametrize(("name", "given"), [("id", None), ("Run", None), ("rat", "rat")])
def test_a_column_tells_trajectories_apart(name, given):
    both = pd.concat([TABLE.assign(**{name: key}) for key in "ab"]).sort_values(
        "time", kind="stable"
    )
    both.rename(columns={"u": "T"}).to_csv("a.csv", index=False)
    found = read_trajectories("a.csv", trajectory=given, controls="v")
    assert [list(own) for own in (*found.states, *found.controls)] == [["T"]] * 2 + [["v"]] * 2
    np.testing.assert_allclose(found.times, [TIMES] * 2)


@pytest.mark.parametrize(
    ("table", "more", "message"),
    [
        (pd.concat([TABLE] * 2), (), "run backwards at point 1501.*dataset.trajectory"),
        (TABLE.iloc[[0, *range(99)]], (), "repeat at point 2"),
        (TABLE[:10], (), "too few points"),
        (TABLE[["u", "v"]], (), "dataset.time.*dataset.step"),
        (TABLE, ("dataset.time=clock",), "no column 'clock'"),
        (TABLE, ("method=arr",), "method=equations"),
        (TABLE, ("dataset.label=u",), "dataset.label has no meaning"),
    ],
)
def test_bad_trajectories_get_a_clear_error(run, table, more, message):
    Path("a.csv").write_text(table.to_csv(index=False))
    with pytest.raises(ValueError, match=message):
        run(*FILE, *more)


@pytest.mark.parametrize("header", [True, False])
def test_an_empty_column_is_named(caplog, header):
    TABLE.assign(w=np.nan)[["time", "u", "w", "v"]].to_csv("a.csv", index=False, header=header)
    assert read_trajectories("a.csv").states[0].shape[1] == 2
    assert (
        "'w' of a.csv, which is empty" if header else "empty column at position 2"
    ) in caplog.text


def test_named_states_leave_the_other_columns_out(run):
    TABLE.assign(w=np.nan, other=np.cos(TIMES)).to_csv("a.csv", index=False)
    assert list(read_trajectories("a.csv", states=["v", "u"]).states[0]) == ["v", "u"]
    with pytest.raises(ValueError, match=r"'w' of a\.csv is empty"):
        run(*FILE, "dataset.states=[u,w]")


def test_the_command_tries_other_functions_and_lists_the_spikes(run):
    t = np.linspace(0, 6, 200)
    angle = 2 * np.arctan(9 * np.exp(-t))
    angle[77] += 1
    pd.DataFrame({"t": t, "a": angle}).to_csv("a.csv", index=False)
    metrics, folder = run(*FILE)
    assert metrics["equations"] == "a' = -1 sin(a)"
    assert pd.read_csv(folder / "spikes.csv").row.tolist() == [78]


# The table reader drops the first of these itself; the others have too few units for it to tell.
@pytest.mark.parametrize("units", [",s,m", "id,s,", "id,s,-"])
def test_a_row_of_units_is_no_trajectory(units):
    rows = [f"{run},{k / 4},{k * k}" for run in "ab" for k in range(14)]
    Path("runs.csv").write_text("\n".join(["run,time,height", units, *rows]))
    assert [len(times) for times in read_trajectories("runs.csv").times] == [14, 14]
