"""Quoting the names and paths in a command, so that users need not know Hydra's grammar."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

# The keys whose values are users' own text.
TEXT_KEY = re.compile(
    r"\+*(dataset\.(train|test|train_labels|test_labels|label|ignore|sheet|delimiter|decimal"
    r"|groups|time|trajectory|controls|states)|name|mlflow_experiment|checkpoint_dir"
    r"|hydra\.(run|sweep)\.dir)"
)
QUOTED = re.compile(r"'(\\.|[^'])*'" r'|"(\\.|[^"])*"')
MULTIRUN_FLAGS = {"-m", "--multirun", "hydra.mode=MULTIRUN"}


def _is_understood(key: str, value: str, multirun: bool) -> bool:
    """Tell whether Hydra takes the value, and neither respells a number nor drops a backslash."""
    try:
        override = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return False
    if override.is_sweep_override() and not multirun:
        return False
    unquoted = re.sub(QUOTED, "", value)
    if "\\\\" in unquoted:
        return False
    if re.fullmatch(r"\w+\(.*\)", value):  # such as range(1, 5)
        return True
    return all(map(_keeps_its_spelling, re.split(r"[\[\],]", unquoted)))


def _keeps_its_spelling(text: str) -> bool:
    try:
        read = OverridesParser.create().parse_override(f"key={text}").value()
    except HydraException:
        return True
    is_number = isinstance(read, int | float) and not isinstance(read, bool)
    return not is_number or str(read) == text.strip()


def _quoted(key: str, value: str, multirun: bool) -> str:
    if _is_understood(key, value, multirun):
        return value
    if value.startswith("[") and value.endswith("]"):
        items = (_quoted(key, item.strip(), False) for item in value[1:-1].split(","))
        return f"[{','.join(items)}]"
    if multirun and "," in value.strip(","):
        return ",".join(_quoted(key, item, False) for item in value.split(","))
    # Backslashes count as escapes only where a quote follows them.
    escaped = re.sub(r"(\\*)('|$)", lambda end: 2 * end[1] + ("\\'" if end[2] else ""), value)
    return f"'{escaped}'"


def quote_text(words: Sequence[str]) -> list[str]:
    """Quote the values that Hydra would refuse or change, such as ``Sales (EUR)`` or ``1.10``."""
    multirun = bool(MULTIRUN_FLAGS & set(words))
    pairs = (word.partition("=") for word in words)
    return [
        f"{key}={_quoted(key, value, multirun)}" if value and TEXT_KEY.fullmatch(key) else word
        for word, (key, _, value) in zip(words, pairs, strict=True)
    ]
