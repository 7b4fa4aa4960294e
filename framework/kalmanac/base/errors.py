"""Errors that a user can mend, and the warning for results that need care."""

from kalmanac_backends.errors import KalmanacError

__all__ = ["DataError", "KalmanacError", "KalmanacWarning", "ModelError", "StorageError"]


class DataError(KalmanacError, ValueError):
    """The data cannot be used as given."""


class ModelError(KalmanacError, ValueError):
    """The model, its parameters or an option cannot be used as given."""


class StorageError(KalmanacError):
    """A result cannot be written or read back."""


class KalmanacWarning(UserWarning):
    """A result was computed, but should be read with care."""
