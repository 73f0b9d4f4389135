"""Checks of settings, with messages that say what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_number(name: str, value: Any, below: float = math.inf, zero: bool = True) -> None:
    """A finite number from zero (if allowed) up to ``below``."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 <= number < below and (zero or number > 0)):
        bounds = "0 or more" if zero else "above 0"
        bounds += f" and below {below:g}" if below < math.inf else ""
        raise ValueError(f"{name} must be a number, {bounds}; got {value!r}.")


class PoorFitWarning(UserWarning):
    """A model, or its answer for some samples, is plainly bad."""


class DataWarning(UserWarning):
    """Something in the data that its owner should look at."""
