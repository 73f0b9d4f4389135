"""Checks of settings, with messages that say what is allowed, and our warnings."""

import inspect
import math
import warnings
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

QUICKLY_CHECKED_VALUES = 100_000
MOST_FLOAT_CLASSES = 20  # whole numbers stored as floats are a quantity if there are more


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def is_quantity(y: np.ndarray) -> bool:
    """Tell whether targets are amounts to regress on, and not labels of classes."""
    return y.dtype.kind == "f" and bool((y % 1).any() or len(np.unique(y)) > MOST_FLOAT_CLASSES)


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
    """Require a finite number from 0 up to ``below``. ``zero`` says whether 0 is allowed."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 <= number < below and (zero or number > 0)):
        bounds = "0 or more" if zero else "above 0"
        bounds += f" and below {below:g}" if below < math.inf else ""
        raise ValueError(f"{name} must be a number, {bounds}; got {value!r}.")


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """Return the values as float64. Complex ones are refused, as NumPy would merely warn."""
    if np.iscomplexobj(array := np.asarray(values)):
        raise ValueError(
            f"{name} must be real; complex numbers are not supported. Treat the real and the "
            "imaginary part separately."
        )
    return np.asarray(array, dtype=np.float64, order="C")


def check_picture_shape(given: Sequence[int], expected: Sequence[int] | None) -> None:
    """Refuse pictures of another shape, whose pixels would be read in a wrong order."""
    if expected is not None and (*given, 1)[:3] != (*expected, 1)[:3]:
        raise ValueError(
            f"The images have shape {tuple(given)}, where {tuple(expected)} is expected. "
            "Transpose or resize them."
        )


def is_plainly_valid(model: Any, X: Any) -> bool:
    """Tell that X is a few finite rows of the model's width, far sooner than scikit-learn can."""
    return (
        type(X) is np.ndarray
        and X.dtype.kind in "iuf"
        and X.shape[1:] == (model.n_features_in_,)
        and 0 < X.size < QUICKLY_CHECKED_VALUES
        and "feature_names_in_" not in vars(model)
        and (X.dtype.kind != "f" or bool(np.isfinite(X).all()))
    )


class PoorFitWarning(UserWarning):
    """A model, or its answer for some samples, is plainly bad."""


class DataWarning(UserWarning):
    """The data has a peculiarity that its owner should look at."""


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn at the user's line that called ttlearn, however deep inside it we are."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("ttlearn."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, kind, stacklevel=level)
