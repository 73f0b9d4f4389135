"""The ``ttlearn`` command. It imports nothing heavy until a command runs."""

import importlib
import sys

import ttlearn

VERSION = f"ttlearn {ttlearn.__version__}"

# Each command's module, purpose and examples.
COMMANDS = {
    "run": (
        "commands.run",
        "fit and score a model, or a sweep of them",
        "dataset=fashion method=arr",
        "dataset=files dataset.train=penguins.csv dataset.label=species",
        "dataset=files dataset.train=pendulum.csv dataset.task=dynamics",
    ),
    "predict": (
        "commands.predict",
        "apply a saved model to a file, a picture or a folder",
        "model=mine input=new.csv explain=true",
    ),
    "report": ("report.main", "build results/ from the MLflow store", "--run headline"),
    "benchmark": ("benchmark.main", "measure speed and memory against other libraries", "--quick"),
}


def execute(command: str) -> None:
    """Run a command on the arguments in ``sys.argv``."""
    if "--version" in sys.argv[1:]:
        print(VERSION)
        return
    from ttlearn.lab.errors import one_message

    with one_message():
        importlib.import_module(f"ttlearn.lab.{COMMANDS[command][0]}").main()


def usage() -> str:
    lines = ["Usage: ttlearn COMMAND [--help | options]", "       ttlearn --version"]
    for name, (_, purpose, *examples) in COMMANDS.items():
        lines += [
            "",
            f"  {name:<11}{purpose}",
            *(f"      ttlearn {name} {own}" for own in examples),
        ]
    return "\n".join(lines)


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in COMMANDS:
        del sys.argv[1]
        execute(command)
    elif command in ("-h", "--help"):
        print(usage())
    elif command == "--version":
        print(VERSION)
    else:
        sys.exit(f"Error: there is no command {command!r}.\n{usage()}")
