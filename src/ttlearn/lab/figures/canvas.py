"""What all figures share."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ttlearn.runtime.files import atomic_write

# Labels are users' text: "$5 to $10" is not mathematics.
matplotlib.rcParams.update({"text.parse_math": False, "font.size": 9, "axes.titlesize": 9})
matplotlib.rcParams["pdf.fonttype"] = 42  # publishers refuse the default, Type 3

WIDTH = 8.3  # inches: at 100 dpi, the width of a README's column


def grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def logarithmic_x(panel: Any, label: str, limits: tuple[float, float]) -> None:
    """Make the x axis logarithmic, with plain labels. Matplotlib's own need mathtext."""
    panel.set(xscale="log", xlabel=label, xlim=limits)
    panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.xaxis.set_minor_formatter("")


def short(label: Any, width: int = 12) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= width else f"{text[: width - 1]}…"


def write(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:], dpi=130)
