"""Plots over time, of a fit to one set of series."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from kalmanac.base.errors import ModelError
from kalmanac.data.labels import Labels
from kalmanac.inference.residuals import autocorrelations
from kalmanac.plots import canvas
from kalmanac.plots.canvas import ACCENT, MODEL, band, panels, points, time_axis
from kalmanac.results.posterior import Posterior, bands

if TYPE_CHECKING:
    from kalmanac.inference.counterfactual import Counterfactual
    from kalmanac.statespace.forecast import Forecast

_MOST_ROWS = 6


def available(posterior: Posterior) -> dict[str, Callable[..., Figure]]:
    """The plots that suit a fit, by name."""
    plots: dict[str, Callable[..., Figure]] = {"fit": fitted, "states": states, "residuals": residuals}
    if posterior.problem.mapping.components(posterior.source.system):
        plots["components"] = components
    if "rotated_loadings" in posterior.problem.mapping.tables(posterior):
        plots["loadings"] = loadings
    return plots


def fitted(posterior: Posterior, level: float = 0.95, series: str | Sequence[str] | None = None) -> Figure:
    """The data, and their expected value given the smoothed states."""
    data, curves = posterior.problem.data, posterior.fitted_bands(level)
    chosen = _chosen(data.labels, series)
    figure, axes = panels([data.labels.series[i] for i in chosen], f"Data and smoothed fit, with {level:.0%} band")
    for i, panel in zip(chosen, axes, strict=False):
        x = time_axis(panel, data.labels.times(data.steps))
        points(panel, x, data.y[0, :, i])
        band(panel, x, (curve[0, :, i] for curve in curves))
    return figure


def states(posterior: Posterior, level: float = 0.95) -> Figure:
    """The smoothed states, each with the data of the series that observe it directly."""
    source, curves = posterior.source, posterior.state_bands(level)
    design, intercept = source.system.design[0], source.system.obs_intercept[0]
    order = np.argsort(~design.any(axis=(0, 1)), kind="stable")  # if not all fit, it is the lags that go
    figure, axes = panels([source.states[j] for j in order], f"Smoothed states, with {level:.0%} band")
    for j, panel in zip(order, axes, strict=False):
        x = time_axis(panel, source.labels.times(source.y.shape[1]))
        if type(posterior) is Posterior:
            for i in np.flatnonzero((design == np.eye(design.shape[-1])[j]).all(axis=(0, 2))):
                points(panel, x, source.y[0, :, i] - intercept[:, i])
        band(panel, x, (curve[0, :, j] for curve in curves))
    return figure


def components(posterior: Posterior, level: float = 0.95, series: str | None = None) -> Figure:
    """The parts whose sum is the signal of one series."""
    source, data = posterior.source, posterior.problem.data
    i, parts = _chosen(data.labels, series)[0], posterior.problem.mapping.components(source.system)
    title = f"Components of {canvas.plain(data.labels.series[i])}, with {level:.0%} band"
    figure, axes = canvas.grid(len(parts) + 1, 1, title, (8.0, 1.9))
    curves = {"data and signal": posterior.fitted_bands(level)}
    for name, mask in parts.items():
        curves[name] = bands(posterior.states._moments.marginals(source.system.design * mask, 0.0), level)
    for panel, (name, curve) in zip(axes.flat, curves.items(), strict=True):
        x = time_axis(panel, data.labels.times(data.steps))
        if panel is axes.flat[0]:
            points(panel, x, data.y[0, :, i])
        band(panel, x, (part[0, :, i] for part in curve))
        canvas.name(panel, name)
    return figure


def residuals(posterior: Posterior, series: str | Sequence[str] | None = None) -> Figure:
    """Each series' standardised innovations over time, their autocorrelation, and their normal quantiles."""
    data, values = posterior.problem.data, posterior.residuals("innovations", True)
    chosen = _chosen(data.labels, series)
    cut = f" (first {_MOST_ROWS} of {len(chosen)} series)" if len(chosen) > _MOST_ROWS else ""
    figure, axes = canvas.grid(min(len(chosen), _MOST_ROWS), 3, "Standardised innovations" + cut, (3.6, 1.9))
    for i, (over_time, by_lag, quantiles) in zip(chosen, axes, strict=False):
        points(over_time, time_axis(over_time, data.labels.times(data.steps)), values[0, :, i])
        over_time.axhline(0, color=MODEL, linewidth=0.8)
        for panel, name in (
            (over_time, data.labels.series[i]),
            (by_lag, "autocorrelation"),
            (quantiles, "normal quantiles"),
        ):
            canvas.name(panel, name)
        kept = np.sort(values[..., i][~np.isnan(values[..., i])])
        if len(kept) < 4:
            continue
        correlations = autocorrelations(values[..., i], min(20, data.steps // 3 + 1, data.steps - 1))[0]
        by_lag.axhspan(-1.96 / len(kept) ** 0.5, 1.96 / len(kept) ** 0.5, color=MODEL, alpha=0.15, linewidth=0)
        by_lag.vlines(np.arange(1, len(correlations) + 1), 0, correlations, color=MODEL, linewidth=2)
        by_lag.locator_params(axis="x", integer=True)
        ranks = np.unique(np.linspace(0, len(kept) - 1, 1000).round().astype(int))
        points(quantiles, np.array([NormalDist().inv_cdf((rank + 0.5) / len(kept)) for rank in ranks]), kept[ranks])
        quantiles.axline((0, 0), slope=1, color=MODEL, linewidth=0.8)
    return figure


def loadings(posterior: Posterior, level: float = 0.95) -> Figure:
    """Each varimax-rotated trend beside its loadings."""
    data, tables = posterior.problem.data, posterior.problem.mapping.tables(posterior)
    table, trends = tables["rotated_loadings"], tables["rotated_trends"]
    height = min(6.0, max(2.2, 0.9 + 0.17 * len(table)))
    figure, axes = canvas.grid(table.shape[1], 2, "Trends and loadings after varimax rotation", (5.2, height), gap=1.5)
    for name, (over_time, bars) in zip(table.columns, axes, strict=True):
        trend = trends[trends["state"] == name][: data.steps]
        x = time_axis(over_time, data.labels.times(data.steps))
        band(over_time, x, bands((trend["mean"].to_numpy(), trend["var"].to_numpy()), level))
        canvas.name(over_time, name)
        bars.barh(np.arange(len(table)), table[name], color=np.where(table[name] < 0, ACCENT, MODEL))
        bars.set_yticks(np.arange(len(table)), [canvas.plain(series[:18]) for series in table.index])
        bars.invert_yaxis()
    return figure


def forecast(result: "Forecast", level: float) -> Figure:
    """The latest data, then the forecast."""
    (y, labels), ahead = result._history, result._mean.shape[1]
    figure, axes = panels(labels.series, f"Forecast, with {level:.0%} interval")
    seen, shown = y.shape[1], min(y.shape[1], max(60, 6 * ahead))
    index = result._labels.index
    times = labels.times(seen + ahead) if index is None else labels.times(seen).append(index)
    for i, panel in enumerate(axes):
        x = time_axis(panel, times)
        panel.plot(
            x[seen - shown : seen], y[0, seen - shown :, i], ".-", color=canvas.DATA, linewidth=0.6, markersize=3
        )
        band(panel, x[seen:], (curve[0, :, i] for curve in (result._mean, *result._bounds(level))), ACCENT)
    return figure


def counterfactual(result: "Counterfactual", level: float) -> Figure:
    """A column per treated series: the untreated path, the effect and the cumulative effect."""
    data, period = result._data, result._period
    count = min(len(data.labels.series), 3)
    figure, axes = canvas.grid(3, count, f"Effect of the treatment, with {level:.0%} intervals", (5.0, 2.2))
    for i in range(count):
        titles = (f"{data.labels.series[i]} and its untreated path", "effect", "cumulative effect")
        for panel, title, moments in zip(axes[:, i], titles, result._moments.values(), strict=True):
            x = time_axis(panel, data.labels.times(data.steps))
            if title == titles[0]:
                points(panel, x, data.y[0, :, i])
            else:
                panel.plot(x, np.zeros(len(x)), color=canvas.DATA, linewidth=0.6)
            band(panel, x[period], (curve[0, :, i] for curve in bands(moments, level)), ACCENT)
            panel.axvline(x[period.start], color=canvas.DATA, linewidth=0.6, linestyle="--")
            canvas.name(panel, title)
    return figure


def _chosen(labels: Labels, series: Any) -> list[int]:
    names = labels.series if series is None else [series] if isinstance(series, str) else series
    if unknown := [name for name in names if name not in labels.series]:
        raise ModelError(f"The fit has no series {unknown[0]!r}; it has {list(labels.series)}.")
    return [labels.series.index(name) for name in names]
