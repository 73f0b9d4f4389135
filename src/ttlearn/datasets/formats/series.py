"""The series of the UCR and UEA archives: .ts files, and ARFF with a relational attribute."""

import io
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import arff

from ttlearn.datasets.dataset import DataError, Request, Samples, Source
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import decoding
from ttlearn.datasets.formats.streams import check_unpacked

log = logging.getLogger(__name__)

START = rb"(?i)(\xef\xbb\xbf)?(\s|[%#][^\n]*\n)*@problemname\s"
RELATIONAL = re.compile(r"(?im)^[ \t]*@attribute\s.*\srelational\s*$")


def signal_grid(length: int, channels: int) -> tuple[int, ...]:
    """Return the shape in which a network takes a signal, with its channels last."""
    return (length,) if channels == 1 else (1, 1, length, channels)


def _stretched(values: np.ndarray, length: int) -> np.ndarray:
    """Bridge the gaps by straight lines, and bring the series to a length. Its end may be gaps."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.linspace(0, known[-1], length), known, values[known])


def _as_samples(
    series: Sequence[Sequence[np.ndarray]],
    labels: Sequence[str],
    lines: np.ndarray,
    path: Path,
    request: Request,
) -> Samples:
    """Join the series, each of which is a list of channels."""
    if not series:
        raise DataError(f"{path} has no series. They follow the line @data.")
    channels = len(series[0])
    for line, each in zip(lines, series, strict=True):
        if len(each) != channels or not each or not all(np.isfinite(x).any() for x in each):
            raise DataError(
                f"{path}, line {line}: the series needs values in {channels or 1} channels. "
                "Complete or remove it; if it is the last, the file may be truncated."
            )
    length = max(len(values) for each in series for values in each)
    if grid := request.source.grid:
        length = grid[0] if len(grid) == 1 else grid[-2]
    check_unpacked(path, 8 * len(series) * length * channels, copies=3)
    if uneven := sum(any(len(x) != length or not np.isfinite(x).all() for x in s) for s in series):
        log.warning(
            "Warning: %d series of %s have gaps or another length. Gaps are bridged by straight "
            "lines, and each series is stretched to %d points.",
            *(uneven, path, length),
        )
    X = np.array([np.column_stack([_stretched(x, length) for x in each]) for each in series])
    y = np.array(labels) if labels and (request.labelled or request.scored) else None
    if y is not None and request.regression:
        with decoding(path, "a file of series with numbers for targets"):
            y = y.astype(float)
    source = Source("the file's own labels", grid=signal_grid(length, channels))
    return Samples(X.reshape(len(X), -1), y, source=source, lines=lines)


def read_ts(path: Path, request: Request, part: str) -> Samples:
    settings: dict[str, list[str]] = {}
    series, labels, lines = [], [], []
    for number, line in enumerate(read_utf8(path, request.encoding).decode().split("\n"), 1):
        if (line := line.strip())[:1] in "%#":
            continue
        if line.startswith("@"):
            key, *values = line.lower().split()
            settings[key] = values[:1]
            continue
        if settings.get("@timestamps") == ["true"]:
            raise DataError(f"{path} holds series with time stamps. Resample them to even steps.")
        channels = line.split(":")
        if ["true"] in (settings.get("@classlabel"), settings.get("@targetlabel")):
            labels.append(channels.pop().strip())
        try:
            series.append([np.array(x.replace("?", "nan").split(","), float) for x in channels])
        except ValueError as error:
            raise DataError(f"{path}, line {number} is no time series ({error}).") from error
        lines.append(number)
    return _as_samples(series, labels, np.array(lines), path, request)


def read_relational(text: str, lines: Sequence[int], path: Path, request: Request) -> Samples:
    """Read ARFF whose first attribute has a row for each channel, and whose second is the label."""
    with decoding(path, "an ARFF file of series"):
        rows, _ = arff.loadarff(io.StringIO(text))
        series = [[np.array(channel.tolist(), float) for channel in row[0]] for row in rows]
    if len(names := rows.dtype.names) > 2:
        raise DataError(f"{path} must have one relational attribute and a label; it has {names}.")
    cells = rows[names[1]].tolist() if len(names) == 2 else []
    labels = [cell.decode() if isinstance(cell, bytes) else str(cell) for cell in cells]
    if request.labelled and {"?", "nan"} & set(labels):
        raise DataError(f"{path} has series with no label. Fill those in, or remove them.")
    return _as_samples(series, labels, np.array(lines[len(lines) - len(rows) :]), path, request)
