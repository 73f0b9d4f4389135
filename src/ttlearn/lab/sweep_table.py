"""The start of a sweep. Stored configs name this module, so it may not move."""

import sys
import time
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ttlearn.lab.objective import NO_VALIDATION, check_direction, is_search, needs_validation

FAILURE_MARK = Path(".hydra", "failed")


class SweepStart(Callback):
    """Notes where and when a sweep starts. Hydra calls nothing at its end if a job has failed."""

    folder: Path | None = None
    time = 0.0

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if is_search(config.hydra.sweeper):
            try:
                _check_search(config)
            except ValueError as error:
                sys.exit(f"Error: {error}")  # Hydra would turn any exception into a warning
        SweepStart.folder = Path(config.hydra.sweep.dir)
        SweepStart.time = time.time()


def _check_search(config: Any) -> None:
    swept = [word.partition("=")[0].lstrip("+") for word in config.hydra.overrides.task]
    # Files may bring a validation split. Then the first trial tells, before it fits.
    may_bring_its_own = config.dataset.get("name") == "files" or "dataset" in swept
    if needs_validation(config, swept) and not may_bring_its_own:
        raise ValueError(NO_VALIDATION)
    check_direction(config.hydra.sweeper, config.get("objective"))
