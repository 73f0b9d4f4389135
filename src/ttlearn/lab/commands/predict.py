"""``ttlearn predict``: apply a saved model to new samples."""

import itertools
import logging
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ttlearn import show_progress
from ttlearn.auto.base import AutoModel
from ttlearn.datasets.dataset import Request, Samples
from ttlearn.datasets.files import read_like
from ttlearn.images import Pretrained
from ttlearn.lab.commands.options import load_model, parse
from ttlearn.lab.errors import warnings_as_lines
from ttlearn.lab.inputs import expected_input
from ttlearn.lab.known_labels import score_in_words
from ttlearn.lab.predictions import predict, with_scores
from ttlearn.lab.text import write_csv
from ttlearn.runtime.checks import check_choice
from ttlearn.runtime.sampling import some_rows

log = logging.getLogger(__name__)

USAGE = """Usage: ttlearn predict model=FILE_OR_RUN input=FILE_OR_FOLDER [output=predictions.csv]
                       [encoding=cp1251] [sheet=NAME] [label=COLUMN_TO_LEAVE_OUT]
                       [header=LINE] [delimiter=';'] [decimal=',']
                       [explain=true [background=FILE_OR_FOLDER]] [trusted=MODULE,MODULE]
Example: ttlearn predict model=mine input=new.csv explain=true"""
READING = "encoding", "sheet", "label", "header", "delimiter", "decimal"
OPTIONS = "model", "input", "output", "explain", "background", "trusted", *READING
INPUTS = "model", "input", "background"


def _parse(arguments: list[str]) -> dict[str, str]:
    options = parse(arguments, OPTIONS, USAGE)
    if not {"model", "input"} <= options.keys():
        raise ValueError(f"Both model and input are needed.\n{USAGE}")
    options["explain"] = options.get("explain", "false").lower()
    check_choice("explain", options["explain"], ("true", "false"))
    if "background" in options and options["explain"] == "false":
        raise ValueError("background is for explanations. Add explain=true.")
    return options


def _with_options(request: Request, options: dict[str, str]) -> Request:
    given: dict[str, Any] = {key: options[key] for key in READING if key in options}
    if "header" in given:
        from omegaconf import OmegaConf  # which no other option needs

        given["header"] = OmegaConf.from_dotlist([f"header={given['header']}"]).header
        if OmegaConf.is_list(given["header"]):
            given["header"] = list(given["header"])
    if given.get("label", "").removeprefix("-").isdigit():
        given["label"] = int(given["label"])
    return replace(request, **given)


def _outputs(path: Path) -> list[Path]:
    """Return the paths of the predictions, and of the explanation's table and figure."""
    return [path, *(path.with_name(f"{path.stem}_explained.{kind}") for kind in ("csv", "png"))]


def _read(name: str, request: Request, first: Any) -> Samples:
    samples = read_like(Path(name).expanduser(), request)
    if names := first.front_.names_ if isinstance(first, AutoModel) else request.columns:
        # The reader has matched them already.
        return replace(samples, X=pd.DataFrame(samples.X).set_axis(names, axis=1))
    return samples


def _write_explanation(model: Any, samples: Samples, background: Any, output: Path) -> None:
    # Imported here, as plain predictions need no Matplotlib.
    from ttlearn.explanations.explain import explain
    from ttlearn.lab.figures import canvas
    from ttlearn.lab.figures.explanations import of_explanation

    found = explain(model, samples.X, background)
    values = found.to_frame()
    rows, outputs = (values.index.get_level_values(k) for k in range(2))
    keys = {"sample": rows + 1 if samples.names is None else samples.names[rows], "output": outputs}
    keys["base_value"] = found.base_values.ravel()
    _, table, figure = _outputs(output)
    write_csv(table, pd.concat([pd.DataFrame(keys), values.reset_index(drop=True)], axis=1))
    canvas.write(of_explanation(found), figure)
    print(f"Wrote the features' Shapley values to {table} and {figure}. {found.note}".strip())


def _output_path(options: dict[str, str]) -> Path:
    """Return where to write. It is never an input, nor an earlier result unless it was named."""
    if "output" not in options:
        endings = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
        numbered = (Path(f"predictions{ending}.csv") for ending in endings)
        free = (path for path in numbered if not any(map(Path.exists, _outputs(path))))
        return next(free)
    path = Path(options["output"]).expanduser()
    inputs = [Path(options[key]).expanduser() for key in INPUTS if key in options]
    written = _outputs(path)[: 3 if options["explain"] == "true" else 1] if path.name else []
    if path.is_dir() or any(file.exists() and any(map(file.samefile, inputs)) for file in written):
        raise ValueError(f"output={path} is a folder or one of the inputs. Name a new file.")
    return path


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(USAGE)
        return
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    options = _parse(sys.argv[1:])
    output = _output_path(options)
    model = load_model(options)
    first = model[0] if isinstance(model, Pipeline) else model
    if isinstance(first, Pretrained):
        first.fitted_network()  # says what is missing before any picture is read
    request = _with_options(expected_input(first), options)
    with show_progress(), warnings_as_lines():
        scored = replace(request, scored=True)
        samples = _read(options["input"], scored, first)
        background = None
        if "background" in options:
            from ttlearn.explanations.explain import BACKGROUND_ROWS

            rows = _read(options["background"], request, first)
            background = rows[some_rows(len(rows), BACKGROUND_ROWS)].X
        found = with_scores(model, samples.X, predict(model, samples.X))
    write_csv(output, found.table(samples.names, lines=samples.lines))
    found.warn_of_odd_pictures(samples.names)
    if found.outside is None and len(strange := np.flatnonzero(found.out_of_reach)):
        names = strange + 1 if samples.names is None else samples.names[strange]
        log.warning(
            "Warning: f(x) is near zero for %d of %d samples (%s): nothing in the training data "
            "resembles them, so their labels are guesses. See the column 'unfamiliar'.",
            *(len(strange), len(samples), ", ".join(map(str, names[:5]))),
        )
    if len(samples) == 1:
        print(f"Predicted: {found.predicted[0]}")
    if samples.y is not None and (score := score_in_words(samples.y, found)):
        print(score)
    print(f"Wrote {len(samples):,} predictions to {output}")
    if options["explain"] == "true":
        with show_progress(), warnings_as_lines():
            _write_explanation(model, samples, background, output)
