"""Small operations on arrays that several layers need."""

import hashlib

import numpy as np

from kalmanac_backends import diagonal


def frozen(array: np.ndarray) -> np.ndarray:
    """A view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def digest(array: np.ndarray) -> str:
    """A short hash of an array's shape and values."""
    content = repr(array.shape).encode() + np.where(np.isnan(array), np.nan, array + 0.0).tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def in_units(cov: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A stack of covariances with each variable divided by its unit; 0 where that is 0."""
    units = np.where(units > 0, units, np.inf)
    return cov / units[..., None] / units[..., None, :]


def correlations(cov: np.ndarray) -> np.ndarray:
    """A stack of covariances in units of their standard deviations."""
    return in_units(cov, np.sqrt(np.maximum(diagonal(cov), 0)))


def nan_like(template: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, with NaN wherever `template` has it."""
    return np.where(np.isnan(template), np.nan, values)


def at_step(array: np.ndarray, step: int) -> np.ndarray:
    """A system array (B, T or 1, ...) at one step."""
    return array[:, min(step, array.shape[1] - 1)]
