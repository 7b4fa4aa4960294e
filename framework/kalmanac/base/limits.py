"""Refuse a job that is far beyond real use, or cannot fit in memory, before anything is allocated."""

import inspect
import sys
from collections.abc import Callable
from functools import cache, cached_property, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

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

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ALWAYS_THERE = 2**16  # bytes that are not worth the system calls of a check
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
    if size > _ALWAYS_THERE and size > (limit := memory_limit()):
        gigabytes = min(size, sys.float_info.max) / 1e9
        needed = f"{gigabytes:,.1f}" if gigabytes < 1e12 else f"{gigabytes:.2g}"
        raise KalmanacError(
            f"{what} would need {needed} GB of memory, and this process may use {limit / 1e9:,.1f} GB. {advice}".strip()
        )


def require_room_for_forecast(steps: int, series: int) -> None:
    """Refuse a forecast whose empty rows, and means and variances of y and of the signal, cannot be held."""
    require_memory(48.0 * steps * series, f"A forecast of {steps:,} steps of {series:,} series", "Ask for fewer steps.")


def names_memory_errors(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function raise a `KalmanacError` that names it, if an allocation fails within it.

    This is the last resort, for when the estimates that were given to `require_memory` turn out too low.
    """

    @wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        except MemoryError as error:
            cause = f" ({error})" if str(error) else ""
        # Raised outside the handler, so that the error does not keep the arrays of the failed call alive.
        raise KalmanacError(f"{function.__qualname__} ran out of memory{cause}. Ask for less, or use fewer data.")

    return guarded


def name_memory_errors_in(*classes: type) -> None:
    """Apply `names_memory_errors` to the public methods and properties of some classes and of their bases."""
    for cls in {base for each in classes for base in each.__mro__ if base.__module__.startswith("kalmanac")}:
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, cached_property):
                member.func = names_memory_errors(member.func)
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(names_memory_errors(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, names_memory_errors(member))
