"""``ttlearn run``: Hydra's single runs and sweeps."""

import contextlib
import logging
import os
import re
import shlex
import sys
import traceback
from pathlib import Path

import hydra
import joblib
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ttlearn.lab.config import CONF, expand_sweep, implied_overrides, resolve, swept_keys
from ttlearn.lab.errors import stop_on_sigterm, warnings_as_lines
from ttlearn.lab.quoting import quote_text
from ttlearn.lab.sweep_table import SweepStart, sweep_table
from ttlearn.runtime.memory import available_memory

log = logging.getLogger(__name__)


def _job(config: DictConfig, memory_at_launch: int, typed: list[str], program: list[str]) -> None:
    """Carry out one run, alone or as a job of a sweep."""
    stop_on_sigterm()
    runtime = HydraConfig.get()
    sweep = None
    share = None
    if runtime.mode == RunMode.MULTIRUN:
        sweep = "/".join(Path(runtime.runtime.output_dir).parts[-3:-1])
        # joblib gives each worker its share of the cores, but not of the memory.
        if "joblib" in runtime.launcher._target_:
            workers = joblib.effective_n_jobs(runtime.launcher.n_jobs)
            jobs = len(expand_sweep(typed))
            share = memory_at_launch // (min(workers, jobs) if jobs > 1 else workers)
    folder = Path(runtime.runtime.output_dir)
    try:
        settings = resolve(config)
        # Imported here, so that --help and a mistyped option answer at once.
        from ttlearn.lab.run import Job, run

        words = list(runtime.overrides.task)
        unforced = [word for word in words if not word.startswith("force=")]
        command = shlex.join([*program, *unforced, "force=true"])
        swept = swept_keys(typed) if sweep else []
        with warnings_as_lines():
            run(settings, Job(folder, " ".join(words), sweep, share, words, command, swept))
    except Exception as error:
        if sweep:
            log.error("Job %s failed: %s", runtime.job.num, error)
        with contextlib.suppress(OSError), (folder / "run.log").open("a", encoding="utf-8") as file:
            traceback.print_exc(file=file)
        raise


def _program() -> list[str]:
    """Return the words that started this process, with those that chose another config."""
    is_script = Path(sys.argv[0]).name == "run.py"
    program = ["python", sys.argv[0]] if is_script else ["ttlearn", "run"]
    for k, word in enumerate(sys.argv):
        if re.match(r"--config-(path|name|dir)|-c[pnd]$", word):
            program += sys.argv[k : k + (1 if "=" in word else 2)]
    return program


def main() -> None:
    # Hydra then hands errors on, to be put in one line, instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    memory = available_memory()
    program = _program()
    sys.argv[1:] = quote_text(sys.argv[1:])
    typed = [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
    if implied := implied_overrides(sys.argv[1:]):
        place = sys.argv.index(typed[0])  # argparse wants the overrides in one run
        sys.argv[place:place] = implied

    @hydra.main(str(CONF), "config", version_base="1.3")
    def task(config: DictConfig) -> None:
        _job(config, memory, typed, program)

    SweepStart.folder = None
    try:
        task()
    finally:
        if SweepStart.folder and (table := sweep_table(SweepStart.folder, SweepStart.time)):
            print(f"\nThe sweep in {SweepStart.folder}:\n{table}", flush=True)
