"""The effect of a treatment, as the gap between the data and the path that the untreated data imply."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.errors import DataError, KalmanacWarning, ModelError
from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations
from kalmanac.results.fit import Fit
from kalmanac.results.posterior import Posterior, bands
from kalmanac.statespace.arrays import full_noise
from kalmanac.statespace.conditioned import Conditioned
from kalmanac.statespace.smoothed import Smoothed
from kalmanac_backends import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kalmanac.models.base import Model


class Counterfactual:
    """The untreated path and the effect over the treatment period, shaped as the treated part of y.

    Standard errors include the observation noise, the correlation over time and, to first order, the
    uncertainty of the parameters.

    Attributes
    ----------
    fit : Fit
        The model, fitted to the untreated data.
    untreated, untreated_se
        What y would have been.
    effect, effect_se
        y less that.
    cumulative, cumulative_se
        The sum of the effects so far, over the steps that were observed.
    """

    def __init__(self, fit: Fit, data: Observations, period: slice, means: np.ndarray, variances: np.ndarray) -> None:
        """`data` holds the treated series only; the moments (2, 1, T, n) are of the path and its running sum."""
        self.fit, self._data, self._period = fit, data, period
        y, (path, total), (path_var, total_var) = data.y[:, period], means[:, :, period], variances[:, :, period]
        self._moments = {
            "untreated": (path, path_var),
            "effect": (y - path, np.where(np.isnan(y), np.nan, path_var)),
            "cumulative": (np.nancumsum(y, axis=1) - total, total_var),
        }
        self._labels = replace(data.labels, index=None if data.labels.index is None else data.labels.index[period])
        shaped = (
            (self._labels.like_y(mean), self._labels.like_y(np.sqrt(var))) for mean, var in self._moments.values()
        )
        (self.untreated, self.untreated_se), (self.effect, self.effect_se), (self.cumulative, self.cumulative_se) = (
            shaped
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A tidy table of the three quantities with their intervals."""
        columns = {"y": self._data.y[:, self._period]}
        for name, moments in self._moments.items():
            columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), bands(moments, level), strict=True))
        return self._labels.tidy(columns, self._labels.series, "series", first=self._period.start)

    def plot(self, level: float = 0.95) -> "Figure":
        """The data with the untreated path, the effect, and the cumulative effect."""
        from kalmanac.plots import series

        return series.counterfactual(self, level)

    def __repr__(self) -> str:
        return repr(self.to_frame())


def estimate_effect(
    model: "Model",
    data: Observations,
    start: Any,
    end: Any,
    series: str | Sequence[str] | None,
    kind: str,
    options: dict[str, Any],
) -> Counterfactual:
    """See `Model.counterfactual`."""
    if kind not in ("filtered", "smoothed"):
        raise ModelError(f"Unknown kind {kind!r}: choose 'filtered' or 'smoothed'.")
    if getattr(model, "family", None) is not None or model.kind == "idem" or data.labels.keys is not None:
        raise ModelError("Counterfactuals need one set of series with Gaussian noise: no family, IDEM or replicates.")
    names = data.labels.series if series is None else (series,) if isinstance(series, str) else tuple(series)
    if unknown := [name for name in names if name not in data.labels.series]:
        raise DataError(f"y has no series {unknown[0]!r}; it has {list(data.labels.series)}.")
    columns, period = [data.labels.series.index(name) for name in names], _period(data.labels, data.steps, start, end)
    untreated = data.y.copy()
    untreated[:, period, columns] = np.nan
    if kind == "filtered":
        untreated[:, period.stop :] = np.nan
    fit = model.fit(replace(data, y=untreated), **options)
    if not fit.converged:
        warnings.warn(f"The fit to the untreated data ended so: {fit.status}.", KalmanacWarning, 3)
    y = fit._posterior.problem.mapping.prepare(data.y)
    counted = np.zeros(y.shape[1:], bool)
    counted[period, columns] = ~np.isnan(y[0, period, columns]).T
    means, variances = _with_parameter_uncertainty(fit, counted)
    if not np.isfinite(variances[0][:, period, columns]).any():
        raise ModelError(
            "The untreated data do not determine the path during the treatment. Start it later, or drop any "
            "regressor that is constant before it, such as the treatment's own dummy."
        )
    treated = Observations(y[..., columns], data.covariates, replace(data.labels, series=names))
    return Counterfactual(fit, treated, period, means[..., columns], variances[..., columns])


