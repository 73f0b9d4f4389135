"""``python experiments/benchmark.py``."""

import argparse
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import (
    convolutional,
    defaults,
    density,
    dynamics,
    equations,
    explanations,
    images,
    large_tables,
    main_page,
    methods,
    odebench,
    output,
    pages,
    reading,
    recordings,
    studies,
    survey,
    tables,
    tables_page,
)
from benchmarks.peer import find_peer
from benchmarks.timing import Measurements
from ttlearn.lab.text import write_csv

EQUATION_PARTS = {"paths": equations.small_systems, "equations": equations.large_systems}
DYNAMICS_PARTS = "odebench", "recordings", *EQUATION_PARTS, "mandy"
PAGES = {
    part: page for page in (convolutional.PAGE, density.PAGE, studies.PAGE) for part in page.parts
}
TABLE_FOLDERS = "tables", "large_tables", "other_tables"
TABLE_PARTS = "large", "patients", "friedman", "other", "titanic", "small", "defaults"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Run nothing beside it.")
    parser.add_argument("--quick", action="store_true", help="small cases only: about two minutes")
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=["survey", *PAGES, *DYNAMICS_PARTS, *TABLE_PARTS],
        help="of the other pages; the other parts keep their rows",
    )
    parser.add_argument("--dynamics", action="store_true", help="dynamical systems, not images")
    parser.add_argument("--trajectories", type=Path, metavar="FOLDER", help="for --dynamics")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="the tasks of its tasks.csv")
    parser.add_argument("--large-tables", type=Path, metavar="FOLDER", help="beside CatBoost")
    parser.add_argument(
        "--other-tables", type=Path, metavar="FOLDER", help="likewise, not designed on"
    )
    parser.add_argument("--peers", type=Path, metavar="FOLDER", help="where other libraries are")
    parser.add_argument("--scikit-tt", type=Path, metavar="FOLDER", help="where scikit_tt is")
    parser.add_argument("--cifar", type=Path, metavar="FOLDER", help="with train/ and test/")
    parser.add_argument("--pictures", type=Path, metavar="FOLDER", help="more sets, as .npz")
    parser.add_argument("--results", type=Path, default=Path("results"), help="output folder")
    return parser


def _measure(arguments: argparse.Namespace) -> pd.DataFrame:
    """Run the whole benchmark of results/benchmark.md."""
    quick = arguments.quick
    found = {part: Measurements() for part in ("machine", "peers", "first", "methods", "curves")}
    peer = find_peer(arguments.scikit_tt or arguments.peers)
    images.measure_machine(found["machine"])
    images.measure_gram(found["peers"], peer, quick)
    images.measure_solvers(found["peers"], peer, quick)
    reading.measure_reading(found["peers"], quick)
    methods.measure_first_run(found["first"])
    methods.measure_methods(found["methods"], quick)
    if not quick:
        explanations.measure_explanations(found["peers"])
        images.measure_tree_epoch(found["peers"])
        methods.measure_curves(found["curves"], arguments.peers)
    rows = [row | {"part": part} for part, each in found.items() for row in each.rows]
    return pd.DataFrame(rows)


def _write_survey(pictures: Path | None, folder: Path) -> None:
    if not pictures or not (pictures / "notmnist.npz").exists():
        raise ValueError("The survey needs --pictures FOLDER, with notmnist.npz in it.")
    table = survey.measure_survey(pictures / "notmnist.npz")
    folder.mkdir(parents=True, exist_ok=True)
    origin = output.origin(" --parts survey --pictures FOLDER")
    write_csv(folder / "survey.csv", table.round(4).assign(origin=origin))
    print(table.head(10).to_string(index=False))


def _measure_dynamics(part: str, arguments: argparse.Namespace) -> pd.DataFrame:
    if part == "odebench":
        file = arguments.trajectories / "odebench.json"
        return pd.DataFrame(odebench.measure_odebench(file, arguments.peers))
    if part == "recordings":
        return pd.DataFrame(recordings.measure_recordings(arguments.trajectories, arguments.peers))
    found = Measurements()
    if part in EQUATION_PARTS:
        equations.measure_equations(found, EQUATION_PARTS[part](), arguments.peers, arguments.quick)
    else:
        dynamics.measure_dynamics(found, arguments.scikit_tt or arguments.peers, arguments.quick)
    return found.table()


