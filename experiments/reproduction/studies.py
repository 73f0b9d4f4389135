"""The planned runs, and running those that the store lacks."""

import re
import subprocess
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ttlearn.lab.config import Config, code_digest, compose, expand_sweep
from ttlearn.lab.records.tracking import Store
from ttlearn.runtime.checks import check_choice


def standard_spelling(command: str) -> str:
    """Return a command with true and false in lower case, so that one run has one command.

    Hydra writes swept flags as True and False.
    """
    return re.sub(r"=(True|False)(?= |$)", lambda value: value[0].lower(), command)


@dataclass(frozen=True)
class Planned:
    study: str
    overrides: list[str]

    @cached_property
    def config(self) -> Config:
        return compose(self.overrides)

    @property
    def command(self) -> str:
        return standard_spelling(" ".join(["python experiments/run.py", *self.overrides]))


def read_plan(file: Path) -> list[Planned]:
    studies: Any = OmegaConf.load(file)
    return [
        Planned(str(study), overrides)
        for study in studies
        for line in studies[study]
        for overrides in expand_sweep(line.split())
    ]


def run_missing(
    plan: Sequence[Planned],
    studies: Sequence[str],
    store: Store,
    recorded: Collection[tuple[str, str]] = (),
) -> list[str]:
    """Carry out the missing runs, each in a process of its own, and return the commands that fail.

    A run is not missing if the store has it from the present code, or if its study and command are
    in ``recorded``. The latter lets a long study go on where the store is not at hand.
    """
    for study in studies:
        check_choice("A study", study, list(dict.fromkeys(planned.study for planned in plan)))
    failed = []
    for planned in (planned for planned in plan if planned.study in studies):
        is_recorded = (planned.study, planned.command) in recorded
        if is_recorded or store.finished_with(planned.config, code_hash=code_digest()):
            print(f"Finished already: {planned.command}", flush=True)
            continue
        print(f"Running: {planned.command}", flush=True)
        if subprocess.run([sys.executable, "-m", "ttlearn", "run", *planned.overrides]).returncode:
            failed.append(planned.command)
    return failed
