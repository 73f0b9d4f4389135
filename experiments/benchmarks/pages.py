"""A model's own page of results, whose parts are measured one at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks import output
from ttlearn.lab.text import write_csv
from ttlearn.runtime.files import write_text

Row = dict[str, Any]


class Folders(NamedTuple):
    """Where the data is that no run downloads."""

    cifar: Path | None
    pictures: Path | None


class Page(NamedTuple):
    """``parts`` has each part's title, and the function that measures it."""

    name: str
    title: str
    parts: dict[str, tuple[str, Callable[[Folders], Iterator[Row]]]]
    manual: str | None = None  # where its method is given, if not on the manual's page of this name


def write_part(page: Page, part: str, folders: Folders, folder: Path, flags: str) -> None:
    """Measure one part, and write the page. Parts that were not measured keep their rows."""
    rows = []
    for row in page.parts[part][1](folders):
        print(row, flush=True)
        rows.append(row)
    file = folder / f"{page.name}.csv"
    table = output.merged(pd.DataFrame(rows).assign(part=part), file, f"{flags} --parts {part}")
    write_csv(file, table.round(5))
    write_page(page, table, folder)


def write_page(page: Page, table: pd.DataFrame, folder: Path) -> None:
    manual = page.manual or f"{page.name}.md#the-benchmark"
    lines = [
        f"# {page.title}",
        f"[The manual](../docs/{manual}) gives the method. Each section is "
        "one run. Figures are means over the seeds, and accuracies are those of the test images.",
    ]
    for name, (title, _) in page.parts.items():
        if not len(rows_of_part := table[table.part == name].dropna(axis=1, how="all")):
            continue
        groups = rows_of_part.groupby(
            [key for key in ("work", "by", "samples") if key in rows_of_part], sort=False
        )
        means = groups.mean(numeric_only=True).assign(seeds=groups.size())
        if (means.seeds == 1).all():
            del means["seeds"]
        if "accuracy" in means:
            means = means.rename(columns={"accuracy": "test_accuracy"})
        if "note" in rows_of_part:
            means["note"] = groups["note"].first()
        lines += [f"## {title}", f"By {rows_of_part.origin.iloc[0]}."]
        lines.append(output.readable(means.reset_index()))
    write_text(folder / f"{page.name}.md", "\n\n".join(lines) + "\n")
