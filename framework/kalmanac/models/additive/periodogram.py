"""The strongest waves in values at uneven times."""

from typing import NamedTuple

import numpy as np
from scipy import fft

_OVERSAMPLING = 5  # frequencies for each that the span of the data resolves
_BINS_PER_WAVE = 8  # at the highest frequency, where moving each time to its bin costs 5% of the power
_WAVES_PER_INTERVAL = 32  # uneven times show waves far shorter than their mean distance
_MOST_BINS, _MOST_VALUES = 2**22, 50_000

PEAKS = 4
"""Half are those of the values, and half those of their changes, in which a wandering level hides less."""


class Peaks(NamedTuple):
    """Waves that might be in the data."""

    periods: np.ndarray  # (PEAKS,)
    variances: np.ndarray  # (PEAKS, series) of each wave in each series
    span: float  # of the times


def strongest_waves(times: np.ndarray, y: np.ndarray, bounds: tuple[float, float], skipped: int) -> Peaks | None:
    """In y (T, series) at sorted times, with periods within `bounds`, once so many stronger ones are `skipped`.

    None if there are too few times.
    """
    has_value = np.flatnonzero(~np.isnan(y).all(axis=1))[:_MOST_VALUES]
    times, y = times[has_value] - times[has_value[:1]].sum(), y[has_value]
    if len(np.unique(times)) < 5:
        return None
    periods: list[float] = []
    variances: list[np.ndarray] = []
    without_line = _fitted(times, y, None)[0]
    for of_changes in (False, True):
        rest = without_line
        for _ in range(skipped):
            rest = _fitted(times, rest, _peaks(times, rest, bounds, of_changes)[0])[0]
        periods += _peaks(times, rest, bounds, of_changes).tolist()
        variances += [_fitted(times, rest, period)[1] for period in periods[len(variances) :]]
    return Peaks(np.array(periods), np.array(variances), float(times[-1]))


def _fitted(times: np.ndarray, y: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """What least squares on a line, and on any wave, leaves of each series; and the variance that they explain."""
    waves = [] if period is None else [np.cos(2 * np.pi * times / period), np.sin(2 * np.pi * times / period)]
    columns, rest = np.column_stack([np.ones(len(times)), times / times[-1], *waves]), y.copy()
    explained = np.zeros(y.shape[1])
    for i in np.flatnonzero(~np.isnan(y).all(axis=0)):
        seen = ~np.isnan(y[:, i])
        fitted = columns[seen] @ np.linalg.lstsq(columns[seen], y[seen, i])[0]
        rest[seen, i], explained[i] = y[seen, i] - fitted, fitted.var()
    return rest, explained


def _peaks(times: np.ndarray, y: np.ndarray, bounds: tuple[float, float], of_changes: bool) -> np.ndarray:
    """The periods at the highest peaks of the periodogram, which a fast transform of the binned values gives."""
    highest = _highest_frequency(times, bounds[0])
    width = 1 / (_BINS_PER_WAVE * highest)
    size = fft.next_fast_len(int(_OVERSAMPLING * times[-1] / width) + 2 * _BINS_PER_WAVE, real=True)
    frequencies = np.arange(size // _BINS_PER_WAVE + 1) / (size * width)

    def transform(at: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(fft.rfft(np.bincount(np.rint(at / width).astype(int), values), size)[: len(frequencies)])

    power = np.zeros(len(frequencies))
    for column in y.T:
        at, values = times[~np.isnan(column)], column[~np.isnan(column)]
        if len(values) < 3 or not values.any():
            continue
        if not of_changes:
            power += np.abs(transform(at, values)) ** 2 / np.square(values).sum()
            continue
        gaps = np.diff(at)
        weights = 1 / (gaps + (gaps.mean() or 1.0))  # as for a random walk with noise
        by_value = -np.diff(weights * np.diff(values), prepend=0, append=0)
        # The weighted square of a wave's own changes, kept off zero, where the binning would decide it.
        of_wave = 2 * (1.001 * weights.sum() - transform(gaps, weights).real)
        power += np.abs(transform(at, by_value)) ** 2 / (of_wave * (weights @ np.diff(values) ** 2))
    is_peak = (power >= np.r_[np.inf, power[:-1]]) & (power >= np.r_[power[1:], 0.0]) & (frequencies > 1 / bounds[1])
    order = np.argsort(-np.where(is_peak, power, -1.0)[1:], kind="stable")[: PEAKS // 2]
    return np.asarray(1 / frequencies[1:][order])


def _highest_frequency(times: np.ndarray, shortest_period: float) -> float:
    gaps = np.diff(np.unique(times))
    steps = gaps / gaps.min()
    is_on_lattice = steps.max() < 1e4 and np.abs(steps - steps.round()).max() < 1e-6  # then higher ones are aliases
    wanted = 0.5 / gaps.min() if is_on_lattice else max(_WAVES_PER_INTERVAL / gaps.mean(), 0.5 / np.median(gaps))
    affordable = _MOST_BINS / (_OVERSAMPLING * _BINS_PER_WAVE * times[-1])
    return float(min(1 / shortest_period if shortest_period else wanted, affordable))
