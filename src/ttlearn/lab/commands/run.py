"""``ttlearn run``: Hydra's single runs and sweeps."""

import contextlib
import logging
import os
import re
import shlex
import sys
import traceback
from pathlib import Path
from typing import Any

import hydra
import joblib
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ttlearn.lab.config import CONF, expand_sweep, for_the_record, resolve, swept_keys
from ttlearn.lab.errors import print_any_text, stop_on_sigterm, warnings_as_lines
from ttlearn.lab.objective import is_search, objective_of
from ttlearn.lab.overrides import implied_overrides, rewritten
from ttlearn.lab.sweep_table import FAILURE_MARK, SweepStart
from ttlearn.lab.user_code import add_import_folders
from ttlearn.runtime.memory import available_memory, without_garbage_collection

log = logging.getLogger(__name__)


def _memory_share(runtime: HydraConf, memory: int, typed: list[str]) -> int | None:
    """joblib gives each worker its share of the cores, but not of the memory."""
    if runtime.mode != RunMode.MULTIRUN or "joblib" not in runtime.launcher._target_:
        return None
    workers = joblib.effective_n_jobs(runtime.launcher.n_jobs)
    jobs = 1 if is_search(runtime.sweeper) else len(expand_sweep(typed))
    return memory // (min(workers, jobs) if jobs > 1 else workers)


def _job(
    config: DictConfig, memory_at_launch: int, typed: list[str], program: list[str]
) -> float | None:
    """Carry out one run, alone or as a job of a sweep, and return its objective."""
    stop_on_sigterm()
    print_any_text()
    runtime = HydraConfig.get()
    is_sweep = runtime.mode == RunMode.MULTIRUN
    folder = Path(runtime.runtime.output_dir)
    sources = (source for source in runtime.runtime.config_sources if source.schema == "file")
    own_configs = [source.path for source in sources if Path(source.path) != CONF]
    add_import_folders(runtime.runtime.cwd, *own_configs)
    try:
        settings = resolve(config)
        # Imported here, so that --help and a mistyped option answer at once.
        with without_garbage_collection():
            from ttlearn.lab.run import Job, run

        words: Any = OmegaConf.to_container(runtime.overrides.task)  # with no secret resolved
        unforced = [word for word in words if not word.startswith("force=")]
        job = Job(
            folder,
            " ".join(words),
            sweep="/".join(folder.parts[-3:-1]) if is_sweep else None,
            memory_share=_memory_share(runtime, memory_at_launch, typed),
            words=words,
            command=shlex.join([*program, *unforced, "force=true"]),
            swept=swept_keys(typed) if is_sweep else [],
            is_trial=is_sweep and is_search(runtime.sweeper),
            recorded=for_the_record(config),
        )
        # Paths mean what they meant where they were typed, also under hydra.job.chdir=true.
        with warnings_as_lines(), contextlib.chdir(runtime.runtime.cwd):
            return objective_of(run(settings, job), settings["objective"])
    except Exception as error:
        if is_sweep:
            log.error("Job %s failed: %s", runtime.job.num, error)
        with contextlib.suppress(OSError), (folder / "run.log").open("a", encoding="utf-8") as file:
            traceback.print_exc(file=file)
            (folder / FAILURE_MARK).touch()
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
    implied = implied_overrides(sys.argv[1:])
    sys.argv[1:] = rewritten(sys.argv[1:])
    typed = [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
    if implied:
        place = sys.argv.index(typed[0])  # argparse wants the overrides in one run
        sys.argv[place:place] = implied

    @hydra.main(str(CONF), "config", version_base="1.3")
    def task(config: DictConfig) -> float | None:
        return _job(config, memory, typed, program)

    SweepStart.folder = None
    was_stopped = False
    try:
        task()
    except KeyboardInterrupt:
        was_stopped = True
        raise
    finally:
        if SweepStart.folder:
            from ttlearn.lab.sweep_summary import report_sweep  # a single run needs no summary

            report_sweep(SweepStart.folder, SweepStart.time, was_stopped)
