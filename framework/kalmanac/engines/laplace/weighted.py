"""The states given non-Gaussian data, from weighted draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, check_count, generator, nan_like, require_memory, warn
from kalmanac.data import Labelled, Labels, PerSeries, as_batch
from kalmanac.data.observations import place
from kalmanac.engines.laplace.importance import Sample
from kalmanac.engines.laplace.mode import Laplace
from kalmanac.families.density import Density
from kalmanac.statespace import Marginals, Moments, StateEstimates, SystemAndData, blank, open_at_end, wrap
from kalmanac.statespace.random import paths_of
from kalmanac_backends import diagonal, symmetric

CANDIDATES = 10
"""Weighted draws for each one that is resampled."""


class MonteCarlo(float):
    """A float that was estimated from draws.

    Attributes
    ----------
    se, ess : float
        Its Monte Carlo error and the effective sample size; 0 and NaN if there were no draws.
    """

    se: float
    ess: float

    def __new__(cls, value: float, se: Any = 0.0, ess: Any = np.nan) -> "MonteCarlo":
        number = super().__new__(cls, value)
        number.se, number.ess = float(se), float(ess)
        return number


class ImportanceSmoothing:
    """The mode, the draws around it, and the moments that they give, as plain arrays."""

    def __init__(self, source: SystemAndData, density: Density, draws: int, seed: int) -> None:
        self.laplace = Laplace(source.backend, source.system, density, max(source.system.batch, len(source.y)))
        self.sample, self.draws, self.seed, result = None, draws, seed, self.laplace.result
        source.check(result)
        if (certain := self.laplace.certain).any():
            warn(
                f"A diffuse state, such as a season or a dummy, sees only counts at their limit: {certain.sum()} of "
                f"them, the first at {place(source.labels, *np.argwhere(certain)[0])}. Their mean is taken as that "
                "limit. The signal there, and the states that it involves, stand for infinite values."
            )
        assert result.mean is not None and result.cov is not None
        mean, cov = result.mean, result.cov
        if draws:
            self.sample = sample = Sample(self.laplace, draws, generator(seed))
            sample.warn_if_unreliable()
            mean, cov = mean + sample.shift(sample.errors), symmetric(cov + sample.cov_change())
            if (negative := (diagonal(cov) < 0).any(axis=-1)).any():  # the control variate overshot: do without it
                cov[negative] += (sample.errors @ sample.errors.mT / sample.pairs - result.cov)[negative]
        moments = Moments(mean, cov, open_at_end(self.laplace.system, result, source.y.shape[1]))
        self.marginals = Marginals(source, result, moments.failing(result.failure != 0))

    @property
    def drawn(self) -> Sample:
        """`sample`, for what cannot do without it."""
        if self.sample is None:
            raise ModelError("This needs importance draws, and there are none: use draws=1000, say.")
        return self.sample

    def resampled(self, draws: int, of: str = "states") -> np.ndarray:
        """(N, draws, T, m or n) equally weighted paths."""
        if of == "obs_disturbances":
            raise ModelError("Under a family y is not its signal plus a disturbance: draw the signal.")
        rng = generator(self.seed, 1)
        ranks = rng.random(draws)
        picks = (np.searchsorted(each.cumsum()[:-1], ranks) for each in self.drawn.weights)
        states = np.stack([paths[..., picked] for paths, picked in zip(self.drawn.states(), picks, strict=True)])
        return paths_of(of, states, self.marginals, rng)


class Weighted(StateEstimates):
    """The posterior of states and signal under non-Gaussian data. Without draws it is the Laplace approximation."""

    def __init__(self, smoothing: ImportanceSmoothing) -> None:
        super().__init__(smoothing.marginals)
        self._smoothing, self._laplace, self._sample = smoothing, smoothing.laplace, smoothing.sample

    @property
    def loglik(self) -> MonteCarlo | PerSeries:
        """The log-likelihood; for one series a float that also has `se` and `ess`."""
        values = (self._sample or self._laplace).loglik
        return self._labels.each(values) if self._labels.keys else MonteCarlo(values[0], self.loglik_se, self.ess)

    @property
    def loglik_se(self) -> PerSeries:
        """Its Monte Carlo error."""
        without_draws = np.where(self._laplace.failure, np.nan, 0.0)
        return self._labels.each(self._sample.loglik_se if self._sample else without_draws)

    @property
    def ess(self) -> PerSeries:
        """The effective sample size."""
        return self._labels.each(self._sample.ess if self._sample else np.full_like(self._laplace.loglik, np.nan))

    @property
    def signal_mode(self) -> Labelled:
        """The signal at the joint posterior mode, shaped as y."""
        return self._labels.like_y(nan_like(self._marginals.signal.mean, self._laplace.mode))

    @property
    def signal_mean_se(self) -> Labelled:
        """The Monte Carlo error of `signal_mean`."""
        sample = self._smoothing.drawn
        return self._labels.like_y(sample.shift_se(self._source.system.design @ sample.errors))

    @property
    def mean_se(self) -> Labelled:
        """(T, m) the Monte Carlo error of `mean`."""
        return self._by_state(self._smoothing.drawn.shift_se(self._smoothing.drawn.errors))

    @property
    def draws(self) -> np.ndarray:
        """(draws, T, m) paths of the states from the importance density; they count by `weights`."""
        paths = np.moveaxis(nan_like(self._moments.mean[..., None], self._smoothing.drawn.states()), -1, 1)
        return self._labels.unbatched(paths)

    @property
    def signal_draws(self) -> np.ndarray:
        """(draws, T, n) the signals of those paths."""
        signals = nan_like(self._marginals.signal.mean[..., None], self._smoothing.drawn.signals())
        return self._labels.unbatched(np.moveaxis(signals, -1, 1))

    def proposal_log_density(self, signal: Any) -> float | np.ndarray:
        """The log-density of a path of the signal under the normal distribution from which the draws come.

        It is measured as `StateSpace.signal_log_density` is. A draw's weight is proportional to the density of y
        given it, times that density, over this one.

        Parameters
        ----------
        signal : array_like
            Shaped as y. Several paths, such as `signal_draws`, are (draws, T, n).

        Returns
        -------
        float or numpy.ndarray
        """
        laplace, paths = self._laplace, as_batch(signal)[0]
        if len(laplace.mode) > 1 or paths.shape[1:] != laplace.mode.shape[1:] or np.isnan(paths).any():
            raise DataError(f"This is for one data set, and a path of shape {laplace.mode.shape[1:]} without gaps.")
        prior, moves = wrap(laplace.system, None).signal_log_density(paths), paths - laplace.mode
        is_coupled = laplace.curvature.ndim == 4
        curved = (laplace.curvature @ moves[..., None])[..., 0] if is_coupled else laplace.curvature * moves
        of_y = laplace.log_density + (moves * (laplace.gradient - curved / 2)).sum(axis=(1, 2))  # to second order
        found = np.asarray(prior + of_y - laplace.loglik)
        return found if np.ndim(signal) == 3 else float(found[0])

    @property
    def weights(self) -> np.ndarray:
        """(draws,) weights that sum to one."""
        return self._labels.unbatched(self._smoothing.drawn.weights)

    def probabilities(self, most: int = 10) -> pd.DataFrame:
        """For counts: the chance of each value at each step, for a count like the observed one or in a gap.

        Parameters
        ----------
        most : int
            The largest count that gets a column of its own.

        Returns
        -------
        pandas.DataFrame
            A row per time and series, and the columns 0 to `most`, then "more".
        """
        sample = self._smoothing.drawn
        return probability_table(self._laplace.density, sample.signals(), sample.weights, most, self._labels, 0)


def probability_table(
    density: Density, signals: np.ndarray, weights: np.ndarray, most: int, labels: Labels, first: int
) -> pd.DataFrame:
    """Average each count's probability over the draws. Series that are not counts have no rows."""
    counts = [i for family, columns in density.groups if family.discrete for i in range(columns.start, columns.stop)]
    if not counts:
        raise ModelError("Only counts have a table of probabilities; see `interval` for other families.")
    columns: dict[Any, np.ndarray] = {}
    most = check_count("most", most, 0, limit="columns")
    require_memory(24.0 * most * signals[..., 0].size, f"The probabilities of counts up to {most:,}", "Lower `most`.")
    with np.errstate(all="ignore"):
        for value in range(most + 1):
            cells = replace(density, y=np.full(signals.shape[:3], float(value))).cells(signals)[:, :, counts]
            columns[value] = blank((np.exp(cells) * weights[:, None, None]).sum(axis=-1), np.isnan(weights[:, 0]))
    columns["more"] = np.maximum(1 - sum(columns.values()), 0.0)
    table = labels.tidy(columns, [labels.series[i] for i in counts], "series", first)
    return table.set_index(list(table.columns[: -len(columns)]))
