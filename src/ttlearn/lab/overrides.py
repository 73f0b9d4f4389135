"""What a command means beyond its words, and the overrides that tell Hydra so."""

import re
from collections.abc import Sequence

from ttlearn.lab.objective import is_minimised
from ttlearn.lab.quoting import quote_text
from ttlearn.lab.targets import NAMED_GROUPS

# The keys that belong to a method. Only these move users' files off the automatic model.
OF_A_METHOD = re.compile(
    r"(method|basis|features|resolution|tune|augment)\b.*|experiment|deskew|ordering|curve"
    r"|dataset\.(alpha|scaling)"
)


def _typed(words: Sequence[str]) -> dict[str, str]:
    """Return the command's keys and their values."""
    pairs = (word.partition("=") for word in words if re.match(r"~|[^-].*=", word))
    return {key.lstrip("+~"): value.strip("'\"") for key, _, value in pairs}


def _chooses_config(words: Sequence[str], flags: str) -> bool:
    return any(re.match(flags, word) for word in words)


def _custom_groups(words: Sequence[str]) -> list[str]:
    """Return the groups that get a ``_target_`` alone. The default's keys would not fit it."""
    typed = _typed(words)
    if "experiment" in typed or _chooses_config(words, r"--config-(path|name)|-c[pn]$"):
        return []
    return [
        group for group in NAMED_GROUPS if typed.get(f"{group}._target_") and group not in typed
    ]


def rewritten(words: Sequence[str]) -> list[str]:
    """Return the words in a form that Hydra takes."""
    custom = _custom_groups(words)
    result = []
    for word in quote_text(words):
        key, equals, value = word.lstrip("+").partition("=")
        if key == "method.loss._target_":  # Hydra cannot descend into a loss that is a name
            word = "++method.loss=" + ",".join(f"{{_target_:{each}}}" for each in value.split(","))
        elif equals and key.partition(".")[0] in custom:
            word = f"++{key}={value}"
        result.append(word)
    return result


def _implied_method(words: Sequence[str]) -> list[str]:
    """Choose a method for users' files, if the command names none."""
    typed = _typed(words)
    if _chooses_config(words, r"--config-(path|name)|-c[pn]$"):
        return []
    if typed.get("dataset.task") == "dynamics":
        return [] if typed.keys() & {"method", "method._target_"} else ["method=equations"]
    is_files = typed.get("dataset") == "files"
    if typed.get("features") == "pretrained":  # they are a table, which suits any method
        typed = {key: value for key, value in typed.items() if not key.startswith("features")}
    return ["method=auto"] if is_files and not any(map(OF_A_METHOD.fullmatch, typed)) else []


def _implied_search(words: Sequence[str]) -> list[str]:
    """Make Optuna seek the better scores, and propose the same trials when it is run again."""
    typed = _typed(words)
    if typed.get("hydra/sweeper") != "optuna":
        return []
    implied = []
    if "hydra.sweeper.direction" not in typed:
        direction = "minimize" if is_minimised(typed.get("objective", "")) else "maximize"
        implied.append(f"hydra.sweeper.direction={direction}")
    if "hydra.sweeper.max_failure_rate" not in typed:  # one failed trial loses no other
        implied.append("hydra.sweeper.max_failure_rate=1.0")
    if not typed.keys() & {"hydra/sweeper/sampler", "hydra.sweeper.sampler.seed"}:
        implied.append("hydra.sweeper.sampler.seed=0")
    return implied


def implied_overrides(words: Sequence[str]) -> list[str]:
    """Return the overrides to add after the command's own."""
    if _chooses_config(words, "--experimental-rerun"):
        return []
    implied = [f"{group}=custom" for group in _custom_groups(words)]
    return [*implied, *_implied_method(words), *_implied_search(words)]
