"""``ttlearn export``: write a saved model as an ONNX file."""

import sys
from pathlib import Path

from ttlearn import export
from ttlearn.datasets.files import read_like
from ttlearn.lab.commands.options import load_model, parse
from ttlearn.lab.errors import warnings_as_lines
from ttlearn.lab.inputs import expected_input
from ttlearn.runtime.memory import format_size
from ttlearn.runtime.pipelines import steps_of

USAGE = """Usage: ttlearn export model=FILE_OR_RUN output=FILE.onnx
                      [input=SAMPLES_TO_COMPARE_ON] [trusted=MODULE,MODULE]
Example: ttlearn export model=mine output=mine.onnx"""


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(USAGE)
        return
    options = parse(sys.argv[1:], ("model", "output", "input", "trusted"), USAGE)
    if not {"model", "output"} <= options.keys():
        raise ValueError(f"Both model and output are needed.\n{USAGE}")
    output = Path(options["output"]).expanduser()
    if output.suffix.lower() != ".onnx" or output.is_dir():  # and so it is none of the inputs
        raise ValueError(f"output={output} must be a file whose name ends in .onnx.")
    model = load_model(options)
    with warnings_as_lines():
        samples = None
        if "input" in options:
            request = expected_input(next(steps_of(model)))
            samples = read_like(Path(options["input"]).expanduser(), request).X
        export(model, output, samples)
    print(f"Wrote {output} ({format_size(output.stat().st_size)}). It answers as the model does.")
