"""``ttlearn benchmark``."""

import argparse
from pathlib import Path

import pandas as pd

from ttlearn.lab.benchmark import (
    dynamics,
    equations,
    first_use,
    images,
    many_samples,
    output,
    reading,
    tables,
)
from ttlearn.lab.benchmark.peer import find_peer
from ttlearn.lab.benchmark.timing import Measurements

QUICK_PARTS = "kernels", "fits"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Run nothing beside it.")
    parser.add_argument("--quick", action="store_true", help="small cases only: about two minutes")
    parser.add_argument("--parts", nargs="+", choices=output.PARTS, help="keep the others' rows")
    parser.add_argument("--dynamics", action="store_true", help="dynamical systems, not images")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="the tasks of its tasks.csv")
    parser.add_argument("--peers", type=Path, metavar="FOLDER", help="where other libraries are")
    parser.add_argument("--scikit-tt", type=Path, metavar="FOLDER", help="where scikit_tt is")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="an earlier checkout")
    parser.add_argument("--results", type=Path, default=Path("results"), help="output folder")
    return parser


def _measure(part: str, arguments: argparse.Namespace) -> Measurements:
    found, quick = Measurements(), arguments.quick
    images.measure_machine(found, 1 if quick else 3)
    if part == "kernels":
        peer = find_peer(arguments.scikit_tt or arguments.peers)
        images.measure_gram(found, peer, quick)
        images.measure_compilation(found)
        images.measure_solvers(found, peer, quick)
    elif part == "fits":
        images.measure_fits(found, quick)
    elif part == "exact":
        images.measure_exact(found)
    elif part == "race":
        many_samples.measure_race(found, arguments.peers)
    elif part == "streams":
        many_samples.measure_growth(found)
        many_samples.measure_dask(found)
    elif part == "reading":
        reading.measure_reading(found)
    elif part == "release":
        images.measure_against_release(found, arguments.release)
    else:
        first_use.measure_explanations(found, arguments.peers)
        first_use.measure_start(found)
    return found


def main() -> None:
    arguments = _parser().parse_args()
    quick, folder = arguments.quick, arguments.results
    folder.mkdir(parents=True, exist_ok=True)
    name = ("dynamics" if arguments.dynamics else "benchmark") + "_quick" * quick
    flags = " --dynamics" * arguments.dynamics + " --quick" * quick
    for key in ("tables", "peers", "scikit_tt", "release"):
        flags += f" --{key.replace('_', '-')} FOLDER" if getattr(arguments, key) else ""
    if arguments.tables:
        name, measured = "tables", tables.measure_tables(arguments.tables, arguments.peers)
        tables.write_tables(measured, folder, f"python experiments/benchmark.py{flags}")
    elif arguments.dynamics:
        learned, exact = Measurements(), Measurements()
        equations.measure_equations(learned, arguments.peers, quick)
        dynamics.measure_dynamics(exact, arguments.scikit_tt or arguments.peers, quick)
        parts = learned.table().assign(part="equations"), exact.table().assign(part="mandy")
        output.write_dynamics(pd.concat(parts), folder, name, flags)
    else:
        for part in arguments.parts or (QUICK_PARTS if quick else output.PARTS):
            if part == "release" and not arguments.release:
                print("Skipping the last release: no --release FOLDER was given.", flush=True)
                continue
            rows = _measure(part, arguments).table().assign(part=part)
            output.write_images(rows, folder, name, f"{flags} --parts {part}")
    print(f"Wrote {folder / name}.md")
