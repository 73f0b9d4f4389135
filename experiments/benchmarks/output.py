"""What the benchmark's pages share: tables, and where their figures come from."""

import os
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_info

from benchmarks.dynamics_page import dynamics_page
from markdown_tables import markdown_table
from ttlearn.lab.records.provenance import provenance
from ttlearn.lab.text import write_csv
from ttlearn.runtime.files import write_text

COLUMNS = {
    "work": ("Work", "{}"),
    "by": ("By", "{}"),
    "samples": ("Samples", "{:,}"),
    "seeds": ("Seeds", "{:.0f}"),
    "right": ("Right terms", "{:.0f}"),
    "median_error": ("Error", "{:.1e}"),
    "warned": ("Warned", "{:.0f}"),
    "seconds": ("Seconds", "{:,.3f}"),
    "milliseconds": ("Milliseconds", "{:,.2f}"),
    "bits": ("Bits a pixel", "{:.3f}"),
    "nats": ("Nats", "{:.1f}"),
    "squared_error": ("Squared error", "{:.4f}"),
    "auc": ("AUC", "{:.3f}"),
    "predict_seconds": ("Predict (s)", "{:.2f}"),
    "gflops": ("GFLOP/s", "{:.0f}"),
    "peak_memory_mb": ("Peak MB", "{:,.0f}"),
    "features_mb": ("Features MB", "{:,.1f}"),
    "marked": ("Marked", "{:.2%}"),
    "model_mb": ("Model MB", "{:,.2f}"),
    "test_accuracy": ("Test accuracy", "{:.2%}"),
    "log_loss": ("Log loss", "{:.3f}"),
    "test_r2": ("Test R^2", "{:.3f}"),
    "test_relative_error": ("Error on held-out states", "{:.1e}"),
    "coefficient_error": ("Error of the coefficients", "{:.1e}"),
    "agreement": ("Same predictions", "{:.2%}"),
    "error": ("Largest error, of the largest value", "{:.1e}"),
    "note": ("Note", "{}"),
}


def readable(table: pd.DataFrame) -> str:
    return markdown_table(
        pd.DataFrame(
            {
                title: table[key].map(form.format, na_action="ignore").fillna("")
                for key, (title, form) in COLUMNS.items()
                if key in table and table[key].notna().any()
            }
        )
    )


def _blas() -> str:
    """Name each BLAS that is loaded, and the kernel that it has chosen for this CPU."""
    found = (each for each in threadpool_info() if each["user_api"] == "blas")
    return ", ".join(sorted({f"{x['internal_api']} for {x.get('architecture')}" for x in found}))


def refuse_capped_blas() -> None:
    """A cap slows the peers, which spend more of their time in BLAS, and so flatters us."""
    if caps := [name for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if os.environ.get(name)]:
        raise ValueError(
            f"{' and '.join(caps)} may hold OpenBLAS under its rate, so no figure would be fair. "
            "Unset that, and run the benchmark again."
        )


def origin(flags: str) -> str:
    facts = provenance()
    commit = facts["git_commit"][:10]
    versions = ", ".join(f"{n} {facts[f'version.{n}']}" for n in ("numba", "numpy", "scikit-learn"))
    return (
        f"`python experiments/benchmark.py{flags}` at commit {commit}, "
        f"on {facts['cores']} cores of {facts['cpu']}, with {versions} and {_blas()}"
    )


def merged(table: pd.DataFrame, file: Path, flags: str, key: str = "part") -> pd.DataFrame:
    """Return the new rows, after those of the file whose ``key`` they do not have."""
    new = table.assign(origin=origin(flags))
    old = pd.read_csv(file) if file.exists() else new[:0]
    kept = old[~old[key].isin(new[key])] if {key, "origin"} <= set(old) else new[:0]
    return pd.concat([part for part in (kept, new) if len(part)], ignore_index=True)


def write_dynamics(table: pd.DataFrame, folder: Path, name: str, flags: str) -> None:
    """Write the table and page of dynamical systems.

    Parts that were not measured keep their rows.
    """
    table = merged(table, folder / f"{name}.csv", flags)
    write_csv(folder / f"{name}.csv", table)
    write_text(folder / f"{name}.md", dynamics_page(table, readable))
