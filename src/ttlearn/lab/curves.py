"""Curves that reach MLflow while the fit is still going."""

import contextlib
import logging
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from sklearn.pipeline import Pipeline

from ttlearn.lab.data import RunData
from ttlearn.lab.evaluation import Metrics, main_score, sweep_losses
from ttlearn.lab.records.tracking import Store

log = logging.getLogger(__name__)


class LiveCurves:
    """Collects series by step, and hands each new point to ``record`` at once."""

    def __init__(self, data: RunData, record: Callable[[Metrics], None]) -> None:
        self.data = data
        self.record = record
        self.series: dict[str, dict[int, float]] = {}
        self.recorded: dict[str, set[int]] = {}

    def after_sweep(self, step: int, model: Pipeline) -> None:
        points: dict[str, Any] = sweep_losses(model[-1])
        validation = self.data.validation
        if validation and validation.y is not None:
            score = main_score(model, validation, self.data.source.regression)
            points |= {f"sweep_validation_{key}": {step: value} for key, value in score.items()}
        self._add(points)

    def after_round(self, step: int, values: Mapping[str, float]) -> None:
        points = {f"round_{key}": {step: float(v)} for key, v in values.items() if math.isfinite(v)}
        self._add(points)

    def _add(self, points: Mapping[str, dict[int, float]]) -> None:
        for key, values in points.items():
            self.series.setdefault(key, {}).update(values)
        try:
            self.record(self.unrecorded(self.series))
            self.recorded = {key: set(values) for key, values in self.series.items()}
        except OSError as error:  # the fit matters more, and the run's end tries again
            log.debug("The curves could not be recorded: %s", error)

    def unrecorded(self, metrics: Metrics) -> Metrics:
        """Return the metrics without the points that the store has already."""
        return {
            key: {step: v for step, v in value.items() if step not in self.recorded[key]}
            if key in self.recorded
            else value
            for key, value in metrics.items()
        }


@dataclass
class Tracked:
    """A run in the store, and the points of its curves that the store has already."""

    store: Store
    run_id: str
    curves: LiveCurves | None = None

    def watch(self, data: RunData) -> LiveCurves:
        self.curves = LiveCurves(data, partial(self.store.log_metrics, self.run_id))
        return self.curves

    def log_metrics(self, metrics: Metrics) -> None:
        self.store.log_metrics(
            self.run_id, self.curves.unrecorded(metrics) if self.curves else metrics
        )

    @contextlib.contextmanager
    def ending_on_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            status = "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED"
            with contextlib.suppress(OSError):  # the store may be what failed
                self.store.end(self.run_id, status)
                self.store.log_text(self.run_id, traceback.format_exc(), "traceback.txt")
            raise
