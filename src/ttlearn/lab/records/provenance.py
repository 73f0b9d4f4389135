"""The code and the machine that a result came from."""

import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

import joblib
import numba

import ttlearn
from ttlearn.lab.config import PACKAGE

LIBRARIES = ("numba", "numpy", "scipy", "scikit-learn", "pandas", "hydra-core", "mlflow")


def cpu_name() -> str:
    try:
        match = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    except OSError:
        match = None
    return match[1] if match else platform.processor() or platform.machine()


def _git(*arguments: str) -> str:
    command = ["git", *arguments]
    folder = PACKAGE.parents[1]
    return subprocess.check_output(
        command, cwd=folder, text=True, stderr=subprocess.DEVNULL
    ).strip()


def git_commit() -> str:
    """Return ttlearn's own commit, from its checkout or from where pip installed it.

    A checkout with changes gets "-dirty". Changes to results/ do not count, as runs make them.
    """
    try:
        if (PACKAGE.parents[1] / ".git").exists():
            changes = _git("status", "--porcelain", "--untracked-files=no", "--", ":!results")
            return _git("rev-parse", "HEAD") + ("-dirty" if changes else "")
        origin = metadata.distribution("ttlearn").read_text("direct_url.json") or ""
    except (OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return "unknown"
    match = re.search(r'"commit_id":\s*"(\w+)"', origin)
    return match[1] if match else "unknown"


def provenance() -> dict[str, str]:
    return {
        "git_commit": git_commit(),
        "cpu": cpu_name(),
        "cores": str(joblib.cpu_count()),
        "threads": str(numba.get_num_threads()),
        "version.python": platform.python_version(),
        "version.ttlearn": ttlearn.__version__,
        **{f"version.{name}": metadata.version(name) for name in LIBRARIES},
    }
