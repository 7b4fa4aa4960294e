"""Errors that a user can mend, and the warning for results that need care."""

from kalmanac.base import DataError, KalmanacError, KalmanacWarning, ModelError, StorageError
from kalmanac_backends.errors import BackendError

__all__ = ["BackendError", "DataError", "KalmanacError", "KalmanacWarning", "ModelError", "StorageError"]
