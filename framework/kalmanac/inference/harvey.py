"""Harvey's form of the information (1989, 3.4.69): sum_t tr(F^-1 dF_i F^-1 dF_j) / 2 + dv_i' F^-1 dv_j.

Innovations v and their covariances F are differentiated by central differences.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kalmanac.base import at_step
from kalmanac.engines.bound import BoundModel
from kalmanac.inference.residuals import observed_innovations, whitening_factors
from kalmanac.statespace import Filter, SystemAndData
from kalmanac_backends import symmetric

_STEP = 1e-5
_LEAST_NOISE = 1e-6  # of a value's variance; the form for many series divides by the noise

Pairs = Iterable[tuple[SystemAndData, SystemAndData]]
"""For each parameter, the model a step above and a step below."""


def harvey_information(model: BoundModel, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(p, p) in the unconstrained coordinates x (1, p)."""
    ups, downs = (model.space.constrain(x + sign * _STEP * np.eye(x.shape[1]), scale) for sign in (1, -1))
    here = model.at(model.space.constrain(x, scale))
    pairs = ((model.at(up[None]), model.at(down[None])) for up, down in zip(ups, downs, strict=True))
    total = (_of_many_series if _has_many_noisy_series(here) else _of_few_series)(here, pairs)
    # Values that a reduction leaves out of the rows have no innovations; they add their observed information.
    fall = model.observed.remainder(downs)[1] - model.observed.remainder(ups)[1] + np.zeros_like(ups)
    return (total + symmetric((ups - downs) @ fall.T)) / (2 * _STEP) ** 2


def _has_many_noisy_series(source: SystemAndData) -> bool:
    n, m = source.system.design.shape[2:]
    if not source.system.diagonal_noise or n <= 2 * m + 4:
        return False
    signal = np.nan_to_num(Filter(source).predicted_signal.var, posinf=0.0)
    return bool((source.system.obs_cov > _LEAST_NOISE * signal).all())


def _of_few_series(here: SystemAndData, pairs: Pairs) -> np.ndarray:
    whitener, slopes = whitening_factors(observed_innovations(here, Filter(here))[1])[2], []
    for pair in pairs:
        (v_up, cov_up, _), (v_down, cov_down, _) = (observed_innovations(each, Filter(each)) for each in pair)
        parts = whitener @ (v_up - v_down)[..., None], whitener @ (cov_up - cov_down) @ whitener.mT / np.sqrt(2)
        slopes.append(np.concatenate([part.ravel() for part in parts]))
    return np.array(slopes) @ np.array(slopes).T


class _Prediction(NamedTuple):
    """y is predicted as intercept + design @ mean, with the covariance design @ cov @ design' + diag(noise)."""

    mean: np.ndarray
    cov: np.ndarray
    design: np.ndarray
    intercept: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, source: SystemAndData) -> "_Prediction":
        states, system = Filter(source).predicted, source.system
        return cls(states.centre, states.spread, system.design, system.obs_intercept, system.obs_cov)

    def at(self, member: int, t: int) -> "_Prediction":
        return _Prediction(*(at_step(array, t)[min(member, len(array) - 1)] for array in self))


def _of_many_series(here: SystemAndData, pairs: Pairs) -> np.ndarray:
    """In time and memory that are linear in the number of series."""
    changes = []
    for up, down in pairs:
        arrays = map(np.subtract, _Prediction.of(up), _Prediction.of(down))
        changes.append(_Prediction(*(each if each.any() else np.zeros_like(each[:1, :1]) for each in arrays)))
    moves_equation = np.array([change.design.any() or change.noise.any() for change in changes])
    prediction, defined = _Prediction.of(here), ~np.isnan(here.y - Filter(here).predicted_signal.mean)
    total = np.zeros((len(changes), len(changes)))
    for member, t in np.argwhere(defined.any(axis=2)):
        slopes = _Prediction(*map(np.array, zip(*(change.at(member, t) for change in changes), strict=True)))
        _add_step(total, prediction.at(member, t), slopes, defined[member, t], moves_equation)
    return total


def _add_step(total: np.ndarray, now: _Prediction, slopes: _Prediction, seen: np.ndarray, some: np.ndarray) -> None:
    """In units of the noise F is the identity, except on the span of the design, which has the basis U.

    So each slope is split along that span and across it. Only `some` parameters change F across it.
    """
    units = now.noise[seen] ** -0.5
    basis, loadings = np.linalg.qr(units[:, None] * now.design[seen])
    whitener = np.linalg.inv(np.linalg.cholesky(np.eye(len(loadings)) + loadings @ now.cov @ loadings.T))
    by_design, by_noise = units[:, None] * slopes.design[some][:, seen], units**2 * slopes.noise[some][:, seen]
    by_mean = units * (slopes.intercept + slopes.mean @ now.design.T + slopes.design @ now.mean)[:, seen]

    by_signal, noisy_basis = by_design @ now.cov @ loadings.T, by_noise[..., None] * basis
    along, noise_along = loadings @ slopes.cov @ loadings.T, basis.T @ noisy_basis
    along[some] += noise_along + 2 * symmetric(basis.T @ by_signal)
    mixed = (noisy_basis + by_signal) @ whitener.T
    total += _products(by_mean @ basis @ whitener.T) + _products(by_mean - by_mean @ basis @ basis.T)
    total += 0.5 * _products(whitener @ along @ whitener.T)
    across = (by_noise * (1 - 2 * np.vecdot(basis, basis))) @ by_noise.T + _products(noise_along)
    total[np.ix_(some, some)] += _products(mixed - basis @ (basis.T @ mixed)) + 0.5 * across


def _products(arrays: np.ndarray) -> np.ndarray:
    flat = arrays.reshape(len(arrays), np.prod(arrays.shape[1:]))
    return flat @ flat.T
