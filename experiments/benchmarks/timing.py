"""Measurements, and the ways of taking them."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import pandas as pd
from threadpoolctl import threadpool_limits

from ttlearn.lab.evaluation import Metrics

OURS = "ttlearn"


@dataclass
class Measurements:
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(self, work: str, by: str, samples: int, seconds: float | None, **more: object) -> None:
        self.rows.append({"work": work, "by": by, "samples": samples, "seconds": seconds, **more})
        shown = "not timed" if seconds is None else f"{seconds:.3f} s"
        print(f"{work}, {by}, {samples:,}: {shown}", flush=True)

    def compare(
        self, work: str, samples: int, calls: Mapping[str, Callable[[], object]], repeats: int
    ) -> None:
        for by, seconds in best_times(calls, repeats).items():
            self.add(work, by, samples, seconds)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)


def best_times(calls: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return each call's best time. They take turns, so that a slow spell hits them all alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(0.2)  # the threads of the call before spin for a while
            started = time.perf_counter()
            result = call()
            best[name] = min(best[name], time.perf_counter() - started)
            del result
    return best


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        numba.set_num_threads(before)


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def lab_run(overrides: str, folder: Path, **environment: str) -> Metrics:
    """Run ``ttlearn run`` in a new process, and return its metrics."""
    command = [sys.executable, "-m", "ttlearn", "run", *overrides.split(), "force=true"]
    command.append(f"hydra.run.dir='{folder}'")
    if subprocess.run(command, env=os.environ | environment, stdout=subprocess.DEVNULL).returncode:
        raise ValueError(f"The benchmark's run '{overrides}' failed; its message is above.")
    return json.loads((folder / "metrics.json").read_text())
