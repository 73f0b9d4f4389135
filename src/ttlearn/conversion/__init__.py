"""A fitted model's formula, as a PyTorch module or as an ONNX file. Both libraries are optional."""

import os
from typing import Any

from ttlearn.conversion.formula import ModelFormula, naming_what_is_refused


def to_torch(model: Any) -> Any:
    """Return a fitted model as a ``torch.nn.Module``, which shares no memory with it.

    The module maps a batch of samples to a classifier's ``class_scores``, or to a regressor's
    predictions. It is differentiable in its input and in its parameters, which are the cores or the
    dual weights. It is in float64, and casts its input; ``float()`` and ``to(device)`` work as on
    any module.

    Parameters
    ----------
    model : estimator or Pipeline
        Any of ttlearn's, with its transformers before it, but for an automatic model of a table and
        ``Pretrained``. Your own basis must use ``ttlearn.basis.namespace``.
    """
    from ttlearn.devices import require_torch

    require_torch("to_torch")
    from ttlearn.conversion.module import as_module

    with naming_what_is_refused("to_torch"):
        return as_module(ModelFormula(model))


def export(model: Any, path: str | os.PathLike[str], samples: Any = None) -> None:
    """Write a fitted model as one ONNX file, once its graph has answered as the model does.

    The graph takes a batch of raw samples in float32. It gives ``class_scores``, any
    ``probabilities``, and ``labels``; or a regressor's ``predictions``. It needs the extra "onnx".

    Parameters
    ----------
    model : estimator or Pipeline
        As for ``to_torch``.
    path : str or Path
    samples : array, optional
        What the graph is compared on. By default they are drawn from the training data's range.
    """
    try:
        from ttlearn.conversion.onnx_file import write_graph
    except ImportError as error:
        raise ValueError(
            f"export needs {error.name}. Install ttlearn's extra 'onnx': in its folder, run "
            "pip install '.[onnx]'."
        ) from error
    with naming_what_is_refused("export"):
        write_graph(ModelFormula(model), path, samples)
