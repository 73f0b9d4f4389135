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


def git_commit() -> str:
    """Of ttlearn itself: its checkout, or the repository that pip installed it from."""
    try:
        if (PACKAGE.parents[1] / ".git").exists():
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.check_output(
                command, cwd=PACKAGE, text=True, stderr=subprocess.DEVNULL
            ).strip()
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
