"""Errors that a user can mend, and the warning for results that need care."""

import inspect
import warnings

from kalmanac_backends import KalmanacError


class DataError(KalmanacError, ValueError):
    """The data cannot be used as given."""


class ModelError(KalmanacError, ValueError):
    """The model, its parameters or an option cannot be used as given."""


class StorageError(KalmanacError):
    """A result cannot be written or read back."""


class KalmanacWarning(UserWarning):
    """A result was computed, but should be read with care."""


def warn(message: str) -> None:
    """Issue a `KalmanacWarning` that points at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("kalmanac", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KalmanacWarning, level)
