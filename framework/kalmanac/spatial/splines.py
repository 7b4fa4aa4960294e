"""Read a field between its cells, by a spline through their values."""

from typing import NamedTuple

import numpy as np

DEGREE = 3
_TAPS = np.arange(DEGREE + 1) - DEGREE // 2  # the cells that a position draws on, from the one at or before it


def _b_splines(fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(positions, taps) weights by de Boor's recursion, and their slopes."""
    weights = padded = np.ones((len(fraction), 1))
    for degree in range(1, DEGREE + 1):
        padded, rising = np.pad(weights, ((0, 0), (1, 1))), fraction[:, None] + np.arange(degree, -1, -1)
        weights = (rising * padded[:, :-1] + (degree + 1 - rising) * padded[:, 1:]) / degree
    return weights, padded[:, :-1] - padded[:, 1:]


def spline_response(frequencies: np.ndarray) -> np.ndarray:
    """What dividing each cosine wave by gives the spline's coefficients from the values of the cells."""
    return np.asarray(np.cos(np.outer(frequencies, _TAPS)) @ _b_splines(np.zeros(1))[0][0])


class Stencil(NamedTuple):
    """(positions, taps): the spline at some positions along one axis, from its coefficients."""

    cells: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray

    @classmethod
    def at(cls, positions: np.ndarray, count: int) -> "Stencil":
        """Positions are in cells. Beyond an edge the spline stays level, and it arrives there without a kink."""
        inside = np.clip(positions, -0.5, count - 0.5)
        before = np.floor(inside)
        cells = (before.astype(np.int32)[:, None] + _TAPS.astype(np.int32)) % (2 * count)
        return cls(np.minimum(cells, 2 * count - 1 - cells), *_b_splines(inside - before))


def power_kept(offsets: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of each wave's power that reading it `offsets` away keeps, on average over them.

    It is a cosine series whose coefficients are the weights' products with their neighbours. Also returned are that
    series (waves, lags), and the slope of its coefficients in each offset (offsets, lags).
    """
    weights, slopes = _b_splines(offsets % 1)
    lags = np.arange(len(_TAPS))

    def lagged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.column_stack([np.vecdot(first[:, lag:], second[:, : len(lags) - lag]) for lag in lags])

    series = np.cos(np.outer(frequencies, lags)) * np.where(lags, 2, 1) / spline_response(frequencies)[:, None] ** 2
    by_offset = (lagged(weights, slopes) + lagged(slopes, weights)) / len(offsets)
    return series @ lagged(weights, weights).mean(axis=0), series, by_offset
