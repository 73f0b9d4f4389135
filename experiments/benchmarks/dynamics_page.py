"""results/dynamics.md, from the rows of the benchmark's parts."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from benchmarks import odebench, recordings
from benchmarks.equations import METHOD, OURS, THEIRS
from markdown_tables import markdown_table

WARNING_KINDS = {
    "do not explain": "does not explain",
    "approximation": "approximation",
    "sensitive": "sensitive",
    "other laws fit too": "other laws fit too",
}

ODEBENCH = f"""Each of the 63 systems is sampled at 150 times in [0, 10] from its first start,
and multiplied by 1 + sigma N(0, 1). A law *reconstructs* if its simulation from the true first
start has an R^2 above 0.9 (weighted by variance), and *generalises* if it has from the second.
*Exact* means exactly the true terms, which 35 systems can have: the polynomials up to degree 3.
Any warning counts. **The method was designed on these systems**, with other noise than this
run's (seed {odebench.SEED}), so the counts are not those of unseen systems. dynamics.csv has
each law.

Ours has `basis="auto"` and no other setting. PySINDy tries STLSQ at four thresholds, on raw and
on scaled columns, with finite differences and three smoothed kinds, and with five libraries
(degrees 1 to 3, and 1 to 2 with sines and cosines). It gets the law whose simulation fits the
noisy record best, where a term must explain 0.01% of the variance (0.1% on the recordings). It
gives no warnings. Two systems run at a time, one on each core."""

RECORDINGS = """Each is read and set up by `ttlearn run dataset=files dataset.task=dynamics`
with the options below. **The rule that chooses among inexact laws was designed with all of
these in view, their test parts included**, so the scores are not those of unseen data. A
simulation starts from the first row (and a smoothed velocity) and runs to the end: over the
test part if there is one, and else over the first fitted trajectory, where the last column
starts from `starts_`. R^2 is the mean over the variables. PySINDy has the settings above, the
first trajectory, and the smoothed velocities as further states. Silverbox is fitted on rows
40,650 to 105,712, and tested on those up to 127,400."""

EQUATION_SECTIONS = {
    "paths": ("Long records of small systems", METHOD),
    "equations": (
        "Large systems, and given derivatives",
        "The method is that of the last section.",
    ),
}


def _odebench_table(rows: pd.DataFrame) -> str:
    table = odebench.counts(rows).reset_index().rename(columns={"setting": "Data", "by": "By"})
    table = table.astype(str)
    table.loc[table.By != OURS, ["Exact but warned", "Wrong with no warning"]] = ""
    return markdown_table(table)


def _recording_tables(rows: pd.DataFrame) -> Iterator[str]:
    def shown(column: str, form: str) -> pd.Series:
        return rows[column].map(form.format, na_action="ignore").fillna("")

    scores = {
        "Recording": rows.recording,
        "By": rows.by,
        "Rows": shown("rows", "{:,.0f}"),
        "Seconds": shown("seconds", "{:.1f}"),
        "R^2": shown("r2", "{:.4f}").replace("-inf", "blows up"),
        "RMS error": shown("rms_error", "{:.3g}"),
        "R^2 from the fitted start": shown("fitted_start_r2", "{:.4f}"),
    }
    yield markdown_table(pd.DataFrame(scores))
    if THEIRS in (r2 := rows.pivot_table("r2", "recording", "by", sort=False).round(3)):
        lost = r2.index[r2[THEIRS] > r2[OURS]]
        count = f"{len(lost)} of {len(r2)}"
        yield f"To three digits, PySINDy has the higher R^2 on {count}: {', '.join(lost)}."
    for row in rows[rows.by == OURS].itertuples():
        options = " ".join(recordings.CASES[row.recording][0].overrides(Path())[2:])
        kinds = [kind for text, kind in WARNING_KINDS.items() if text in str(row.warnings)]
        yield f"**{row.recording}**: `{options}`. Warnings: {', '.join(kinds) or 'none'}."
        yield "```text\n" + row.equations.replace("; ", "\n") + "\n```"


def dynamics_page(table: pd.DataFrame, readable: Callable[[pd.DataFrame], str]) -> str:
    parts = {str(name): rows for name, rows in table.groupby("part")}
    sections = []

    def add(part: str, title: str, *texts: str) -> None:
        sections.extend([f"## {title}", f"By {parts[part].origin.iloc[0]}.", *texts])

    if "odebench" in parts:
        add("odebench", "ODEBench", ODEBENCH, _odebench_table(parts["odebench"]))
    if "recordings" in parts:
        add("recordings", "Recordings", RECORDINGS, *_recording_tables(parts["recordings"]))
    for part, (title, method) in EQUATION_SECTIONS.items():
        if part in parts:
            rows = parts[part].astype({"samples": int})
            add(part, title, method, readable(rows))
    if "mandy" in parts:
        note = "With exact derivatives and no choice of terms. Errors are relative."
        add(
            "mandy",
            "MANDy beside scikit_tt",
            note,
            readable(parts["mandy"].astype({"samples": int})),
        )
    return "\n\n".join(["# Dynamical systems", *sections]) + "\n"
