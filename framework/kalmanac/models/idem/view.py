"""Results for a field over space."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, require_memory, warn
from kalmanac.data import times
from kalmanac.engines.protocols import Conditional, on_other_data
from kalmanac.engines.sites import ObservedSites
from kalmanac.models.idem.dynamics import FieldDynamics
from kalmanac.plots import maps
from kalmanac.readers.sites import as_table
from kalmanac.results.field import Field
from kalmanac.results.view import View
from kalmanac.spatial.bases import even_points, lattice_points
from kalmanac.spatial.records import Columns, Records, numbers, read_records, regressors_of, require_inside
from kalmanac.statespace import Filter, MeanVar, Moments, NormalPrediction, Prediction

_MAP_POINTS = 60


class FieldView:
    """The `View` of values at sites. The conditional is of the basis's coefficients, given the reduced rows."""

    def __init__(self, conditional: Conditional, columns: Columns) -> None:
        self.conditional, self._columns, self._params = conditional, columns, conditional.params
        self._sites = cast(ObservedSites, conditional.objective.model.observed)
        self._dynamics = cast(FieldDynamics, conditional.dynamics)
        self._records, self._grid = self._sites.data, self._dynamics.grid

    def forecast(self, steps: int, covariates: Any) -> Field:
        """At the sites of the table `covariates`; by default at those of the last time that has data."""
        records, sites = self._records, covariates
        if sites is None:
            last = records.at(records.step[-1])
            sites = self._columns.site_table(records.sites[last])
            if records.variances is not None:
                sites[self._columns.variance] = records.variances[last]
        return self._field([self._ahead(steps)], times.extend(records.times, steps), sites, noisy=True)

    def held_out(self, y: Any, covariates: Any) -> tuple[Prediction, np.ndarray]:
        later = self._later(y)
        signal = self._at_records(states := self._ahead(len(later.times)), later)
        noisy = MeanVar(signal.mean, signal.var + self._sites.noise_of(later, self._params))
        return NormalPrediction(noisy, signal, states), later.z

    def append(self, y: Any, covariates: Any) -> View:
        """The data are reduced afresh, so this costs a pass over all of them."""
        return FieldView(on_other_data(self.conditional, self._records.followed_by(self._later(y))), self._columns)

    def predict(self, sites: Any, steps: int, covariates: Any) -> Field:
        states = [self.conditional.marginals.moments, *([self._ahead(steps)] if steps else [])]
        index = self._records.times.append(times.extend(self._records.times, steps))
        if sites is not None or covariates is not None:
            return self._field(states, index, covariates if sites is None else sites)
        extent = np.ptp(self._grid.bounds, axis=1)
        longest = _MAP_POINTS * (4 if len(extent) == 1 else 1)
        lattice = even_points(self._grid.bounds, np.maximum(longest * extent / extent.max(), 20))
        return self._field(states, index, lattice, with_trend=not self._other_covariates)  # which are unknown there

    def residuals(self, kind: str, standardize: bool) -> pd.DataFrame:
        if kind not in ("innovations", "smoothed"):
            raise ModelError(f"An IDEM's residuals are 'innovations', 'smoothed' or 'state', not {kind!r}.")
        conditional, records, smoothed = self.conditional, self._records, kind == "smoothed"
        states = conditional.marginals.moments if smoothed else Filter(conditional.gaussian_form).predicted
        mean, var = self._at_records(states, records)
        variance = self._sites.noise_of(records, self._params) + (-var if smoothed else var)
        unit = np.sqrt(np.abs(variance)) if standardize else 1.0
        return self._columns.table(records).assign(residual=(records.z - mean) / unit)

    def diagnostics(self, lags: int | None) -> pd.DataFrame:
        by_time = self.residuals("innovations", True).groupby(self._columns.time)["residual"]
        return by_time.agg(n="count", mean="mean", sd="std")

    def labelled(self, data: Records) -> pd.DataFrame:
        return self._columns.table(data)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"field": self.predict(None, 0, None).to_frame()}

    def facts(self) -> dict[str, str]:
        grid, radius = self._grid, self._spectral_radius
        size = " x ".join(str(len(axis.nodes)) for axis in grid.axes)
        propagator = f"spectral radius {radius:.3f}" + (", which is explosive" if radius > 1 else "")
        return {"Basis": f"{grid.basis!r}, on a grid of {size} by the {grid.rule} rule", "Propagator": propagator}

    def warn(self) -> None:
        if self._spectral_radius > 1:
            warn(
                f"The propagator is explosive (spectral radius {self._spectral_radius:.3f}): long forecasts grow "
                "without bound. A pattern that stays in place may need covariates."
            )

    def plots(self) -> dict[str, Callable[..., Any]]:
        means, errors = partial(self._plot_maps, "mean"), partial(self._plot_maps, "se")
        return {"maps": means, "errors": errors, "flow": self._plot_flow}

    def _plot_maps(self, what: str, level: float = 0.95) -> Any:
        return self.predict(None, 0, None).plot(level, what=what)

    def _plot_flow(self) -> Any:
        propagator, params, bounds = self._dynamics.propagator, self._params[0], self._grid.bounds
        sites = lattice_points([np.linspace(lower, upper, 23)[1::2] for lower, upper in bounds])
        middle = bounds.mean(axis=1)
        movement, reach = propagator.movement(params, sites)
        around = [np.linspace(centre - reach, centre + reach, 161) for centre in middle]
        kernel = propagator.kernel(params, middle[None], lattice_points(around))[0]
        return maps.flow(bounds, self._columns.site_table(sites), movement, around, kernel)

    @cached_property
    def _spectral_radius(self) -> float:
        """The largest factor by which a pattern grows in a step."""
        return float(np.abs(np.linalg.eigvals(self.conditional.source.system.transition[0, 0])).max())

    @property
    def _other_covariates(self) -> set[str]:
        return set(self._columns.covariates) - set(self._columns.coordinates)

    def _later(self, y: Any) -> Records:
        later = read_records(as_table(y, self._columns.value), self._columns, after=self._records.times)
        require_inside(later.sites, self._grid.bounds, self._columns.coordinates)
        return later

    def _ahead(self, steps: int) -> Moments:
        return self.conditional.predict(self.conditional.frontier.empty(steps)).states

    def _process(self, states: Moments, sites: np.ndarray) -> np.ndarray:
        """(2, steps, sites): the mean and variance of phi(s)' alpha."""
        out = np.empty((2, states.centre.shape[1], len(sites)))
        for rows, functions, values in self._grid.basis.tiles(sites, self._grid.bounds):
            for t in range(out.shape[1]):
                near = states.during(slice(t, t + 1)).entries(functions)
                out[:, t, rows] = np.array(near.project(values[None, None]))[:, 0, 0]
        return out

    def _at_records(self, states: Moments, records: Records) -> MeanVar:
        """The signal of each record, given the state of its time."""
        steps = range(len(records.times))
        parts = [self._process(states.during(slice(t, t + 1)), records.sites[records.at(t)])[:, 0] for t in steps]
        mean, var = np.hstack(parts)
        return MeanVar(mean + self._sites.trend(records.regressors, self._params), var)

    def _field(
        self, states: list[Moments], index: pd.Index, sites: Any, noisy: bool = False, with_trend: bool = True
    ) -> Field:
        """`sites` has a row per site or, if covariates change with time, a row per time and site."""
        columns, table = self._columns, self._columns.site_table(sites)
        points = numbers(table, columns.coordinates, "the coordinates")
        if columns.time in table:
            points = pd.DataFrame(points).drop_duplicates().to_numpy()
            needs_each_time = self._other_covariates or (noisy and columns.variance)
            table = _by_time_and_site(table, columns, index, points) if needs_each_time else columns.site_table(points)
        require_inside(points, self._grid.bounds, columns.coordinates)
        require_memory(80.0 * len(index) * len(points), f"A field of {len(points):,} sites at {len(index):,} times")
        trend: np.ndarray = np.full(len(points), np.nan)
        noise = self._sites.noise_var(self._params) if noisy else np.zeros(1)
        if with_trend:
            trend = self._sites.trend(regressors_of(table, columns.covariates), self._params).reshape(-1, len(points))
        if noisy and columns.variance:
            noise = numbers(table, [columns.variance], "the variances").reshape(-1, len(points))
        process, var = np.concatenate([self._process(each, points) for each in states], axis=1)
        mean = (trend + process)[None]
        prediction = NormalPrediction(MeanVar(mean, (var + noise)[None]), MeanVar(mean, var[None]), states[-1])
        return Field(prediction, process, index, columns.site_table(points), columns.value)


def _by_time_and_site(table: pd.DataFrame, columns: Columns, index: pd.Index, points: np.ndarray) -> pd.DataFrame:
    keys = [columns.time, *columns.coordinates]
    wanted = columns.site_table(np.tile(points, (len(index), 1))).assign(**{columns.time: index.repeat(len(points))})
    given = table.assign(**{columns.time: times.comparable(pd.Index(table[columns.time]), index)}).drop_duplicates(keys)
    found = wanted.merge(given, "left", keys, indicator=True)
    if (absent := found["_merge"] == "left_only").any():
        raise DataError(f"The table of sites has no covariates for {found.loc[absent, keys].iloc[0].to_dict()}.")
    return found
