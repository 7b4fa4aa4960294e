"""Errors that a user can mend, and the warning for results that need care."""

from kalmanac.base.errors import DataError, KalmanacWarning, ModelError, StorageError
from kalmanac_backends.errors import BackendError, KalmanacError

__all__ = ["BackendError", "DataError", "KalmanacError", "KalmanacWarning", "ModelError", "StorageError"]
