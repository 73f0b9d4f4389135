"""What a reader of users' files is told beside the path."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ttlearn.datasets.dataset import LATEST_READING, Source


@dataclass(frozen=True)
class Request:
    """The options for reading one file.

    ``width`` is None for training data. It is set when the samples must match the training data.
    """

    labelled: bool = True  # the file itself should hold labels
    regression: bool = False
    label: str | int | list[str | int] | None = None
    ignore: Sequence[str | int] = ()
    encoding: str | None = None
    shape: Sequence[int] | None = None
    width: int | None = None
    columns: list[str] | None = None
    brightest: float = 255.0  # the training data's largest value
    sheet: str | None = None
    mixed: bool = False  # a table may hold text and gaps, and comes as a DataFrame
    source: Source = field(default_factory=Source)  # of the training data
    named: bool = True  # an index column names the samples, and is no feature
    header: int | bool | Sequence[int] | None = None  # its line or lines, counted from 1
    delimiter: str | None = None
    decimal: str | None = None
    local_time: bool = True  # False: times are in UTC, so that their differences are true
    groups: str | int | None = None  # a column that names the rows' groups, and is no feature
    duration_ticks: bool = False  # Parquet's durations are counts of ticks, as old models had them
    is_lazy: bool = False  # picture files are decoded when they are needed, at ``shape``

    @property
    def reads_as_released(self) -> bool:
        """Whether the file is for a model whose training data was read by the first rules."""
        return self.width is not None and self.source.reading < LATEST_READING
