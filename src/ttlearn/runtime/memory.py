"""How much memory a fit may use, and how much the process has used."""

import contextlib
import gc
import math
import re
import sys
from collections.abc import Iterator
from numbers import Real
from pathlib import Path

import psutil

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class NotEnoughMemory(MemoryError):
    """Work that was refused, before it started, because it cannot fit."""


def parse_size(size: float | str) -> int:
    """Return the bytes in a number, or in a text such as "4GB" (10^9) or "512MiB" (2^20)."""
    number: float = 0
    if isinstance(size, str):
        match = re.fullmatch(r"(\d*\.?\d+(?:e\d+)?)\s*([kmgt]?)(i?)b?", size.strip().lower())
        if match:
            number = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    elif isinstance(size, Real) and not isinstance(size, bool):
        number = size
    if 1 <= number < 1e30:
        return int(number)
    raise ValueError(f"memory_limit must be a number of bytes or a size like '4GB'; got {size!r}.")


def format_size(size: float) -> str:
    if size >= 10**18:
        return f"10^{math.log10(size):.0f} bytes"
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def _room_in(folder: Path, limit_file: str, usage_file: str) -> float:
    """Return the bytes that one cgroup may still use."""
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
    except (OSError, ValueError):  # no such controller, or "max"
        return math.inf
    try:
        statistics = (folder / "memory.stat").read_text()
    except OSError:
        statistics = ""
    # The kernel gives idle page cache back before it kills anything.
    cache = re.findall(r"^(?:total_)?inactive_file (\d+)", statistics, re.MULTILINE)
    return limit - usage + (int(cache[-1]) if cache else 0)


def cgroup_room(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """Return the bytes left under the tightest cgroup (v1 or v2) limit on this process."""
    try:
        groups = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return math.inf
    room = math.inf
    for _, controllers, name in groups:
        if not controllers:
            base = root
            files = ("memory.max", "memory.current")
        elif "memory" in controllers.split(","):
            base = root / "memory"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes")
        else:
            continue
        group = Path(name.lstrip("/"))
        room = min(room, *(_room_in(base / level, *files) for level in (group, *group.parents)))
    return room


def _ulimit_room() -> float:
    """Return the bytes left under ``ulimit -v`` and ``ulimit -d``, which batch systems set."""
    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    room = math.inf
    for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            room = min(room, limit - getattr(process.memory_info(), used))
    return room


def available_memory() -> int:
    return max(0, int(min(psutil.virtual_memory().available, cgroup_room(), _ulimit_room())))


def memory_budget(limit: float | str | None) -> int:
    """Return the bytes that a fit may plan with. A tenth is held back for what plans omit."""
    available = available_memory()
    return int(0.9 * (available if limit is None else min(parse_size(limit), available)))


def require_memory(needed: float, budget: int, work: str, remedy: str) -> None:
    """Refuse ``work`` that exceeds the budget, with a message that ends in ``remedy``."""
    if needed > budget:
        raise NotEnoughMemory(
            f"{work} needs {format_size(needed + needed // 9)} of memory, but memory_limit and "
            f"this machine leave {format_size(budget / 0.9)}. {remedy}"
        )


def reset_peak_memory() -> None:
    """Start a new peak, where the system allows it (Linux), so a sweep's jobs each get theirs."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return


def peak_memory() -> int:
    """Return the most bytes that this process has held in memory."""
    if sys.platform == "linux":
        match = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        if match:
            return int(match[1]) * 1024
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Spare large imports the collector, which would search their objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # they stay for good, and one search of them in a fit takes a third of a second
        if was_enabled:
            gc.enable()
