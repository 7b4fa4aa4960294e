"""Results for a field over space."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, generator, require_memory, warn
from kalmanac.data import Labelled, Labels, times
from kalmanac.data.ticks import chained
from kalmanac.engines.family_sites import FamilyAtSites
from kalmanac.engines.protocols import DenseConditional
from kalmanac.engines.sites import AtSites, NormalAtSites
from kalmanac.models.idem import places
from kalmanac.models.idem.coarseness import neighbour_correlation
from kalmanac.models.idem.estimators import Estimator, Maps
from kalmanac.plots import maps
from kalmanac.readers.sites import as_table
from kalmanac.results.family_prediction import FamilyPrediction
from kalmanac.results.field import Field, frames_of
from kalmanac.results.field_data import FieldSimulation, field_simulation
from kalmanac.results.setting import Setting
from kalmanac.results.view import Paths, View, too_many_covariances
from kalmanac.spatial.bases import lattice_points
from kalmanac.spatial.pixels import field_at
from kalmanac.spatial.records import Records, numbers, read_records, regressors_of
from kalmanac.statespace import MeanVar, NormalPrediction, Prediction, StateEstimates

_MOST_TABULATED = 500_000  # values of a field of pixels; NetCDF is the place for more


class FieldView:
    """The `View` of values at sites."""

    def __init__(self, estimator: Estimator) -> None:
        self.conditional, self._estimator, self._params = estimator.conditional, estimator, estimator.conditional.params
        self._sites = cast(AtSites, self.conditional.objective.model.observed)
        self._records, self._columns, self._domain = self._sites.data, self._sites.columns, self._sites.domain
        self._setting = Setting(self._records, self._columns, self._domain, estimator.lattice)
        self._other_covariates = places.other_covariates(self._columns)

    def forecast(self, steps: int, covariates: Any) -> Field:
        """At the sites of the table `covariates`, or else at the usual ones."""
        sites = places.usual_sites(self._setting) if covariates is None else covariates
        index = times.extend(self._records.times, steps)
        return self._field([partial(self._ahead, steps)], index, sites, noisy=True, steps=steps)

    def held_out(self, y: Any, covariates: Any) -> tuple[Prediction, np.ndarray]:
        if not len((later := self._later(y)).z):
            raise DataError("The held-out data have no observed value.")
        signal = self._at_records(self._estimator.ahead(len(later.times)), later)
        return self._readings(signal, later.variances, later.arguments), later.z

    def append(self, y: Any, covariates: Any) -> View:
        return FieldView(self._estimator.given(self._records.followed_by(self._later(y))))

    def predict(self, sites: Any, covariates: Any, steps: int, noise: bool, lead: int | None) -> Field:
        sites = covariates if sites is None else sites
        past = self._estimator.smoothed() if lead is None else self._estimator.hindcast(lead)
        parts: list[Maps] = [past, *([partial(self._ahead, steps)] if steps else [])]
        index = chained(self._records.times, times.extend(self._records.times, steps))
        has_trend = sites is not None or noise or not self._other_covariates  # which are unknown all over the domain
        sites = places.all_over(self._setting) if sites is None else sites
        return self._field(parts, index, sites, noise, steps if lead is None else None, has_trend)

    def left_out(self, y: Any) -> tuple[Prediction, np.ndarray]:
        """As `held_out`, for a table with the times of the data and other values."""
        if self._sites.correlation is not None:
            raise ModelError("Values left out share their noise with those kept, under obs_correlation: use origins.")
        others = read_records(y, self._columns)
        signal = self._at_records(self._estimator.smoothed(), others)
        return self._readings(signal, others.variances, others.arguments), others.z

    def paths(self, steps: int, covariates: Any, draws: int, seed: int) -> Paths:
        field = self.forecast(steps, covariates)
        labels = Labels(tuple(map(str, range(len(field.sites)))), times.extend(self._records.times, steps))
        y = field.sample(draws, seed)[None]
        return Paths(None, None, y, labels, len(self._records.times))

    def filtered(self) -> StateEstimates:
        if self._estimator.lattice is not None:
            raise ModelError("The filtered state of pixels is a map: see predict(lead=0).")
        return cast(DenseConditional, self.conditional).filtered_states()

    def one_step(self) -> Field:
        return self.predict(places.usual_sites(self._setting), None, 0, True, 1)

    def residuals(self, kind: str, standardize: bool) -> pd.DataFrame:
        return self._columns.table(self._records).assign(residual=self._residuals(kind, standardize))

    def why_no_diagnostics(self) -> str | None:
        if not self.conditional.objective.exact:
            return "each time needs a search or a solve of its own"
        return too_many_covariances(self.conditional) if self._estimator.lattice is None else None

    def diagnostics(self, lags: int | None) -> pd.DataFrame:
        by_step = pd.Series(self._residuals("innovations", True)).groupby(self._records.step)
        table = by_step.agg(n="count", mean="mean", sd="std")
        return table.set_axis(self._records.times[table.index])

    def simulation(self, data: Records, states: Labelled) -> FieldSimulation:
        setting = replace(self._setting, records=self._as_mapped(data, as_readings=False))
        return field_simulation(self._columns.table(data), states, partial(self._process, np.array(states)), setting)

    def tables(self) -> dict[str, pd.DataFrame]:
        lattice, steps = self._estimator.lattice, len(self._records.times)
        if lattice is not None and steps * lattice.size > _MOST_TABULATED:
            return {}
        return {
            "states": self.conditional.states().to_frame(),
            "field": self.predict(None, None, 0, False, None).to_frame(),
        }

    def facts(self) -> dict[str, str]:
        radius = self._estimator.spectral_radius
        propagator = f"spectral radius {radius:.3f}" + (", which is explosive" if self._is_explosive else "")
        facts = {"Basis": self._estimator.describe() + ("; too coarse for the data" if self._coarseness else "")}
        facts |= {"Propagator": propagator} | ({"Distances": "in km"} if self._domain.geographic else {})
        if self._estimator.present_params is not None:
            facts["Flow"] = "it has drifted, so forecasts take it from the latest frames; see plot('flow')"
        return facts

    def warn(self) -> None:
        if self._estimator.lattice is None and not self.conditional.objective.exact:
            self.conditional.states()  # sampling them warns of unreliable weights
        if self._is_explosive:
            warn(
                f"The propagator is explosive (spectral radius {self._estimator.spectral_radius:.3f}): long "
                "forecasts grow without bound. A pattern that stays in place may need covariates."
            )
        if self._coarseness:
            warn(
                f"The basis is too coarse for these data: what it leaves at neighbouring sites has a correlation of "
                f'{self._coarseness:.2f}, so the flow and the forecasts may be poor. Use basis="pixels".'
            )

    def plots(self) -> dict[str, Callable[..., Any]]:
        return {"maps": self._plot_maps, "errors": self._plot_errors, "flow": self._plot_flow}

    def _ahead(self, count: int, positions: np.ndarray, steps: slice) -> MeanVar:
        """The maps of `count` steps after the data, which are computed only once there is known to be room."""
        return self._estimator.ahead(count)(positions, steps)

    def _plot_maps(self, level: float = 0.95, times: Any = None, diverging: bool | None = None) -> Any:
        """The data are shown on the scale of what can be mapped without knowing more of each place."""
        as_readings = self._sites.family is not None and not (self._other_covariates or self._columns.arguments)
        frames = frames_of(self.predict(None, None, 0, as_readings, None), "mean", level, times, diverging)
        return maps.by_time(frames, partial(self._setting.layers, self._as_mapped(self._records, as_readings)))

    def _as_mapped(self, records: Records, as_readings: bool) -> Records:
        values = records.z if as_readings else self._sites.signal_like(records)
        if self._other_covariates:
            values = values - self._sites.trend(records.regressors, self._params)
        return replace(records, z=values)

    def _process(self, states: np.ndarray, sites: Any) -> Field:
        """The signal of known states (T, m)."""

        def known(positions: np.ndarray, steps: slice) -> MeanVar:
            basis, extent = self._sites.basis, self._domain.extent
            values = np.array([field_at(basis, extent, positions, state) for state in states[steps]])
            return MeanVar(values, np.zeros_like(values))

        has_trend = sites is not None or not self._other_covariates
        sites = places.all_over(self._setting) if sites is None else sites
        return self._field([known], self._records.times, sites, False, None, has_trend)

    def _plot_errors(self, level: float = 0.95, times: Any = None) -> Any:
        return self.predict(None, None, 0, False, None).plot(level, what="se", times=times)

    def _plot_flow(self) -> Any:
        propagator, params = self._estimator.propagator, self._params[0]
        extent, scale, present = self._domain.extent, self._domain.scale, self._estimator.present_params
        sites = lattice_points([np.linspace(lower, upper, 23)[1::2] for lower, upper in extent])
        middle = extent.mean(axis=1)
        movement, reach = propagator.movement(params, sites)
        around = [np.linspace(centre - reach, centre + reach, 161) for centre in middle]
        kernel = propagator.kernel(params, middle[None], lattice_points(around))[0]
        movements = [movement, *([] if present is None else [propagator.movement(present, sites)[0]])]
        around = [axis / unit for axis, unit in zip(around, scale, strict=True)]
        return maps.flow(
            self._setting.plane, self._domain.bounds, sites / scale, np.array(movements) / scale, around, kernel
        )

    @cached_property
    def _coarseness(self) -> float:
        """The correlation of neighbouring residuals, if that is plainly more than chance; otherwise 0."""
        records, options = self._records, self.conditional.objective.model.options
        if self._estimator.lattice is not None or options.max_iter == 0 or self._sites.correlation is not None:
            return 0.0
        smoothed, positions = cache(self._estimator.smoothed), self._domain.positions(records.sites)
        left = self._sites.signal_like(records) - self._sites.trend(records.regressors, self._params)

        def residuals(step: int) -> tuple[np.ndarray, np.ndarray]:
            own = records.at(step)
            return positions[own], left[own] - smoothed()(positions[own], slice(step, step + 1)).mean[0]

        return neighbour_correlation(records.step, len(self.conditional.dynamics.states), residuals)

    @property
    def _is_explosive(self) -> bool:
        return self._estimator.spectral_radius > 1 + 1e-9

    def _later(self, y: Any) -> Records:
        table, columns = as_table(y, self._columns.value), self._columns
        if columns.value not in table and len(found := table.attrs.get("series", ())) == 1:
            table = table.rename(columns={found[0]: columns.value})
        later = read_records(table, columns, after=self._records.times)
        places.require_near(self._setting, later.sites)
        return self._sites.informative(later) if isinstance(self._sites, FamilyAtSites) and len(later.z) else later

    def _residuals(self, kind: str, standardize: bool) -> np.ndarray:
        if kind not in ("innovations", "smoothed"):
            raise ModelError(f"An IDEM's residuals are 'innovations', 'smoothed' or 'state', not {kind!r}.")
        records, is_smoothed = self._records, kind == "smoothed"
        signal = self._at_records(self._estimator.smoothed() if is_smoothed else self._estimator.hindcast(1), records)
        if is_smoothed:  # a normal value's residual varies less than its noise, by the variance of the fit
            signal = MeanVar(signal.mean, -signal.var if self._sites.family is None else np.zeros_like(signal.var))
        readings = self._readings(signal, records.variances, records.arguments)
        mean, var = readings.y
        residuals = np.asarray((records.z - mean) / (np.sqrt(np.abs(var)) if standardize else 1.0))
        if isinstance(readings, FamilyPrediction) and standardize and not is_smoothed:
            scores = readings.normal_scores(records.z)
            residuals = np.where(np.isnan(scores), residuals, scores)
        return residuals

    def _at_records(self, process: Maps, records: Records) -> MeanVar:
        """The signal of each record, from the map of its time."""
        positions, steps = self._domain.positions(records.sites), range(len(records.times))
        mean, var = np.hstack([np.array(process(positions[records.at(t)], slice(t, t + 1)))[:, 0] for t in steps])
        return MeanVar(mean + self._sites.trend(records.regressors, self._params), var)

    def _readings(self, signal: MeanVar, variances: np.ndarray | None, arguments: np.ndarray | None) -> Prediction:
        """New readings of some signals, with any known variances and columns of the family laid end to end."""
        if isinstance(sites := self._sites, FamilyAtSites):
            density = sites.density(np.zeros(signal.mean.size), arguments, self._params)
            return FamilyPrediction(signal, density, self.conditional.objective.model.options.seed)
        if variances is None:
            variances = cast(NormalAtSites, sites).noise_var(self._params).repeat(signal.var.size)
        return NormalPrediction(MeanVar(signal.mean, signal.var + variances.reshape(signal.var.shape)), signal)

    def _field(
        self, parts: list[Maps], index: pd.Index, sites: Any, noisy: bool, steps: int | None, has_trend: bool = True
    ) -> Field:
        """`sites` has a row per site or, if covariates change with time, a row per time and site.

        The times end so many `steps` after the data; None marks times that each have other data, and no joint draws.
        """
        columns, table = self._columns, self._columns.site_table(sites)
        points = numbers(table, columns.coordinates, "the coordinates")
        if columns.time in table:
            points = pd.DataFrame(points).drop_duplicates().to_numpy()
            needs_each_time = self._other_covariates or (noisy and (columns.variance or columns.arguments))
            table = (
                places.by_time_and_site(table, columns, index, points)
                if needs_each_time
                else columns.site_table(points)
            )
        places.require_near(self._setting, points)
        require_memory(80.0 * len(index) * len(points), f"A field of {len(points):,} sites at {len(index):,} times")

        def at_each_time(names: Any, role: str) -> np.ndarray | None:
            values = numbers(table, names, role) if noisy and all(names) and names else None
            return None if values is None else np.tile(values, (len(index) * len(points) // len(values), 1))

        variances = at_each_time([columns.variance], "the variances")
        arguments = at_each_time(columns.arguments, "the family's arguments")
        if arguments is not None and (arguments < 0).any():
            raise DataError(f"The columns {list(columns.arguments)} of the table of sites must not be negative.")
        trend: np.ndarray = np.full(len(points), np.nan)
        if has_trend:
            trend = self._sites.trend(regressors_of(table, columns.covariates), self._params).reshape(-1, len(points))
        positions = self._domain.positions(points)
        process, var = (
            np.concatenate(each) for each in zip(*(part(positions, slice(None)) for part in parts), strict=True)
        )
        signal = MeanVar((trend + process)[None], var[None])
        prediction = self._readings(signal, variances, arguments) if noisy else NormalPrediction(signal, signal)
        noise = (variances, arguments) if noisy else None
        sampler = None if steps is None else partial(self._sample, positions, len(index), steps, trend, noise)
        is_signal = self._sites.family is not None and not noisy
        return Field(prediction, process, index, columns.site_table(points), self._setting, sampler, is_signal)

    def _sample(
        self, positions: np.ndarray, kept: int, steps: int, trend: np.ndarray, noise: Any, draws: int, seed: int
    ) -> np.ndarray:
        """Joint draws at the last `kept` times."""
        size = 24.0 * draws * (len(self._records.times) + steps) * len(positions)
        require_memory(size, f"{draws:,} draws at {len(positions):,} sites", "Ask for fewer.")
        signals = trend + self._estimator.sample(positions, steps, draws, seed)[:, -kept:]
        if noise is None:
            return np.asarray(signals)
        rng, (variances, arguments) = generator(seed, 8), noise
        at = (np.arange(kept).repeat(len(positions)), np.tile(positions, (kept, 1)))
        readings = partial(self._sites.readings, rng, at, variances=variances, arguments=arguments, params=self._params)
        return np.stack([readings(each.ravel()) for each in signals]).reshape(signals.shape)
