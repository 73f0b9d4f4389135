"""The peer of the density: a circuit of cirkit's, fitted by Adam as its documentation does."""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

BATCH = 256


def losses_over_time(
    train: np.ndarray, held: np.ndarray, units: int, rate: float, steps: int
) -> Iterator[tuple[float, float]]:
    """Yield the seconds of training so far, and the mean of -log p on ``held``, every few steps."""
    import cirkit.backend.torch.compiler  # noqa: F401
    import torch
    from cirkit.pipeline import PipelineContext
    from cirkit.templates import data_modalities, utils

    # Version 0.3.1 raises every logarithm to -708, which is 1.30 bits a pixel, with no gradient.
    for name, module in list(sys.modules.items()):
        if name.startswith("cirkit.") and hasattr(module, "LOG_CLAMP_MIN"):
            module.LOG_CLAMP_MIN = -1e30  # type: ignore[attr-defined]
    torch.manual_seed(0)
    symbolic = data_modalities.image_data(
        (1, 28, 28),
        "quad-tree-4",
        input_layer="categorical",
        num_input_units=units,
        sum_product_layer="cp",
        num_sum_units=units,
        sum_weight_param=utils.Parameterization(activation="softmax", initialization="normal"),
    )
    context = PipelineContext(backend="torch", semiring="lse-sum", fold=True, optimize=True)
    circuit: Any = context.compile(symbolic)
    optimiser = torch.optim.Adam(circuit.parameters(), rate, fused=True)
    rows, others = (torch.from_numpy(X.reshape(len(X), -1).copy()) for X in (train, held))
    seconds = 0.0
    while True:
        started = time.perf_counter()
        for _ in range(steps):
            optimiser.zero_grad()
            (-circuit(rows[torch.randint(len(rows), (BATCH,))].long()).mean()).backward()
            optimiser.step()
        seconds += time.perf_counter() - started
        with torch.no_grad():
            logs = torch.cat([circuit(part.long()) for part in others.split(1000)])
        yield seconds, -float(logs.mean())
