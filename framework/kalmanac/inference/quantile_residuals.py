"""Residuals under a family, which are standard normal if the model is true."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from kalmanac.base import generator, nan_like
from kalmanac.families.base import has_cdf
from kalmanac.families.density import Density
from kalmanac.families.uncertain import affordable_nodes, normal_grid, normal_scores
from kalmanac.statespace import Filter, MeanVar, SystemAndData, noise_variances, smooth

_VALUES_AT_ONCE = 2**20
_ALL_OF_IT = 1 - 1e-8  # of a signal's precision
_SWEEPS, _NODES, _WIDE = 4, 41, 8.0
_SHARPEST, _FARTHEST, _LEAST_GAIN = 10.0, 3.5, 1e-4  # what the nodes resolve, in the signal's variance and its sd


def has_quantiles(density: Density) -> np.ndarray:
    """(n,) which series have a family whose distribution function is known."""
    return np.concatenate([[has_cdf(family)] * (columns.stop - columns.start) for family, columns in density.groups])


@np.errstate(all="ignore")
def quantile_residuals(approximation: SystemAndData, density: Density, kind: str, seed: int) -> np.ndarray:
    """(N, T, n): the standard normal value at the quantile that each y has in its prediction.

    For "innovations" that prediction is from the earlier values, and for "smoothed" from all the others. Its signal
    is normal, and comes from the Gaussian `approximation` of the model. Series without `has_quantiles` get NaN.
    """
    if kind == "innovations":
        signal = Filter(_without_hindsight(approximation, density)).predicted_signal
    else:
        signal = _without_own_value(smooth(approximation).signal, approximation)
    sharpness = np.nan_to_num(signal.var * _precisions(approximation), posinf=0.0)
    needed = max(_NODES, int(12 * np.quantile(sharpness, 0.99) ** 0.5))  # so that a family's width spans a node
    nodes, weights = normal_grid(min(needed, affordable_nodes(signal.mean.size)))
    uniforms = generator(seed, 4).random(signal.mean.shape)
    parts = [
        normal_scores(density.take(slice(None), steps), signals, weights, uniforms[:, steps])
        for steps, signals in _at_nodes(signal, nodes)
    ]
    return nan_like(density.y, np.concatenate(parts, axis=1))


def _without_hindsight(source: SystemAndData, density: Density) -> SystemAndData:
    """The approximation in which each value stands for what it said of its signal at the time.

    Laplace's has each at the mode given all the data, so later values leak into the predictions, and correlate the
    residuals. Here each is refitted, so that the filtered signal has the right mean and variance (Minka 2001). A
    value that says far more than the signal's prediction is kept, since its mode owes little to the others.
    """
    if density.needs_whole_series or source.system.obs_cov.shape != source.y.shape:
        return source
    (nodes, weights), fitted = normal_grid(_NODES), source
    typical_noise = (~np.isnan(source.y)).sum(axis=1, keepdims=True) / _precisions(source).sum(axis=1, keepdims=True)
    wide = MeanVar(density.guess(), _WIDE * typical_noise)  # in the place of a prediction that is still diffuse
    for _ in range(_SWEEPS):
        before, moments = _without_own_value(Filter(fitted).marginals.signal, fitted), []
        before = MeanVar(*(np.where(np.isnan(before.mean), *pair) for pair in zip(wide, before, strict=True)))
        for steps, signals in _at_nodes(before, nodes):
            shares = softmax(density.take(slice(None), steps).cells(signals) + np.log(weights), axis=-1)
            moments.append([shares @ nodes, shares @ nodes**2])
        shift, square = np.concatenate(moments, axis=2)
        gain = np.maximum(1 / (square - shift**2) - 1, _LEAST_GAIN)  # of precision, relative to that before
        y, noise = before.mean + np.sqrt(before.var) * shift * (1 + gain) / gain, before.var / gain
        is_resolved = (gain < _SHARPEST) & (np.abs(shift) < _FARTHEST) & (noise > 0) & ~np.isnan(density.y)
        system = source.system._replace(obs_cov=np.where(is_resolved, noise, source.system.obs_cov))
        fitted = replace(source, system=system, y=np.where(is_resolved, y, source.y))
    return fitted


def _without_own_value(signal: MeanVar, source: SystemAndData) -> MeanVar:
    """The signal of each value, less what that value itself has added to it."""
    (mean, var), precision = signal, _precisions(source)
    var = np.where(var * precision < _ALL_OF_IT, var / (1 - var * precision), np.nan)
    return MeanVar(mean - var * precision * np.nan_to_num(source.y - mean), var)


def _precisions(source: SystemAndData) -> np.ndarray:
    return np.where(np.isnan(source.y), 0.0, 1 / noise_variances(source.system))


def _at_nodes(signal: MeanVar, nodes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some steps at a time, with their signals (N, steps, n, nodes) at these standard normal values."""
    batch, count, n = signal.mean.shape
    size = max(1, _VALUES_AT_ONCE // (batch * n * len(nodes)))
    for steps in (slice(first, first + size) for first in range(0, count, size)):
        yield steps, signal.mean[:, steps, :, None] + np.sqrt(signal.var[:, steps, :, None]) * nodes
