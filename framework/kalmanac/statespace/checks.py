"""Check a user's system arrays, and give each its batch and time axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from kalmanac.base import ModelError, correlations, in_units, warn
from kalmanac.statespace.arrays import diffuse_columns
from kalmanac_backends import TIMED, System, diagonal, symmetric

AXES = {
    "transition": "mm",
    "state_cov": "mm",
    "design": "nm",
    "obs_cov": "nn",
    "state_intercept": "m",
    "obs_intercept": "n",
    "initial_mean": "m",
    "initial_cov": "mm",
}
COVARIANCES = ("state_cov", "obs_cov", "initial_cov")

_TRUSTED = ContextVar("trusted", default=False)
_EPS = np.finfo(float).eps
_SLACK = 1e-9  # on correlations, for matrices that were printed to ten digits or so


@contextmanager
def trusting() -> Iterator[None]:
    """Accept any covariance inside the block, for systems that are differenced but never filtered."""
    token = _TRUSTED.set(True)
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def check_arrays(given: dict[str, Any], diffuse: Any) -> tuple[System, dict[str, int]]:
    """The system, and how many leading axes each array was given with."""
    arrays, leading = {}, {}
    for name, axes in AXES.items():
        if given[name] is None and name in ("transition", "state_cov", "design"):
            raise ModelError(f"A system needs its {name}.")
        if given[name] is not None:
            arrays[name], leading[name] = _with_axes(name, given[name], len(axes))
    sizes = {"m": arrays["transition"].shape[-1], "n": arrays["design"].shape[-2]}
    for name, axes in AXES.items():
        shape = tuple(sizes[axis] for axis in axes)
        if name not in arrays:
            arrays[name], leading[name] = np.zeros((1,) * leading_axes(name) + shape), 0
        if arrays[name].shape[-len(axes) :] != shape:
            raise ModelError(
                f"{name} has shape {np.shape(given[name])}, but must end in {shape}: the transition has "
                f"{sizes['m']} states and the design {sizes['n']} rows."
            )
        if name in COVARIANCES and not _TRUSTED.get():
            arrays[name] = check_covariance(name, arrays[name])
    _check_agreement("steps", {name: arrays[name].shape[1] for name in TIMED})
    _check_agreement("series", {name: len(array) for name, array in arrays.items()})
    return System(**arrays, diffuse=diffuse_columns(_diffuse_flags(diffuse, sizes["m"]))), leading


def conforming(system: System, batch: int, steps: int, n: int, m: int) -> System:
    """A system that already has its batch and time axes, as floats. Any other shape is refused."""
    system = system.map(lambda array: np.asarray(array, float))
    sizes = {"B": (1, batch), "S": (1, steps), "m": (m,), "n": (n,), "d": range(m + 1)}
    for name, array in system._asdict().items():
        own = "n" if name == "obs_cov" and array.ndim == 3 else AXES.get(name, "md")
        axes = "BS"[: leading_axes(name)] + own
        fits = [size in sizes[axis] for axis, size in zip(axes, array.shape, strict=False)]
        if array.ndim != len(axes) or not all(fits):
            raise ModelError(
                f"The dynamics give {name} the shape {array.shape}, but it must be ({', '.join(axes)}), for m = {m} "
                f"named states and n = {n} series, with B = 1 or len(params) = {batch} and S = 1 or {steps} steps."
            )
    return system


def leading_axes(name: str) -> int:
    """How many axes an array has before its own: one for the batch and, if it can vary, one for time."""
    return 2 if name in TIMED else 1


def check_covariance(name: str, cov: np.ndarray) -> np.ndarray:
    """Refuse a stack that is not symmetric and positive semi-definite; mend, and report, mere rounding."""
    variances = diagonal(cov)
    if np.count_nonzero(cov) == np.count_nonzero(variances > 0):
        return cov
    residue = 4 * _EPS * np.abs(variances).max(axis=-1, keepdims=True)
    if (negative := variances < -residue).any():
        *where, i = np.argwhere(negative)[0]
        raise ModelError(f"{name}[{i}, {i}] is a negative variance{_slice(cov, where)}: {variances[*where, i]:.6g}.")
    alive = (variances > 0)[..., None] & (variances > 0)[..., None, :]
    correlation = correlations(np.where(alive, cov, 0.0))
    lopsided = np.abs(correlation - correlation.mT) > _SLACK
    stray = ~alive & (np.abs(cov) > residue[..., None])
    for cells, fault in ((lopsided, "differs from its mirror image"), (stray, "is not 0 although a variance is")):
        if cells.any():
            *where, i, j = np.argwhere(cells)[0]
            raise ModelError(f"{name} is not a covariance{_slice(cov, where)}: cell [{i}, {j}] {fault}.")
    smallest_root = np.linalg.eigvalsh(correlation)[..., 0]
    if (smallest_root < -_SLACK).any():
        where = list(np.argwhere(smallest_root < -_SLACK)[0])
        raise ModelError(
            f"{name} is not positive semi-definite{_slice(cov, where)}: as a correlation matrix its smallest "
            f"eigenvalue is {smallest_root[*where]:.3g}. Weaken its covariances or raise its variances."
        )
    if (smallest_root < -256 * _EPS).any() or (variances < 0).any():
        warn(f"{name} was indefinite by rounding; the nearest covariance is used.")
        return nearest_covariance(cov, np.sqrt(np.maximum(variances, 0)))
    return symmetric(cov * alive)


def nearest_covariance(cov: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The nearest in these units: drop the negative eigenvalues (Higham 1988)."""
    values, vectors = np.linalg.eigh(symmetric(in_units(cov, units)))
    root = units[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return root @ root.mT


def _slice(stack: np.ndarray, where: list[int]) -> str:
    """Name the matrix at `where` in a stack whose axes are series and step."""
    axes = zip(("in series", "at step"), where, stack.shape, strict=False)
    return "".join(f" {word} {position}" for word, position, length in axes if length > 1)


def _with_axes(name: str, value: Any, ndim: int) -> tuple[np.ndarray, int]:
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be an array of numbers ({error}).") from None
    if array.ndim == 0:
        array = array.reshape((1,) * ndim)
    leading, most = array.ndim - ndim, leading_axes(name)
    if not 0 <= leading <= most or 0 in array.shape:
        form = "a matrix, such as [[1, 0]] for one row" if ndim == 2 else "a vector"
        varying = f", or (T, {', '.join(AXES[name])}) to vary in time" if name in TIMED else ""
        raise ModelError(f"{name} has shape {array.shape}; it must be {form}{varying}.")
    if not np.isfinite(array).all():
        raise ModelError(f"{name}{np.argwhere(~np.isfinite(array))[0].tolist()} is not a finite number.")
    return array.reshape((1,) * (most - leading) + array.shape), leading


def _diffuse_flags(diffuse: Any, m: int) -> np.ndarray:
    flags = np.asarray(False if diffuse is None else diffuse)
    if flags.ndim > 2 or flags.shape[-1:] not in ((), (m,)) or not np.isin(flags, (0, 1)).all():
        raise ModelError(f"diffuse must be True, False, or one such flag for each of the {m} states.")
    return np.atleast_2d(flags.astype(bool) | np.zeros(m, bool))


def _check_agreement(what: str, lengths: dict[str, int]) -> None:
    varying = {name: length for name, length in lengths.items() if length > 1}
    if len(set(varying.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in varying.items())
        raise ModelError(f"The arrays differ in their number of {what}: {listed}.")
