"""``ttlearn benchmark``."""

import argparse
from pathlib import Path

from ttlearn.lab.benchmark import dynamics, images, output, tables
from ttlearn.lab.benchmark.peer import find_peer
from ttlearn.lab.benchmark.timing import Measurements


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Run nothing beside it.")
    parser.add_argument("--quick", action="store_true", help="small cases only: about two minutes")
    parser.add_argument("--dynamics", action="store_true", help="dynamical systems, not images")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="the tasks of its tasks.csv")
    parser.add_argument("--peers", type=Path, metavar="FOLDER", help="where other libraries are")
    parser.add_argument("--scikit-tt", type=Path, metavar="FOLDER", help="where scikit_tt is")
    parser.add_argument("--results", type=Path, default=Path("results"), help="output folder")
    arguments, found = parser.parse_args(), Measurements()
    quick, folder = arguments.quick, arguments.results
    folder.mkdir(parents=True, exist_ok=True)
    name = ("dynamics" if arguments.dynamics else "benchmark") + "_quick" * quick
    flags = " --dynamics" * arguments.dynamics + " --quick" * quick
    flags += " --scikit-tt FOLDER" * bool(arguments.scikit_tt)
    if arguments.tables:
        name, flags = "tables", " --tables FOLDER" + " --peers FOLDER" * bool(arguments.peers)
        measured = tables.measure_tables(arguments.tables, arguments.peers)
        tables.write_tables(measured, folder, f"python experiments/benchmark.py{flags}")
    elif arguments.dynamics:
        dynamics.measure_dynamics(found, arguments.scikit_tt, quick)
        output.write_dynamics(found.table(), folder, name, flags)
    else:
        peer = find_peer(arguments.scikit_tt)
        images.measure_gram(found, peer, quick)
        images.measure_machine(found, 1 if quick else 4)
        images.measure_compilation(found)
        images.measure_solvers(found, peer, quick)
        images.measure_fits(found, quick)
        output.write_images(found.table(), folder, name, flags)
    print(f"Wrote {folder / name}.md")
