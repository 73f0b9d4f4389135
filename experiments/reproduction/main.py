"""``python experiments/report.py``."""

import argparse
from pathlib import Path

from reproduction.page import write_page
from reproduction.studies import read_plan, run_missing
from reproduction.tables import collect, recorded_commands
from ttlearn.lab.records.provenance import git_commit
from ttlearn.lab.records.tracking import Store


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the report from the MLflow store.")
    parser.add_argument("--results", type=Path, default=Path("results"), help="output folder")
    parser.add_argument(
        "--studies",
        type=Path,
        default=Path(__file__).with_name("studies.yaml"),
        help="planned runs",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--run", nargs="+", default=[], metavar="STUDY", help="run what is missing")
    source.add_argument("--from-csv", action="store_true", help="use the CSV files, not the store")
    arguments = parser.parse_args()
    failed = []
    if not arguments.from_csv:
        plan = read_plan(arguments.studies)
        store = Store()
        recorded = recorded_commands(arguments.results, git_commit())
        failed = run_missing(plan, arguments.run, store, recorded)
        collect(plan, store, arguments.results)
    write_page(arguments.results)
    print(f"Wrote {arguments.results / 'README.md'}")
    if failed:
        raise ValueError("\n  ".join(["These runs failed, and are not in the report:", *failed]))
