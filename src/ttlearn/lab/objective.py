"""The number that a job returns to one of Hydra's optimising sweepers, such as Optuna's."""

import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

# A job returns the first of these that it has. A search is refused unless one is held out.
HELD_OUT_SCORES = "validation_mean_auc", "validation_accuracy", "validation_r2", "held_out_score"
TRAINING_SCORES = "train_accuracy", "train_r2"
NO_VALIDATION = (
    "A search needs validation data, as choosing by the test score would spoil it. Add "
    "validation_size=0.2 or folds=5."
)


def is_minimised(metric: str) -> bool:
    """Tell whether less of this metric is better."""
    return bool(
        re.search(r"loss|nll|bits|error|seconds|memory|parameters|size|rank|terms|_std$", metric)
    )


def is_search(sweeper: Mapping[str, Any]) -> bool:
    """Tell whether Hydra's sweeper chooses its jobs by what the earlier ones returned."""
    return not str(sweeper["_target_"]).endswith(".BasicSweeper")


def needs_validation(config: Mapping[str, Any], swept: Collection[str] = ()) -> bool:
    """Tell whether a search would lack its score, unless the data brings a validation split."""
    if any(config.get(key) or key in swept for key in ("validation_size", "folds")):
        return False
    if objective := config.get("objective"):
        return objective.startswith("validation_")
    return config["method"].get("name") not in (
        "auto",
        "equations",
    )  # they hold rows out themselves


def check_direction(sweeper: Mapping[str, Any], objective: str | None) -> None:
    direction = str(getattr(sweeper.get("direction"), "name", sweeper.get("direction")))
    if not objective and direction == "minimize":
        raise ValueError(
            "The search would minimise the validation score. Set hydra.sweeper.direction=maximize, "
            "or name a loss, as in objective=validation_log_loss."
        )


def objective_of(metrics: Mapping[str, Any], objective: str | None) -> float | None:
    """Return the metric that ``objective`` names, or else the validation score.

    Without held-out rows it is the training score, and never the test score.
    """
    numbers = {key: float(value) for key, value in metrics.items() if isinstance(value, Real)}
    if not objective and "validation_nll" in numbers:
        return -numbers["validation_nll"]  # a density seeks the likelihood
    if not objective:
        scores = (key for key in (*HELD_OUT_SCORES, *TRAINING_SCORES) if key in numbers)
        return numbers.get(next(scores, ""))
    if objective not in numbers:
        raise ValueError(
            f"objective={objective} is no metric of this run, which is recorded all the same. It "
            f"has {', '.join(sorted(numbers))}."
        )
    return numbers[objective]
