"""New readings of a family, each from a normal signal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp, ndtri

from kalmanac.base import generator, nan_like
from kalmanac.engines.laplace.prediction import MOST_VALUES, SampledPrediction, are_whole
from kalmanac.families.base import has_cdf
from kalmanac.families.density import Density
from kalmanac.families.uncertain import affordable_nodes, normal_grid, normal_scores, quantile
from kalmanac.statespace import MeanVar, Prediction
from kalmanac.statespace.prediction import crps_of_draws

_NODES = 30
_FINE_NODES = np.linspace(-7, 7, 561)  # a large count's density is far narrower than its signal's
_MOST_DRAWS, _FEWEST_DRAWS, _VALUES_IN_ALL, _VALUES_AT_ONCE = 4000, 400, 2**25, 2**20


class FamilyPrediction(Prediction):
    """A `Prediction` by quadrature over each signal. The quantiles of counts are those of a stratified sample."""

    has_family = True
    why_absurd: ClassVar[str] = SampledPrediction.why_absurd

    def __init__(self, signal: MeanVar, density: Density, seed: int) -> None:
        """`density` is of one data set (1, rows, n), which holds the signals in their order."""
        self.signal, self._density, self._seed = signal, density, seed
        nodes, shares = hermegauss(_NODES)
        means, variances = [], []
        for _, density, signals in self._at(nodes):
            mean, var = (part[0] for part in density.moments(signals))
            means.append(np.average(mean, -1, shares))
            variances.append(np.average(var + (mean - means[-1][..., None]) ** 2, -1, shares))
        self.y = MeanVar(self._shaped(means), self._shaped(variances))

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        groups = self._density.groups
        is_solved = [has_cdf(family) and not family.discrete for family, _ in groups]
        found = np.empty((len(shares), *self._density.y.shape[1:]))
        for rows, values in () if all(is_solved) else self._drawn():
            found[:, rows] = np.quantile(values, shares, axis=-1, method="inverted_cdf")
        nodes, weights = normal_grid(affordable_nodes(self.signal.mean.size))
        for rows, density, signals in self._at(nodes) if any(is_solved) else ():
            for family, columns in compress(density.groups, is_solved):
                own = signals[:, :, columns]
                found[:, rows, columns] = [quantile(family, own, weights, share)[0] for share in shares]
        return nan_like(self.y.mean, found.reshape(-1, *self.signal.mean.shape))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        shares, parts = np.exp(-0.5 * _FINE_NODES**2), []
        for rows, density, signals in self._at(_FINE_NODES):
            cells = replace(density, y=y.reshape(self._density.y.shape)[:, rows]).cells(signals)[0]
            parts.append(logsumexp(cells, axis=-1, b=shares / shares.sum()))
        return self._shaped(parts)

    def crps(self, y: np.ndarray) -> np.ndarray:
        cells = y.reshape(self._density.y.shape)[0]
        parts = [crps_of_draws(values, np.array(1 / values.shape[-1]), cells[rows]) for rows, values in self._drawn()]
        return nan_like(self.y.mean, self._shaped(parts))

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """The quantile residual of each value; NaN under a family without a distribution function."""
        (nodes, weights), cells = normal_grid(affordable_nodes(y.size)), y.reshape(self._density.y.shape)
        uniforms = generator(self._seed, 4).random(cells.shape)
        parts = [
            normal_scores(replace(density, y=cells[:, rows]), signals, weights, uniforms[:, rows])[0]
            for rows, density, signals in self._at(nodes)
        ]
        return self._shaped(parts)

    def sample(self, count: int, stream: int) -> np.ndarray:
        """(count, ...) values of y, each shaped as the signal. Another `stream` gives others."""
        rng = generator(self._seed, 2, stream)
        values = np.concatenate([part for _, part in self._at_strata(rng.random(count), rng)])
        return nan_like(self.y.mean, np.moveaxis(values, -1, 0).reshape(count, *self.signal.mean.shape))

    def _drawn(self) -> Iterator[tuple[slice, np.ndarray]]:
        count = int(np.clip(_VALUES_IN_ALL // self.signal.mean.size, _FEWEST_DRAWS, _MOST_DRAWS))
        if any(not (family.discrete or has_cdf(family)) for family, _ in self._density.groups):
            _, some_values = next(self._at_strata(np.full(8, 0.5), generator(self._seed, 1)))
            if not are_whole(some_values):  # the tails of a continuous family that can only be sampled
                count = int(np.clip(4 * _VALUES_AT_ONCE // self.signal.mean.size, count, MOST_VALUES))
        return self._at_strata(np.full(count, 0.5), generator(self._seed, 1))

    def _at_strata(self, offsets: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows at a time, with a value for each equally likely range of their signal."""
        for rows, density, signals in self._at(ndtri((np.arange(len(offsets)) + offsets) / len(offsets))):
            yield rows, density.sample(rng, np.nan_to_num(signals, nan=0.0, posinf=0.0, neginf=0.0))[0]

    def _at(self, nodes: np.ndarray) -> Iterator[tuple[slice, Density, np.ndarray]]:
        """Some rows at a time, with their signals (1, rows, n, nodes) at these standard normal values."""
        _, count, n = self._density.y.shape
        mean, var = (part.reshape(1, count, n, 1) for part in self.signal)
        size = max(1, _VALUES_AT_ONCE // (n * len(nodes)))
        for rows in (slice(first, first + size) for first in range(0, count, size)):
            with np.errstate(all="ignore"):
                yield rows, self._density.take(slice(None), rows), mean[:, rows] + np.sqrt(var[:, rows]) * nodes

    def _shaped(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts).reshape(self.signal.mean.shape)
