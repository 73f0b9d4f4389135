"""A model's formula as an ONNX file, which is checked before it is written."""

import json
import os
import warnings
from typing import Any

import ndonnx
import numpy as np
import onnxruntime

import ttlearn
from ttlearn.conversion.formula import ModelFormula
from ttlearn.estimators.labels import has_several_labels
from ttlearn.runtime.array_api import Array, NoFormula
from ttlearn.runtime.files import atomic_write
from ttlearn.runtime.memory import format_size

INPUT = "samples"
TOLERANCE = 1e-4  # of the largest score
MOST_BYTES = 2 * 10**9  # of one ONNX file
MOST_COMPARED = 64  # samples


def _outputs(formula: ModelFormula, X: Array) -> dict[str, Array]:
    scores, model = formula(X), formula.last
    if not hasattr(model, "classes_"):
        return {"predictions": ndonnx.astype(scores, ndonnx.float32)}
    outputs = {"class_scores": ndonnx.astype(scores, ndonnx.float32)}
    try:
        if hasattr(model, "predict_proba"):
            outputs["probabilities"] = ndonnx.astype(model._probabilities(scores), ndonnx.float32)
        choices = model._choices(scores)
    except (TypeError, ValueError) as error:
        raise NoFormula(f"the probabilities of the loss {model.loss!r}") from error
    if has_several_labels(model):
        return outputs | {"labels": choices}
    classes = model.classes_ if model.classes_.dtype.kind in "biuf" else model.classes_.astype(str)
    return outputs | {"labels": ndonnx.take(ndonnx.asarray(classes), choices)}


def _metadata(formula: ModelFormula) -> dict[str, Any]:
    first, last = formula.first, formula.last
    notes = {"shape": formula.shape, "range": [np.min(formula.low), np.max(formula.high)]}
    source = getattr(first, "source_", None)
    if source and source.white:
        notes |= {"white": source.white, "ground": source.ground}
    if hasattr(first, "feature_names_in_"):
        notes["columns"] = first.feature_names_in_.tolist()
    if has_several_labels(last):
        notes["classes"] = list((source and source.label_names) or range(len(last.classes_)))
    elif hasattr(last, "classes_"):
        notes["classes"] = last.classes_.tolist()
    return notes


def _build(formula: ModelFormula) -> bytes:
    entries = (entry for tensor in formula.tensors for entry in tensor.arrays.values())
    arrays = [each for entry in entries for each in (entry if isinstance(entry, list) else [entry])]
    if (size := sum(array.nbytes for array in arrays)) > MOST_BYTES:
        raise NoFormula(
            f"a model of {format_size(size)}, as an ONNX file holds {format_size(MOST_BYTES)}. "
            "Use solver='greedy', or a convolutional network"
        )
    # The weights of a kernel may cancel, and long trains need the range.
    is_single = all(array.dtype == np.float32 for array in arrays)
    X = ndonnx.argument(shape=("batch", *formula.shape), dtype=ndonnx.float32)
    with warnings.catch_warnings(action="ignore"):  # of lost precision, which is measured below
        outputs = _outputs(formula, X if is_single else ndonnx.astype(X, ndonnx.float64))
    graph = ndonnx.build({INPUT: X}, outputs)
    graph.producer_name, graph.producer_version = "ttlearn", ttlearn.__version__
    for key, value in _metadata(formula).items():
        graph.metadata_props.add(key=key, value=json.dumps(value, default=str))
    return graph.SerializeToString()


def write_graph(formula: ModelFormula, path: str | os.PathLike[str], samples: Any) -> None:
    content = _build(formula)
    given = formula.trial_samples() if samples is None else np.asarray(samples)[:MOST_COMPARED]
    X = given.astype(np.float32)
    expected = formula.expected(X.astype(float))
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3  # errors only
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    found = session.run(None, {INPUT: X.reshape(-1, *formula.shape)})[0]
    error = np.abs(found - expected).max() / (np.abs(expected).max() or 1.0)
    if not error <= TOLERANCE:
        raise ValueError(
            f"The graph's scores differ from the model's by {error:.2g} of the largest, where "
            f"{TOLERANCE:g} is allowed, so nothing was written. Features far from 0 lose digits in "
            "float32: centre them. Or give samples like the training data to compare on."
        )
    with atomic_write(path) as file:
        file.write(content)
