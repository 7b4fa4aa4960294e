"""Plots over time. A band is an array (3, T, ...): a line, and the lower and upper end of its interval."""

from collections.abc import Callable, Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanac.plots import canvas
from kalmanac.plots.canvas import ACCENT, MODEL, band, panels, points, time_axis

_MOST_ROWS = 6


class Panel(NamedTuple):
    """A named band, over any number of series of points."""

    name: str
    band: np.ndarray
    points: Iterable[np.ndarray] = ()


def bands(title: str, times: pd.Index, content: Sequence[Panel], stacked: bool = False) -> "canvas.Figure":
    """The first few panels side by side or, if `stacked`, all of them in one wide column."""
    if stacked:
        figure, column = canvas.grid(len(content), 1, title, (8.0, 1.9))
        axes = list(column.flat)
    else:
        figure, axes = panels([each.name for each in content], title)
    for panel, each in zip(axes, content, strict=False):
        x = time_axis(panel, times)
        for values in each.points:
            points(panel, x, values)
        band(panel, x, each.band)
        canvas.name(panel, each.name)
    return figure


def residuals(table: pd.DataFrame, autocorrelations: Callable[[np.ndarray], np.ndarray]) -> "canvas.Figure":
    """For each column: its values over time, their autocorrelations, and their normal quantiles."""
    cut = f" (first {_MOST_ROWS} of {table.shape[1]} series)" if table.shape[1] > _MOST_ROWS else ""
    figure, axes = canvas.grid(min(table.shape[1], _MOST_ROWS), 3, "Standardised innovations" + cut, (3.6, 1.9))
    for (name, values), (over_time, by_lag, quantiles) in zip(table.items(), axes, strict=False):
        points(over_time, time_axis(over_time, table.index), values.to_numpy())
        over_time.axhline(0, color=MODEL, linewidth=0.8)
        for panel, title in ((over_time, name), (by_lag, "autocorrelation"), (quantiles, "normal quantiles")):
            canvas.name(panel, title)
        ordered = np.sort(values.dropna())
        if (count := len(ordered)) < 4:
            continue
        correlations = autocorrelations(values.to_numpy())
        by_lag.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color=MODEL, alpha=0.15, linewidth=0)
        by_lag.vlines(np.arange(1, len(correlations) + 1), 0, correlations, color=MODEL, linewidth=2)
        by_lag.locator_params(axis="x", integer=True)
        ranks = np.unique(np.linspace(0, count - 1, 1000).round().astype(int))
        points(quantiles, np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks]), ordered[ranks])
        quantiles.axline((0, 0), slope=1, color=MODEL, linewidth=0.8)
    return figure


def loadings(times: pd.Index, trends: np.ndarray, table: pd.DataFrame) -> "canvas.Figure":
    """The band of each trend beside its column of loadings."""
    height = min(6.0, max(2.2, 0.9 + 0.17 * len(table)))
    figure, axes = canvas.grid(table.shape[1], 2, "Trends and loadings after varimax rotation", (5.2, height), gap=1.5)
    for j, (name, (over_time, bars)) in enumerate(zip(table.columns, axes, strict=True)):
        band(over_time, time_axis(over_time, times), trends[..., j])
        canvas.name(over_time, name)
        bars.barh(np.arange(len(table)), table[name], color=np.where(table[name] < 0, ACCENT, MODEL))
        bars.set_yticks(np.arange(len(table)), [canvas.plain(series[:18]) for series in table.index])
        bars.invert_yaxis()
    return figure


def forecast(title: str, times: pd.Index, names: Sequence[str], y: np.ndarray, ahead: np.ndarray) -> "canvas.Figure":
    """The latest of y (T, n), then the bands `ahead`. The times cover both."""
    figure, axes = panels(names, title)
    latest = slice(max(0, len(y) - max(60, 6 * ahead.shape[1])), len(y))
    for i, panel in enumerate(axes):
        x = time_axis(panel, times)
        panel.plot(x[latest], y[latest, i], ".-", color=canvas.DATA, linewidth=0.6, markersize=3)
        band(panel, x[len(y) :], ahead[..., i], ACCENT)
    return figure


def among_data(title: str, data: pd.DataFrame, times: pd.Index, curves: np.ndarray) -> "canvas.Figure":
    """Each column of the data with its band, from `curves` (3, times, n) at times in any order."""
    (figure, axes), order = panels(data.columns, title, (7.0, 2.6)), times.argsort()
    for i, panel in enumerate(axes):
        points(panel, time_axis(panel, data.index), data.iloc[:, i].to_numpy())
        band(panel, time_axis(panel, times[order]), curves[:, order, i])
    return figure


def counterfactual(table: pd.DataFrame, period: slice, curves: np.ndarray, level: float) -> "canvas.Figure":
    """For the first columns of data: the bands over `period` of the untreated path, the effect and its sum."""
    names = table.columns[:3]
    figure, axes = canvas.grid(3, len(names), f"Effect of the treatment, with {level:.0%} intervals", (5.0, 2.2))
    for i, name in enumerate(names):
        for row, title in enumerate((f"{name} and its untreated path", "effect", "cumulative effect")):
            x = time_axis(panel := axes[row, i], table.index)
            if row == 0:
                points(panel, x, table[name].to_numpy())
            else:
                panel.plot(x, np.zeros(len(x)), color=canvas.DATA, linewidth=0.6)
            band(panel, x[period], curves[row, ..., i], ACCENT)
            panel.axvline(x[period.start], color=canvas.DATA, linewidth=0.6, linestyle="--")
            canvas.name(panel, title)
    return figure
