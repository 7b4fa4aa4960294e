"""The distribution of y when its signal is uncertain, from the family's distribution function."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from kalmanac.base import generator
from kalmanac.families.base import Family, cdf_of, has_cdf
from kalmanac.families.density import Density

_EPS = np.finfo(float).eps
_FEWEST_NODES, _MOST_NODES, _NODES_IN_ALL, _REACH = 49, 601, 2**19, 6.0
_MOST_STEPS, _CLOSE = 100, 1e-7


def affordable_nodes(cells: int) -> int:
    """How many values of its signal each of so many cells gets."""
    return int(np.clip(_NODES_IN_ALL // max(cells, 1), _FEWEST_NODES, _MOST_NODES))


def normal_grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced standard normal values, and their weights."""
    nodes = np.linspace(-_REACH, _REACH, count)
    shares = np.exp(-0.5 * nodes**2)
    return nodes, shares / shares.sum()


def normal_scores(density: Density, signals: np.ndarray, weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(N, T, n) the standard normal value at the quantile of each y, given weighted signals (N, T, n, nodes).

    A count covers a range of quantiles, and its `uniforms` picks one of them (Dunn and Smyth 1996).
    """
    scores = np.full(signals.shape[:3], np.nan)
    for family, columns in density.groups:
        if has_cdf(family):
            cdf, y, x = cdf_of(family), density.y[:, :, columns, None], signals[:, :, columns]
            at_most = cdf(y, x) @ weights
            less = cdf(y - 1, x) @ weights if family.discrete else at_most
            scores[..., columns] = _normal_value(less + uniforms[..., columns] * (at_most - less))
    return scores


def quantile(family: Family, signals: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """(N, T, n) a quantile of a continuous family, given weighted signals (N, T, n, nodes)."""
    cdf, is_positive = cdf_of(family), bool(family.outside(np.array(-1.0)).all())
    to_y, from_y = (np.exp, np.log) if is_positive else (np.asarray, np.asarray)

    def excess(value: np.ndarray) -> np.ndarray:
        return _normal_value((cdf(to_y(value)[..., None], signals) * weights).sum(axis=-1)) - ndtri(share)

    centre = (signals * weights).sum(axis=-1, keepdims=True)
    sd = np.sqrt(((signals - centre) ** 2 * weights).sum(axis=-1, keepdims=True))
    typical = from_y(family.sample(generator(0), np.nan_to_num(centre + sd * np.linspace(-2, 2, 9))))
    typical = np.clip(typical, np.log(np.finfo(float).tiny), None) if is_positive else typical
    found = _root(excess, typical.min(axis=-1), typical.max(axis=-1))
    is_zero = np.abs(excess(np.zeros_like(found))) <= _CLOSE  # as the median of a return is, to every digit
    return np.asarray(to_y(np.where(is_zero, 0.0, found)))


def _normal_value(chance: np.ndarray) -> np.ndarray:
    return np.asarray(ndtri(np.clip(chance, _EPS, 1 - _EPS)))


def _root(rising: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where each entry of a rising function is zero, by false position (the Illinois form) from a widened bracket."""
    at_low, at_high, least = rising(low), rising(high), _CLOSE * (high - low)
    for _ in range(_MOST_STEPS):
        if not ((at_low > 0) | (at_high < 0)).any():
            break
        low, high = np.where(at_low > 0, 3 * low - 2 * high, low), np.where(at_high < 0, 3 * high - 2 * low, high)
        at_low, at_high = rising(low), rising(high)
    newest, at_newest, other, at_other = high, at_high, low, at_low
    for _ in range(_MOST_STEPS):
        if not (is_open := (np.abs(at_newest) > _CLOSE) & (np.abs(newest - other) > least)).any():
            break
        trial = np.where(is_open, newest - at_newest * (newest - other) / (at_newest - at_other), newest)
        at_trial = rising(trial)
        has_crossed = at_trial * at_newest < 0
        other, at_other = np.where(has_crossed, newest, other), np.where(has_crossed, at_newest, at_other / 2)
        newest, at_newest = trial, at_trial
    return np.where(np.isnan(at_newest), np.nan, newest)
