"""The command's own errors, and how any failure is put into words."""

from kalmanac.errors import KalmanacError
from kalmanac_experiments.secrets import redact


class ConfigError(KalmanacError):
    """A key or value of the configuration cannot be used."""


class ClusterError(KalmanacError):
    """The cluster cannot be started or reached."""


class TrackingError(KalmanacError):
    """The tracking store cannot be used, or does not hold what was asked for."""


def cause_of(error: BaseException) -> str:
    """The failure as a message that is safe to print and to log."""
    named = str(error) if isinstance(error, KalmanacError) else f"{type(error).__name__}: {error}"
    return redact(named)
