"""The ``ttlearn`` command. It imports nothing heavy until a command runs."""

import importlib
import sys

import ttlearn

VERSION = f"ttlearn {ttlearn.__version__}"

# Each command's purpose and examples.
COMMANDS = {
    "run": (
        "fit and score a model, or a sweep of them",
        "dataset=fashion method=arr",
        "dataset=files dataset.train=penguins.csv dataset.label=species",
        "dataset=files dataset.train=pendulum.csv dataset.task=dynamics",
    ),
    "predict": (
        "apply a saved model to a file, a picture or a folder",
        "model=mine input=new.csv explain=true",
    ),
    "export": ("write a saved model as an ONNX file", "model=mine output=mine.onnx"),
}


def execute(module: str) -> None:
    """Run a module's ``main`` on the arguments in ``sys.argv``."""
    if "--version" in sys.argv[1:]:
        print(VERSION)
        return
    from ttlearn.lab.errors import one_message
    from ttlearn.runtime.memory import without_garbage_collection

    with one_message():
        with without_garbage_collection():
            command = importlib.import_module(module)
        command.main()


def usage() -> str:
    lines = ["Usage: ttlearn COMMAND [--help | options]", "       ttlearn --version"]
    for name, (purpose, *examples) in COMMANDS.items():
        lines += [
            "",
            f"  {name:<11}{purpose}",
            *(f"      ttlearn {name} {example}" for example in examples),
        ]
    return "\n".join(lines)


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in COMMANDS:
        del sys.argv[1]
        execute(f"ttlearn.lab.commands.{command}")
    elif command in ("-h", "--help"):
        print(usage())
    elif command == "--version":
        print(VERSION)
    else:
        sys.exit(f"Error: there is no command {command!r}.\n{usage()}")
