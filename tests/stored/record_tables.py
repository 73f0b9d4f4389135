"""Small tables that the releases read correctly, and the models that they fitted to them.

To store a release's models, run this with that release installed: python record_tables.py COMMIT
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "tables"
METHODS = {
    "german.csv": "auto",
    "zoned.csv": "auto",
    "typed.parquet": "auto",
    "plain.csv": "mandy",
}


def write_tables(folder):
    steps = np.arange(24)
    x = (7 * steps % 24) / 4
    y = x + steps % 3
    times = pd.Timestamp("2024-01-01", tz="Europe/Paris") + pd.to_timedelta(173 * steps, "h")
    german = {"km": [f"{1 + 5 * k % 24}.250" for k in steps], "x": x, "y": y}
    german |= {"code": ["1,5", "02", "x"] * 8, "day": times.strftime("%d.%m.%Y")}
    pd.DataFrame(german).to_csv(folder / "german.csv", index=False, sep=";", decimal=",")
    zoned = {"when": times, "kind": ["True", "MALE.", "male", ".."] * 6, "size": x, "y": y}
    zoned["mass"] = [f"{k},5 kg" for k in steps]
    pd.DataFrame(zoned).to_csv(folder / "zoned.csv", index=False)
    typed = {"took": pd.to_timedelta(x, "min"), "on": steps % 3 == 0, "when": times, "y": y}
    typed["zip"] = pd.Categorical(["02134", "1.10", "7"] * 8)
    pd.DataFrame(typed).to_parquet(folder / "typed.parquet")
    plain = pd.DataFrame({"x": x / 6, "u": steps % 3 / 3, "y": y})
    plain.to_csv(folder / "plain.csv", index=False, sep=";", decimal=",")


def main(commit):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tables(folder)
        for table, method in METHODS.items():
            if method == "auto" and commit == "f8a90f0":  # it had no automatic models
                continue
            stem = FOLDER / f"{commit}_{Path(table).stem}"
            run = f"run dataset=files dataset.train={table} dataset.test={table} dataset.label=y"
            run += f" dataset.task=regression method={method} figures=false hydra.run.dir=out"
            subprocess.run([sys.executable, "-m", "ttlearn", *run.split()], cwd=folder, check=True)
            shutil.copy(folder / "out/model.npz", f"{stem}.npz")
            pd.read_csv(folder / "out/predictions.csv").predicted.to_csv(f"{stem}.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1])
