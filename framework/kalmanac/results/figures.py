"""The figures of a fit that are drawn from its other results, and only when they are asked for by name."""

import inspect
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError
from kalmanac.plots import uncertainty as plots
from kalmanac.results.risk import crossing_plot
from kalmanac.results.series import residuals_of
from kalmanac.results.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(plots: dict[str, Any], kind: str | None, options: dict[str, Any]) -> "Figure":
    """One of some plots by name, by default the first."""
    if kind is not None and kind not in plots:
        raise ModelError(f"This fit has no plot {kind!r}; it has {', '.join(plots)}.")
    plot = plots[kind or next(iter(plots))]
    if unknown := [name for name in options if name not in (known := list(inspect.signature(plot).parameters))]:
        raise ModelError(f"This plot has no option {unknown[0]!r}; it has {known}.")
    return plot(**options)


def of_the_future(source: Any) -> dict[str, Any]:
    """The plots that a fit and a posterior both have."""
    return {"forecast": partial(_forecast, source), "crossing": partial(_crossing, source)}


def _forecast(source: Any, steps: Any = 12, covariates: Any = None, level: float = 0.95) -> "Figure":
    return source.forecast(steps, covariates).plot(level)


def _crossing(
    source: Any, steps: Any = 12, below: Any = None, above: Any = None, covariates: Any = None, signal: bool = False
) -> "Figure":
    return crossing_plot(
        source.crossing(steps, below, above, covariates=covariates, signal=signal), below, above, signal
    )


def outliers(view: View) -> "Figure":
    """The auxiliary residuals of Harvey and Koopman (1992). A break is drawn at the first step after it."""
    source = _of_series(view).conditional.gaussian_form
    times = source.labels.times(source.y.shape[1])
    (of_y,), (of_states,) = (residuals_of(view.conditional, kind, True) for kind in ("smoothed", "state"))
    curves = {f"outliers of {name}": pd.Series(of_y[:, i], times) for i, name in enumerate(source.labels.series)}
    curves |= {f"breaks in {name}": pd.Series(of_states[:-1, j], times[1:]) for j, name in enumerate(source.states)}
    distinct: dict[bytes, str] = {}  # the states of an ARMA model, say, share one disturbance
    for name, values in curves.items():
        if values.abs().max() > 0:
            distinct.setdefault(np.nan_to_num(values.abs().to_numpy()).round(6).tobytes(), name)
    return plots.remarkable({name: curves[name].replace(0.0, np.nan) for name in distinct.values()} or curves)


def holdout(view: View, y: Any = None, covariates: Any = None, level: float = 0.95) -> "Figure":
    """The forecast beside the data `y` that follow."""
    if y is None:
        raise ModelError('Give the data that follow, as in plot("holdout", y=later).')
    (prediction, later), data = _of_series(view).held_out(y, covariates), view.conditional.objective.model.observed.rows
    longer = view.append(y, covariates).conditional.objective.model.observed.rows
    table = pd.DataFrame(np.concatenate([data.y[0], later[0]]), longer.labels.times(longer.steps), data.labels.series)
    bands = np.stack([prediction.y.mean, *prediction.interval(level)])[:, 0]
    return plots.held_out(table.iloc[: data.steps], table.iloc[data.steps :], bands, level)


def _of_series(view: View) -> View:
    if view.conditional.objective.model.observed.is_reduced:
        raise ModelError("This plot is for series. For a field see residuals(), forecast_score and the maps.")
    return view
