"""Friedman-1 on a million rows: the score and the peak memory of one checkout, in a new process.

This file is also the script of that process, so it imports nothing that a release may lack.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from sklearn.datasets import make_friedman1

from ttlearn import AutoRegressor
from ttlearn.runtime.memory import peak_memory

ROWS = 1_000_000
TEST_ROWS = 20_000


def measure_friedman(checkout: Path | None) -> dict[str, float]:
    """Measure a checkout, or with None the installed package."""
    source = {"PYTHONPATH": str(checkout.resolve() / "src")} if checkout else {}
    output = subprocess.check_output([sys.executable, "-P", __file__], env=os.environ | source)
    return json.loads(output)


if __name__ == "__main__":
    X, y = make_friedman1(ROWS + TEST_ROWS, noise=1, random_state=0)
    model = AutoRegressor().fit(X[:ROWS], y[:ROWS])
    found = {"peak_memory_mb": peak_memory() / 1e6}
    print(json.dumps(found | {"score": model.score(X[ROWS:], y[ROWS:])}))
