"""Forecasts of non-Gaussian data. Every one is a `SampledPrediction`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp

from kalmanac.base import generator, nan_like, tail_shares
from kalmanac.engines.laplace.particles import Particles, is_uneven
from kalmanac.engines.laplace.weighted import ImportanceSmoothing, probability_table
from kalmanac.families.base import has_cdf
from kalmanac.families.uncertain import affordable_nodes, quantile
from kalmanac.statespace import Forecast, MeanVar, Prediction, during
from kalmanac.statespace.prediction import crps_of_draws, effective_draws
from kalmanac.statespace.random import continue_paths

_NODES, _REACH = 40, 6.0
MOST_VALUES, _VALUES_IN_ALL = 2**17, 2**24  # of y, in each cell and in all, for a family that can only be sampled


class SampledPrediction(Prediction):
    """A `Prediction` from weighted draws over the data and the empty `steps` after them."""

    has_family = True
    why_absurd: ClassVar[str] = (
        "the data are overdispersed, so that the states' variance is large and inflates the mean of exp(signal): try "
        "family='negative_binomial' or irregular=True. Otherwise look for an explosive transition or a steep trend. "
        "The median is less affected"
    )

    def __init__(self, smoothing: ImportanceSmoothing, steps: int) -> None:
        ahead, self._sample, self._seed = slice(-steps, None), smoothing.drawn, smoothing.seed
        self._last = Particles.of(self._sample, smoothing.laplace.mode.shape[1] - steps - 1, generator(self._seed, 2))
        self.density, self.weights = smoothing.laplace.density.take(slice(None), ahead), self._last.weights
        self.signal = MeanVar(*(part[:, ahead] for part in smoothing.marginals.signal))
        self.signals = np.nan_to_num(self._sample.signals(ahead))
        centres, spread = self.signals, np.zeros(1)
        if not self.density.needs_whole_series:
            centres, spread = (np.stack(part, axis=1) for part in zip(*self._last.signals_ahead(), strict=True))
        if (uneven := is_uneven(self._sample)).any():
            self._take_signal_from(centres, spread, uneven)
        mean, var, self.effective = self._moments(centres, spread)
        self.y = MeanVar(nan_like(self.signal.mean, mean), np.where(np.isfinite(self.signal.var), var, self.signal.var))
        self._values = self.density.sample(generator(self._seed, 1), self.signals)

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        found = weighted_quantiles(self._values, self.weights, shares)
        for family, columns in self.density.groups:
            if family.discrete or (not has_cdf(family) and are_whole(self._values[:, :, columns])):
                continue
            if has_cdf(family) and not self.density.needs_whole_series:
                signals, weights = (part[:, :, columns] for part in self._signal_grid)
                with np.errstate(all="ignore"):
                    found[..., columns] = [quantile(family, signals, weights, share) for share in shares]
            else:
                found[..., columns] = np.quantile(self._many_values[:, :, columns], shares, axis=-1)
        return nan_like(self.y.mean, found)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        cells = replace(self.density, y=y).cells(self.signals)
        return np.asarray(logsumexp(cells, axis=-1, b=self.weights[:, None, None]))

    def crps(self, y: np.ndarray) -> np.ndarray:
        return nan_like(self.y.mean, crps_of_draws(self._values, self.weights[:, None, None], y))

    def _take_signal_from(self, centres: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> None:
        """In some rows, put the resampled draws in the place of the whole paths, whose weights are too uneven."""
        weights, rows = self.weights[:, None, None], rows[:, None, None]
        mean = (weights * centres).sum(axis=-1)
        var = (weights * (centres - mean[..., None]) ** 2).sum(axis=-1) + spread[..., 0] ** 2
        is_replaced = rows & np.isfinite(self.signal.var)
        self.signal = MeanVar(
            np.where(is_replaced, mean, self.signal.mean), np.where(is_replaced, var, self.signal.var)
        )
        drawn = centres + spread * generator(self._seed, 3).standard_normal(centres.shape[1:])
        self.signals = np.where(rows[..., None], np.nan_to_num(drawn), self.signals)

    def _moments(self, centres: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and variance of y, and how many draws that mean rests on. Only the last state is drawn; the noise
        after it is integrated by quadrature, since far ahead a few draws would otherwise dominate."""
        nodes, shares = hermegauss(_NODES if spread.any() else 1)
        weights, centre = self.weights[:, None, None] / shares.sum(), self.density.moments(centres[..., :1])[0]
        first = second = by_draw = np.zeros(1)
        for node, share in zip(nodes, shares, strict=True):
            means, variances = self.density.moments(centres + node * spread)
            first = first + share * (weights * (means - centre)).sum(axis=-1)
            second = second + share * (weights * (variances + (means - centre) ** 2)).sum(axis=-1)
            by_draw = by_draw + share * means
        return centre[..., 0] + first, second - first**2, effective_draws(by_draw)

    @cached_property
    def _fine(self) -> Particles:
        """The tails of a continuous y need more draws of the last state than its mean does."""
        return Particles.of(self._sample, self._last.step, generator(self._seed, 2), fine=True)

    @cached_property
    def _signal_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of each signal, as evenly spaced values (N, steps, n, nodes) and their weights."""
        batch, steps, n = self.signal.mean.shape
        count, fine = affordable_nodes(steps * n), self._fine
        signals, weights = np.zeros((2, batch, steps, n, count))
        for t, (centres, spread) in enumerate(fine.signals_ahead()):
            for row, i in np.argwhere(np.isfinite(self.signal.var[:, t])):
                sd = spread[min(row, len(spread) - 1), i, 0]
                signals[row, t, i], weights[row, t, i] = _blurred(centres[row, i], fine.weights[row], sd, count)
        return signals, weights

    @cached_property
    def _many_values(self) -> np.ndarray:
        """(N, steps, n, draws) equally weighted values of y."""
        fine, rng = self._fine, generator(self._seed, 3)
        count = int(np.clip(_VALUES_IN_ALL // self.signal.mean[0].size, self.weights.shape[1], MOST_VALUES))
        system, steps = during(fine.laplace.system, fine.step), self.signal.mean.shape[1]
        signals = continue_paths(fine.laplace.backend, system, fine.pick(rng, count), steps, rng)[0]
        return self.density.sample(rng, np.nan_to_num(np.moveaxis(signals, 1, -1)))


def are_whole(values: np.ndarray) -> bool:
    """Whether draws are counts, which a `Custom` family does not say of itself."""
    return not (values % 1 > 0).any()


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """(shares, N, T, n) of draws (N, T, n, draws) with weights (N, draws)."""
    weights = np.broadcast_to(np.nan_to_num(weights, nan=1.0)[:, None, None], values.shape)
    return np.asarray(np.quantile(values, shares, -1, method="inverted_cdf", weights=weights), float)


def _blurred(draws: np.ndarray, weights: np.ndarray, sd: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distribution of weighted draws plus normal noise, as `count` evenly spaced values and their weights."""
    values, spacing = np.linspace(draws.min() - _REACH * sd, draws.max() + _REACH * sd, count, retstep=True)
    if not spacing > 0:
        return values, np.full(count, 1 / count)
    above, below = np.modf(np.minimum((draws - values[0]) / spacing, count - 1))
    nodes = np.concatenate([below, below + 1]).astype(int)
    shares = np.bincount(nodes, np.concatenate([weights * (1 - above), weights * above]), count + 1)[:count]
    shares = gaussian_filter1d(shares, sd / spacing, mode="constant", truncate=_REACH) if sd > spacing / 10 else shares
    return values, shares / shares.sum()


class Predictive(Forecast):
    """A forecast of non-Gaussian data. Its intervals are quantiles, and counts have `probabilities`."""

    _prediction: SampledPrediction

    def rates(self, level: float = 0.95) -> pd.DataFrame:
        """For counts: the rate for one unit of exposure, or the chance of success in one trial.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            A row per time and series, with the median `rate`, `lower` and `upper`.
        """
        drawn = self._prediction
        ends = weighted_quantiles(drawn.density.rates(drawn.signals), drawn.weights, [0.5, *tail_shares(level)])
        columns = dict(zip(("rate", "lower", "upper"), nan_like(drawn.signal.mean, ends), strict=True))
        return self._labels.tidy(columns, self._labels.series, "series", first=self._past_y.shape[1])

    def probabilities(self, most: int = 10) -> pd.DataFrame:
        """For counts: the chance of each value.

        Parameters
        ----------
        most : int
            The largest count that gets a column of its own.

        Returns
        -------
        pandas.DataFrame
            A row per time and series, and the columns 0 to `most`, then "more".
        """
        drawn, first = self._prediction, self._past_y.shape[1]
        return probability_table(drawn.density, drawn.signals, drawn.weights, most, self._labels, first)
