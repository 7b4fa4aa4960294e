"""Refuse a job that is far beyond real use, or cannot fit in memory, before anything is allocated."""

import sys
from functools import cache
from pathlib import Path

import psutil

from kalmanac_backends import KalmanacError

if sys.platform != "win32":
    import resource

MAX_COUNTS = {
    "restarts": 100_000,
    "replicates": 100_000,
    "draws": 10_000_000,
    "forecast": 1_000_000,
    "holdout": 1_000_000,
    "steps": 50_000_000,
    "sites": 10_000_000,
    "columns": 200_000,
}
"""The most of each thing that may be asked for. `check_count` looks a count up here by its name."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Bytes that this process could use: the machine's memory, its container's share, or what `ulimit` leaves."""
    return min([_installed_memory(), *_left_under_caps()])


@cache
def _installed_memory() -> int:
    limit = int(psutil.virtual_memory().total)
    for name in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def _left_under_caps() -> list[int]:
    """The caps of `ulimit -v` and `-d` count what is mapped already, and the libraries alone map a gigabyte."""
    if sys.platform == "win32":
        return []
    left = []
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            left.append(max(0, cap - getattr(psutil.Process().memory_info(), usage, 0)))
    return left


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Raise if `what` needs more than the memory there is; `size` is in bytes."""
    if size > (limit := memory_limit()):
        raise KalmanacError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {advice}".strip()
        )
