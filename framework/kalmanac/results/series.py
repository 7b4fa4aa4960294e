"""Results for series over time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, generator, listing, require_memory, warn
from kalmanac.data import Labelled, Labels, Observations, clock, joined
from kalmanac.engines.protocols import Conditional, DenseConditional
from kalmanac.families.density import Density
from kalmanac.inference.quantile_residuals import has_quantiles, quantile_residuals
from kalmanac.inference.residuals import autocorrelations, diagnose, gaussian_residuals
from kalmanac.plots import series as plots
from kalmanac.plots.canvas import MOST_PANELS, plain
from kalmanac.plots.series import Panel
from kalmanac.results.curve import Curve, curve, observations_of
from kalmanac.results.view import Paths, View, own_tables, too_many_covariances
from kalmanac.statespace import Filter, Forecast, MeanVar, Prediction, Simulation, StateEstimates, during
from kalmanac.statespace.estimates import moments_of


@dataclass
class SeriesView:
    """The `View` of series."""

    conditional: DenseConditional
    covariate_names: tuple[str, ...]
    signal_names: tuple[str, ...] = ()  # the covariates without which the signal cannot be predicted
    unit: str | None = None  # of time, if the model chose one

    def forecast(self, steps: Any, covariates: Any) -> Forecast:
        conditional, past = self.conditional, self.conditional.objective.model.observed.rows
        future = conditional.frontier.empty(steps, covariates, self.covariate_names)
        return conditional.forecast_type(conditional.predict(future), future.labels, past.y, past.labels)

    def held_out(self, y: Any, covariates: Any) -> tuple[Prediction, np.ndarray]:
        later = self._later(y, covariates)
        return self.conditional.predict(later), later.y

    def append(self, y: Any, covariates: Any) -> View:
        return replace(self, conditional=cast(DenseConditional, self.conditional.update(self._later(y, covariates))))

    def predict(self, places: Any, covariates: Any, steps: int, noise: bool, lead: int | None) -> Forecast:
        if not self._labels.is_continuous:
            raise ModelError(
                'Only an IDEM has sites, and only a model with time="continuous" has a signal between its steps. '
                "For other models see `states` and `forecast`."
            )
        if steps or lead is not None:
            raise ModelError("`steps` and `lead` are for fields. In continuous time, give predict the times.")
        names, times = self.covariate_names, self._labels.index if places is None else places
        if places is None and covariates is None and names:
            covariates = self.conditional.objective.model.observed.rows.window.covariates[0, :, :-1]
            covariates = pd.DataFrame(covariates, times, names)
        return curve(self.conditional, times, covariates, names, names if noise else self.signal_names, noise)

    def paths(self, steps: Any, covariates: Any, draws: int, seed: int) -> Paths:
        frontier = self.conditional.frontier
        future = frontier.empty(steps, covariates, self.covariate_names)
        (batch, count, n), m = future.y.shape, len(self.conditional.dynamics.states)
        size = 32.0 * max(batch, len(self.conditional.params)) * draws * (count + 1) * (m + n)
        require_memory(size, f"{draws:,} draws of {count:,} steps", "Ask for fewer.")
        signals, levels, y = self.conditional.paths(future, draws, generator(seed))
        return Paths(signals, levels, y, future.labels, frontier.steps)

    def filtered(self) -> StateEstimates:
        return self.conditional.filtered_states()

    def one_step(self) -> Forecast:
        conditional, source = self.conditional, self.conditional.source
        if conditional.objective.exact:
            signal = Filter(source).predicted_signal
        else:  # each filtered state is moved on by a step
            system, first = source.system, Filter(replace(source, y=source.y[:, :1] * np.nan)).predicted_signal
            now, later = during(system, 0, source.y.shape[1] - 1), during(system, 1)
            states = moments_of(self.filtered()).during(slice(source.y.shape[1] - 1))
            moved = states.mapped(now.transition, now.state_intercept, now.state_cov)
            parts = zip(first, moved.project(later.design, later.obs_intercept), strict=True)
            signal = MeanVar(*(np.concatenate(pair, axis=1) for pair in parts))
        prediction = observations_of(conditional, MeanVar(*map(source.where_known, signal)))
        return Curve(prediction, self._labels, conditional.objective.model.observed.rows, "One-step predictions", True)

    def residuals(self, kind: str, standardize: bool) -> Labelled:
        return self._labels.like_y(residuals_of(self.conditional, kind, standardize))

    def why_no_diagnostics(self) -> str | None:
        return too_many_covariances(self.conditional)

    def diagnostics(self, lags: int | None) -> pd.DataFrame:
        table = diagnose(self._innovations(), self._labels.series, lags)
        if (density := self._density) is not None and not (is_testable := has_quantiles(density)).all():
            warn("Residuals under a family of your own are those of a Gaussian approximation, and have no valid test.")
            table.loc[~is_testable, "lags":] = np.nan
        return table

    def simulation(self, data: Observations, states: Labelled) -> Simulation:
        return Simulation(self._labels.like_y(self.conditional.source.where_known(data.y)).copy(), states)

    def tables(self) -> dict[str, pd.DataFrame]:
        mean, lower, upper = self.conditional.fitted(0.95)
        columns = {"y": self.conditional.source.y, "fitted": mean, "lower": lower, "upper": upper}
        fitted = self._labels.tidy(columns | {"residual": self._innovations()}, self._labels.series, "series")
        tables = {"states": self.conditional.states().to_frame(), "fitted": fitted}
        if self._has_rates:
            observed, band = self._rates(0.95)
            columns = dict(zip(("observed", "rate", "lower", "upper"), (observed, *band), strict=True))
            tables["rates"] = self._labels.tidy(columns, self._labels.series, "series")
        return tables

    def facts(self) -> dict[str, str]:
        unit = self.unit or self._labels.unit
        if unit == clock.NUMBERS and self._labels.index is not None and self._labels.index.name is not None:
            unit = f"unit of {self._labels.index.name!r}"
        time = {} if unit is None else {"Time": f"continuous; parameters are per {unit}"}
        return time | self.conditional.dynamics.facts()

    def warn(self) -> None:
        if (unlearned := self.conditional.objective.model.unlearned) is not None:
            warn(
                f"The series {listing(np.array(self._labels.series)[unlearned[0, 0]].tolist())} have no data, so their "
                "own parameters stay at the start values, and their fitted values and forecasts are NaN."
            )
        if not self.conditional.objective.exact:
            self.conditional.states()  # sampling them warns of unreliable weights

    def plots(self) -> dict[str, Callable[..., Any]]:
        found: dict[str, Any] = {"fit": self._plot_fit, "states": self._plot_states, "residuals": self._plot_residuals}
        if self.conditional.dynamics.components(self.conditional.source.system):
            found["components"] = self._plot_components
            found |= {
                f"components_{s}": partial(self._plot_components, series=s) for s in self._labels.series[1:MOST_PANELS]
            }
        if self._has_rates:
            found["rates"] = self._plot_rates
        if "rotated_loadings" in own_tables(self.conditional):
            found["loadings"] = self._plot_loadings
        return found

    @property
    def _labels(self) -> Labels:
        return self.conditional.source.labels

    @property
    def _times(self) -> pd.Index:
        return self._labels.times(self.conditional.source.y.shape[1])

    @property
    def _density(self) -> Density | None:
        return _density_of(self.conditional)

    @property
    def _has_rates(self) -> bool:
        """Unless every exposure is 1, and the rates are the counts."""
        density = self._density
        if density is None or not density.has_rates:
            return False
        return not np.array_equal(density.observed_rates(), density.y, equal_nan=True)

    def _rates(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """(N, T, n) the observed ones, and (3, N, T, n) the smoothed median with its interval."""
        density = cast(Density, self._density)
        with np.errstate(all="ignore"):
            rates = density.rates(np.stack(self.conditional.marginals.signal.band(level), axis=-1))
            return density.observed_rates(), np.moveaxis(rates, -1, 0)

    def _plot_rates(self, level: float = 0.95, series: str | Sequence[str] | None = None) -> Any:
        (observed,), bands = self._rates(level)
        chosen = self._labels.positions(series, ModelError)
        panels = [Panel(self._labels.series[i], bands[:, 0, :, i], [observed[:, i]]) for i in chosen]
        return plots.bands(f"Observed and smoothed rate, with {level:.0%} band", self._times, panels)

    def _later(self, y: Any, covariates: Any) -> Observations:
        later = self.conditional.frontier.observe(y, covariates, self.covariate_names)
        later = replace(later, y=self.conditional.dynamics.prepare(later.y))
        if later.has_covariate_gaps:
            model = self.conditional.objective.model
            model.with_data(joined([model.observed.rows, later])).check_covariate_gaps()
        return later

    def _innovations(self) -> np.ndarray:
        return residuals_of(self.conditional, "innovations", standardize=True)

    def _plot_fit(self, level: float = 0.95, series: str | Sequence[str] | None = None) -> Any:
        y, bands = self.conditional.source.y[0], self.conditional.fitted(level)[:, 0]
        chosen = self._labels.positions(series, ModelError)
        panels = [Panel(self._labels.series[i], bands[..., i], [y[:, i]]) for i in chosen]
        return plots.bands(f"Data and smoothed fit, with {level:.0%} band", self._times, panels)

    def _plot_states(self, level: float = 0.95) -> Any:
        """Each state comes with the Gaussian series that observe it directly."""
        source, moments, panels = self.conditional.source, self.conditional.marginals.moments, []
        bands = np.stack(MeanVar(moments.mean, moments.var).band(level))[:, 0]
        design, less_intercept = source.system.design[0], (source.y - source.system.obs_intercept)[0]
        for j in np.argsort(~design.any(axis=(0, 1)), kind="stable"):  # if not all fit, it is the lags that go
            direct = (design == (np.arange(len(source.states)) == j)).all(axis=(0, 2))
            points = less_intercept.T[direct] if self.conditional.objective.exact else ()
            panels.append(Panel(source.states[j], bands[..., j], points))
        return plots.bands(f"Smoothed states, with {level:.0%} band", self._times, panels)

    def _plot_components(self, level: float = 0.95, series: str | None = None) -> Any:
        conditional, source = self.conditional, self.conditional.source
        i = self._labels.positions(series, ModelError)[0]
        panels = [Panel("data and signal", conditional.fitted(level)[:, 0, :, i], [source.y[0, :, i]])]
        for name, mask in conditional.dynamics.components(source.system).items():
            if (design := source.system.design * mask)[:, :, i].any():
                band = conditional.marginals.moments.project(design).band(level)
                panels.append(Panel(name, source.where_known(np.stack(band))[:, 0, :, i]))
        title = f"Components of {plain(self._labels.series[i])}, with {level:.0%} band"
        return plots.bands(title, self._times, panels, stacked=True)

    def _plot_residuals(self, series: str | Sequence[str] | None = None) -> Any:
        table = pd.DataFrame(self._innovations()[0], self._times, self._labels.series)
        table = table.iloc[:, self._labels.positions(series, ModelError)]
        lags = min(20, len(table) // 3 + 1, len(table) - 1)
        return plots.residuals(table, lambda values: autocorrelations(values[None], lags)[0])

    def _plot_loadings(self, level: float = 0.95) -> Any:
        tables = own_tables(self.conditional)
        mean, var = tables["rotated_trends"][["mean", "var"]].to_numpy().T.reshape(2, len(self._times), -1)
        return plots.loadings(self._times, np.stack(MeanVar(mean, var).band(level)), tables["rotated_loadings"])


def residuals_of(conditional: Conditional, kind: str, standardize: bool) -> np.ndarray:
    """(N, T, n or m). Standardised residuals of y under a built-in family are quantile residuals."""
    source, density = conditional.gaussian_form, _density_of(conditional)
    approximate = partial(gaussian_residuals, source, kind, standardize)
    kind = "innovations" if kind == "cholesky" and source.y.shape[2] == 1 else kind
    if density is None or not standardize or kind not in ("innovations", "smoothed"):
        return approximate()
    if not (is_known := has_quantiles(density)).any():
        return approximate()
    found = quantile_residuals(source, density, kind, conditional.objective.model.options.seed)
    return found if is_known.all() else np.where(is_known, found, approximate())


def _density_of(conditional: Conditional) -> Density | None:
    observed = conditional.objective.model.observed
    rows, family = observed.rows, observed.family
    return None if family is None else family.density(rows.y, rows.window_with_gaps, conditional.params)