def _table_parts(arguments: argparse.Namespace) -> Iterator[tuple[str, Iterable[dict]]]:
    """Yield each part's name and its rows, which are measured as they are taken."""
    beside_catboost = arguments.large_tables or arguments.other_tables
    if beside_catboost and importlib.util.find_spec("catboost") is None:
        raise ValueError("Large tables are set beside CatBoost. Install it, or give --peers.")
    X = np.random.default_rng(0).random((4000, 3))
    for regression in (True, False):  # compiles or loads the kernels
        tables.ours(regression).fit(X, np.round(X[:, 0] + X[:, 1])).predict(X)
    if large := arguments.large_tables:
        yield "large", large_tables.measure_large_tasks(large)
        if (patients := large / "parkinsons_updrs.data").exists():
            yield "patients", large_tables.measure_patients(patients)
        yield "friedman", large_tables.measure_friedman()
    if arguments.other_tables:
        yield "other", large_tables.measure_large_tasks(arguments.other_tables)
    if arguments.tables:
        if (titanic := arguments.tables / "titanic.csv").exists():
            yield "titanic", large_tables.measure_titanic(titanic)
        yield "small", tables.measure_tables(arguments.tables)


def main() -> None:
    arguments = _parser().parse_args()
    quick = arguments.quick
    folder = arguments.results
    if not quick:  # whose page is not published
        output.refuse_capped_blas()
    sys.path.extend([str(arguments.peers)] if arguments.peers else [])
    if arguments.parts == ["survey"]:
        _write_survey(arguments.pictures, folder)
        return
    if arguments.parts and set(arguments.parts) <= PAGES.keys():
        folder.mkdir(parents=True, exist_ok=True)
        folders = pages.Folders(arguments.cifar, arguments.pictures)
        flags = "".join(
            f" --{key} FOLDER" for key in (*folders._fields, "peers") if vars(arguments)[key]
        )
        for part in arguments.parts:
            pages.write_part(PAGES[part], part, folders, folder, flags)
        return
    is_tables = any(getattr(arguments, key) for key in TABLE_FOLDERS)
    parts = TABLE_PARTS if is_tables else DYNAMICS_PARTS if arguments.dynamics else ()
    if unknown := [part for part in arguments.parts or () if part not in parts]:
        has = ", ".join(parts) or "none: it is run whole"
        raise ValueError(f"This benchmark has no part {unknown[0]}; it has {has}.")
    folder.mkdir(parents=True, exist_ok=True)
    name = "dynamics" if arguments.dynamics else "benchmark"
    flags = " --dynamics" if arguments.dynamics else ""
    if quick:
        name += "_quick"
        flags += " --quick"
    for key in (*TABLE_FOLDERS, "trajectories", "peers", "scikit_tt"):
        flags += f" --{key.replace('_', '-')} FOLDER" if getattr(arguments, key) else ""
    if arguments.tables and arguments.parts == ["defaults"]:
        name = "defaults"
        defaults.write_page(arguments.tables, folder)
    elif is_tables:
        name = "tables"
        for part, measured in _table_parts(arguments):
            if part in (arguments.parts or TABLE_PARTS):
                rows = pd.DataFrame(measured).assign(part=part)
                tables_page.write_tables(rows, folder, f"{flags} --parts {part}")
    elif arguments.dynamics:
        for part in arguments.parts or DYNAMICS_PARTS:
            if part in ("odebench", "recordings") and not arguments.trajectories:
                print(f"Skipping the part {part}: no --trajectories FOLDER was given.", flush=True)
                continue
            rows = _measure_dynamics(part, arguments).assign(part=part)
            output.write_dynamics(rows, folder, name, f"{flags} --parts {part}")
    else:
        origin = output.origin(flags)  # of the code that is about to run
        table = _measure(arguments).assign(origin=origin).round(5)
        write_csv(folder / f"{name}.csv", table)
        main_page.write_page(table, folder, name)
    print(f"Wrote {folder / name}.md")
