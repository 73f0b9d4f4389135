"""The ``ttlearn`` command."""

import importlib
import sys

from ttlearn.lab.errors import one_message

COMMANDS = {
    "run": ("launch", "fit and score a model, or a sweep of them"),
    "predict": ("predict", "apply a saved model to a file, a picture or a folder"),
    "report": ("report.main", "build results/ from the MLflow store"),
    "benchmark": ("benchmark.main", "measure speed and memory against other libraries"),
}


def execute(command: str) -> None:
    """Run a command on the arguments in ``sys.argv``."""
    with one_message():
        importlib.import_module(f"ttlearn.lab.{COMMANDS[command][0]}").main()


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in COMMANDS:
        del sys.argv[1]
        execute(command)
        return
    lines = [f"  {name:<11}{purpose}" for name, (_, purpose) in COMMANDS.items()]
    usage = "\n".join(["Usage: ttlearn COMMAND [--help | options]", *lines])
    if command not in ("-h", "--help"):
        sys.exit(f"Error: there is no command {command!r}.\n{usage}")
    print(usage)
