"""One run in the MLflow store, from its first curve to its end."""

import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ttlearn.lab.curves import LiveCurves
from ttlearn.lab.data import RunData
from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.records.tracking import Store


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
