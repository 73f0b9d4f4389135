"""A fit round by round, be they sweeps or epochs: its losses, its best round, its checkpoint."""

import logging
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ttlearn.runtime.files import atomic_write
from ttlearn.runtime.stopwatch import resume_after, seconds_so_far

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class History(ABC):
    """The mean losses after each round. A subclass adds the model, and what the next round needs.

    ``earlier_rounds`` counts those of the fits that this one continues.
    """

    losses: list[float] = field(default_factory=list)
    validation_losses: list[float] = field(default_factory=list)
    earlier_rounds: int = 0
    best_validation_loss: float = math.inf
    rounds_since_best: int = 0

    def starting_at(self, validation_loss: float) -> Self:
        """Count the start as the best so far: a continued fit must not end worse than it began."""
        return replace(self, best_validation_loss=validation_loss)

    def after(self, loss: float, validation_loss: float | None) -> Self:
        """Return the history with one more round. With no validation, the latest is the best."""
        history = replace(self, losses=[*self.losses, loss])
        if validation_loss is None:
            return history
        history = replace(history, validation_losses=[*self.validation_losses, validation_loss])
        if validation_loss < self.best_validation_loss or self.best_validation_loss == math.inf:
            return replace(history, best_validation_loss=validation_loss, rounds_since_best=0)
        return replace(history, rounds_since_best=self.rounds_since_best + 1)

    @property
    def is_at_best(self) -> bool:
        return self.rounds_since_best == 0

    def has_ended(self, most_rounds: int, patience: int | None) -> bool:
        return self.rounds_since_best == patience or len(self.losses) >= most_rounds

    @abstractmethod
    def _model_arrays(self) -> dict[str, Any]:
        """Return the subclass's own fields as arrays."""

    @classmethod
    @abstractmethod
    def _model_fields(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Return those fields from the arrays."""

    def save(self, path: Path) -> None:
        """Write a checkpoint. A fit can go on without it, so no fault of the file stops it."""
        arrays = {each.name: getattr(self, each.name) for each in fields(History)}
        try:
            with atomic_write(path) as file:
                np.savez(file, **arrays, **self._model_arrays(), seconds=seconds_so_far())
        except OSError as error:
            log.warning("No checkpoint could be written to %s (%s); the fit goes on.", path, error)

    @classmethod
    def resume(cls, path: Path) -> Self | None:
        """Return the history in a checkpoint, or None if the file is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                shared = {each.name: arrays[each.name].tolist() for each in fields(History)}
                history = cls(**shared, **cls._model_fields(arrays))
                resume_after(float(arrays["seconds"]))
                return history
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None
