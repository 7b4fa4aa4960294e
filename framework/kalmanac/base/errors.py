"""Errors that a user can mend, and the warning for results that need care."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kalmanac_backends import KalmanacError, KalmanacWarning


class DataError(KalmanacError, ValueError):
    """The data cannot be used as given."""


class ModelError(KalmanacError, ValueError):
    """The model, its parameters or an option cannot be used as given."""


class StorageError(KalmanacError):
    """A result cannot be written or read back."""


_collectors: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("collectors", default=())


@contextmanager
def collecting_warnings(*, silently: bool = True) -> Iterator[list[str]]:
    """Yield a list that gains each distinct warning of the block, and none from work on other threads."""
    messages: list[str] = []
    token = _collectors.set(((messages, silently), *_collectors.get()))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def warn(message: str) -> None:
    """Issue a `KalmanacWarning` that points at the user's own line, however deep the call."""
    for messages, silently in _collectors.get():
        if message not in messages:
            messages.append(message)
        if silently:
            return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("kalmanac", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KalmanacWarning, level)
