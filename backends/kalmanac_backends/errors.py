"""The root of all errors that a user can mend, and those that the kernels raise."""


class KalmanacError(Exception):
    """Something that the user can mend. The message names the cause."""


class BackendError(KalmanacError):
    """The device or filter form that was asked for cannot do the job."""


class KalmanacWarning(UserWarning):
    """A result was computed, but should be read with care."""
