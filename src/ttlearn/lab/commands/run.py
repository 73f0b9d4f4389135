"""``ttlearn run``: Hydra's single runs and sweeps."""

import contextlib
import logging
import os
import sys
import traceback
from pathlib import Path

import hydra
import joblib
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ttlearn.lab.config import CONF, expand_sweep, implied_overrides, resolve
from ttlearn.lab.errors import stop_on_sigterm, warnings_as_lines
from ttlearn.lab.quoting import quote_text
from ttlearn.runtime.memory import available_memory

log = logging.getLogger(__name__)


def _job(config: DictConfig, memory_at_launch: int, typed: list[str]) -> None:
    stop_on_sigterm()
    runtime, sweep, share = HydraConfig.get(), None, None
    if runtime.mode == RunMode.MULTIRUN:
        sweep = "/".join(Path(runtime.runtime.output_dir).parts[-3:-1])
        # joblib gives each worker its share of the cores, but not of the memory.
        if "joblib" in runtime.launcher._target_:
            workers, jobs = (
                joblib.effective_n_jobs(runtime.launcher.n_jobs),
                len(expand_sweep(typed)),
            )
            share = memory_at_launch // (min(workers, jobs) if jobs > 1 else workers)
    folder = Path(runtime.runtime.output_dir)
    try:
        settings = resolve(config)
        # Imported here, so that --help and a mistyped option answer at once.
        from ttlearn.lab.run import Job, run

        with warnings_as_lines():
            run(settings, Job(folder, " ".join(runtime.overrides.task), sweep, share))
    except Exception as error:
        if sweep:
            log.error("Job %s failed: %s", runtime.job.num, error)
        with contextlib.suppress(OSError), (folder / "run.log").open("a", encoding="utf-8") as file:
            traceback.print_exc(file=file)
        raise


def main() -> None:
    # Hydra then hands errors on, to be put in one line, instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    memory = available_memory()
    sys.argv[1:] = quote_text(sys.argv[1:])
    typed = [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
    if implied := implied_overrides(sys.argv[1:]):
        place = sys.argv.index(typed[0])  # argparse wants the overrides in one run
        sys.argv[place:place] = implied

    @hydra.main(str(CONF), "config", version_base="1.3")
    def task(config: DictConfig) -> None:
        _job(config, memory, typed)

    task()
