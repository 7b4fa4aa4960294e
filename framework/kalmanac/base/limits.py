"""Refuse a job that cannot fit in memory before anything is allocated."""

from functools import cache
from pathlib import Path

import psutil

from kalmanac_backends import KalmanacError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """Bytes that this process could use: the machine's memory, or its container's share."""
    limit = int(psutil.virtual_memory().total)
    for name in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Raise if `what` needs more than the memory there is; `size` is in bytes."""
    if size > memory_limit():
        raise KalmanacError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {advice}".strip()
        )