def _period(labels: Labels, steps: int, start: Any, end: Any) -> slice:
    index = pd.RangeIndex(steps) if labels.index is None else labels.index
    try:
        inside = index.get_loc(start) is not None and (end is None or index.get_loc(end) is not None)
        first, stop = map(int, index.slice_locs(start, end))
    except (KeyError, TypeError, ValueError):
        inside = False
    if not inside or not 0 < first < stop:
        raise DataError(
            f"The treatment, from {start!r} {'on' if end is None else f'to {end!r}'}, must start after the first time "
            f"of y and lie within {index[0]} to {index[-1]}."
        )
    return slice(first, stop)


def _with_parameter_uncertainty(fit: Fit, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add to the variances how the means move with the parameters, by the delta method."""
    posterior, cov = fit._posterior, np.nan_to_num(fit.cov_params().to_numpy())
    means, variances = _untreated(posterior, posterior.params, counted)
    errors = np.sqrt(np.diag(cov))
    slopes = np.zeros((len(errors), *means.shape))
    for i in np.flatnonzero(errors):
        moved = posterior.params + 1e-5 * errors[i] * (np.arange(len(errors)) == i)
        slopes[i] = (_untreated(posterior, moved, counted)[0] - means) / (1e-5 * errors[i])
    return means, variances + np.nan_to_num(np.einsum("i...,ij,j...->...", slopes, cov, slopes))


def _untreated(posterior: Posterior, params: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moments (2, 1, T, n) of y and of its running sum over the `counted` cells.

    The observation noise and the sum so far join the state, so the smoother gives both exactly.
    """
    source: Conditioned = posterior.conditioned(params[None])
    system, (steps, n), m = full_noise(source.system), counted.shape, len(source.states)
    size, state, noise, total = m + 2 * n, slice(m), slice(m, m + n), slice(m + n, None)
    design = np.zeros((1, steps, n, size))
    design[..., state], design[..., noise] = system.design, np.eye(n)
    running, offset = counted[..., None] * design, counted * system.obs_intercept
    running[..., total] = np.eye(n)
    transition, state_cov, initial_cov = (
        np.zeros((1, steps, size, size)),
        np.zeros((1, steps, size, size)),
        np.zeros((1, size, size)),
    )
    transition[..., state, state], transition[..., total, :] = system.transition, running
    state_cov[..., state, state], state_cov[..., noise, noise] = system.state_cov, np.roll(system.obs_cov, -1, axis=1)
    initial_cov[:, state, state], initial_cov[:, noise, noise] = system.initial_cov, system.obs_cov[:, 0]
    intercept = np.zeros((1, steps, size))
    intercept[..., state], intercept[..., total] = system.state_intercept, offset
    wider = System(
        transition,
        state_cov,
        design,
        np.zeros((1, 1, n)),
        intercept,
        system.obs_intercept,
        np.pad(system.initial_mean, ((0, 0), (0, 2 * n))),
        initial_cov,
        np.pad(system.diffuse, ((0, 0), (0, 2 * n), (0, 0))),
    )
    names = (*source.states, *(f"{part} of {name}" for part in ("noise", "sum") for name in source.labels.series))
    moments = Smoothed(replace(source, system=wider, states=names))._moments
    path, summed = moments.marginals(design, system.obs_intercept), moments.marginals(running, offset)
    return np.stack([path[0], summed[0]]), np.stack([path[1], summed[1]])
