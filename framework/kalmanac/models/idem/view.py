"""An IDEM at fixed parameters, with its data."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base.arrays import digest
from kalmanac.base.errors import DataError, KalmanacWarning, ModelError
from kalmanac.base.limits import require_memory
from kalmanac.data import times
from kalmanac.data.labels import Labels
from kalmanac.estimation.problem import Problem
from kalmanac.models.idem.model import IDEM, require_inside
from kalmanac.models.idem.problem import IDEMProblem
from kalmanac.results.field import Field
from kalmanac.results.posterior import Posterior
from kalmanac.spatial.bases import even_points
from kalmanac.spatial.records import Records, as_table, numbers, read_records, regressors_of
from kalmanac.statespace.filtered import Filtered
from kalmanac.statespace.forecast import Forecast
from kalmanac.statespace.moments import Moments
from kalmanac.statespace.random import Simulation

_MAP_POINTS = 60


class IDEMPosterior(Posterior):
    """`system` and `states` are over the reduced data; everything else is in terms of the sites."""

    _base: IDEMProblem

    @property
    def model(self) -> IDEM:
        """The model with its basis placed and its grid chosen."""
        return self._base.mapping.model

    @cached_property
    def spectral_radius(self) -> float:
        """The largest factor by which a pattern grows in a step."""
        return float(np.abs(np.linalg.eigvals(self.source.system.transition[0, 0])).max())

    def warn(self) -> None:
        if self.spectral_radius > 1:
            warnings.warn(
                f"The propagator is explosive (spectral radius {self.spectral_radius:.3f}): long forecasts grow "
                "without bound. A pattern that stays in place may need covariates.",
                KalmanacWarning,
                3,
            )

    def facts(self) -> dict[str, str]:
        model, radius = self.model, self.spectral_radius
        return {
            "Basis": f"{model.basis!r}, on a grid of {' x '.join(map(str, model.grid))} by the {model.rule} rule",
            "Propagator": f"spectral radius {radius:.3f}" + ", which is explosive" * (radius > 1),
        }

    @cached_property
    def comparison_key(self) -> str:
        records = self._base.records
        data = digest(np.column_stack([records.step, records.sites, records.z]))
        return f"{data} {self._diffuse_part(self.source) if self.model.initial_var == 'flat' else 'proper'}"

    def map_sites(self) -> pd.DataFrame:
        """A regular grid over the bounds."""
        bounds = np.array(self.model.bounds)
        extent, longest = np.ptp(bounds, axis=1), _MAP_POINTS * (4 if len(bounds) == 1 else 1)
        return self.model._site_table(even_points(bounds, np.maximum(longest * extent / extent.max(), 20)))

    def predict(self, sites: Any, steps: int, covariates: Any) -> Field:
        """The field at every time of the data, and `steps` more."""
        past, index = self.states._moments, self._base.records.times
        states = [*_each_step(past), *self._ahead(steps)]
        if sites is None and covariates is None:
            sites = self.map_sites()
            if set(self.model.covariates) - set(sites):  # the other covariates are unknown there
                return self._field(states, index.append(times.extend(index, steps)), sites, trend=False)
        return self._field(states, index.append(times.extend(index, steps)), covariates if sites is None else sites)

    def forecast(self, steps: int, covariates: Any, names: tuple[str, ...]) -> Field:
        """At the sites of the table `covariates`; by default at those of the last time that has data."""
        records, model = self._base.records, self.model
        if covariates is None:
            last = records.at(records.step[-1])
            covariates = model._site_table(records.sites[last])
            if records.variances is not None:
                covariates[model.variance] = records.variances[last]
        return self._field(self._ahead(steps), times.extend(records.times, steps), covariates, noisy=True)

    def forecast_score(self, y: Any, covariates: Any, names: tuple[str, ...]) -> dict[str, float]:
        later = self._later_records(y)
        mean, var = (values[None, :, None] for values in self._at_records(self._ahead(len(later.times)), later))
        labels, noise = Labels((self.model.value,)), self._noise(later)[None, :, None]
        return Forecast(mean, var + noise, (mean, var), labels, (mean, labels))._score(later.z[None, :, None])

    def append(self, y: Any, covariates: Any, names: tuple[str, ...]) -> Posterior:
        """The data are reduced afresh, so this costs a pass over all of them."""
        problem = IDEMProblem(self.model, self._base.records.followed_by(self._later_records(y)), self._base.settings)
        return problem.posterior(self.params, problem.loglik(self.params))

    def labelled_residuals(self, kind: str, standardize: bool) -> Any:
        """A long table of the data with each value's residual."""
        if kind == "state":
            return super().labelled_residuals(kind, standardize)
        if kind not in ("innovations", "smoothed"):
            raise ModelError(f"An IDEM's residuals are 'innovations', 'smoothed' or 'state', not {kind!r}.")
        records = self._base.records
        moments = self.states._moments if kind == "smoothed" else Filtered(self.source)._predicted
        mean, var = self._at_records(_each_step(moments), records)
        variance = self._noise(records) + (-var if kind == "smoothed" else var)
        return self._table(records).assign(
            residual=(records.z - mean) / (np.sqrt(np.abs(variance)) if standardize else 1)
        )

    def diagnostics(self, lags: int | None) -> pd.DataFrame:
        """The mean and standard deviation of the standardised innovations at each time."""
        by_time = self.labelled_residuals("innovations", True).groupby(self.model.time)["residual"]
        return by_time.agg(n="count", mean="mean", sd="std")

    def simulation(self, rng: np.random.Generator, anchored: bool = True) -> Simulation:
        records, states = self._simulated(rng, anchored)
        return Simulation(self._table(records), self.source.labels.table(states, self.source.states, "state"))

    def replicas(self, rngs: list[np.random.Generator], kind: str) -> list[Problem]:
        if kind != "parametric":
            raise ModelError(
                "An IDEM's sites may differ by time, so it has no innovations to resample; use kind='parametric'."
            )
        return [IDEMProblem(self.model, self._simulated(rng, True)[0], self._base.settings) for rng in rngs]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"states": self.states.to_frame(), "field": self.predict(None, 0, None).to_frame()}

    def plots(self) -> dict[str, Any]:
        from kalmanac.plots import maps

        return maps.PLOTS

    def _later_records(self, y: Any) -> Records:
        later = read_records(as_table(y, self.model.value), self.model, after=self._base.records.times)
        require_inside(later.sites, np.array(self.model.bounds), self.model.coordinates)
        return later

    def _ahead(self, steps: int) -> list[Moments]:
        """The state at each of the next steps."""
        system, state, states = self.source.system, _each_step(self.states._moments)[-1], []
        require_memory(8.0 * steps * system.transition.size, f"A forecast of {steps:,} steps")
        for _ in range(steps):
            states.append(state := state.mapped(system.transition, system.state_intercept, system.state_cov))
        return states

    def _process(self, states: list[Moments], sites: np.ndarray) -> np.ndarray:
        """(2, states, sites): the mean and variance of phi(s)' alpha."""
        out = np.empty((2, len(states), len(sites)))
        for rows, columns, values in self.model.basis.tiles(sites, np.array(self.model.bounds)):
            for t, state in enumerate(states):
                near = Moments(
                    state.centre[..., columns], state.spread[..., columns[:, None], columns], _rows(state.open, columns)
                )
                out[:, t, rows] = np.array(near.marginals(values[None, None], 0.0))[:, 0, 0]
        return out

    def _at_records(self, states: list[Moments], records: Records) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each record and the variance of that mean, given the state of its time."""
        mean, var = np.hstack(
            [self._process([state], records.sites[records.at(t)])[:, 0] for t, state in enumerate(states)]
        )
        return mean + records.regressors @ self.params[self._base.mapping.beta], var

    def _field(
        self, states: list[Moments], index: pd.Index, sites: Any, noisy: bool = False, trend: bool = True
    ) -> Field:
        """`sites` has a row per site or, if covariates change with time, a row per time and site."""
        model, table = self.model, self.model._site_table(sites)
        coordinates = list(model.coordinates)
        points = numbers(table, coordinates, "the coordinates")
        if model.time in table:
            points = pd.DataFrame(points).drop_duplicates().to_numpy()
            if set(model.covariates) - set(coordinates) or (noisy and model.variance):
                table = _by_time_and_site(table, model, index, points)
            else:
                table = model._site_table(points)
        require_inside(points, np.array(model.bounds), model.coordinates)
        require_memory(80.0 * len(index) * len(points), f"A field of {len(points):,} sites at {len(index):,} times")
        level = (
            regressors_of(table, model.covariates) @ self.params[self._base.mapping.beta]
            if trend
            else np.full(len(points), np.nan)
        )
        noise = np.zeros(len(points))
        if noisy and model.variance:
            noise = numbers(table, [model.variance], "the variances").ravel()
        elif noisy:
            noise += self._base.mapping.obs_var(self.params[None])
        process, var = self._process(states, points)
        shape = (-1, len(points))
        return Field(
            index, model._site_table(points), level.reshape(shape), process, var, noise.reshape(shape), model.value
        )

    def _noise(self, records: Records) -> np.ndarray:
        known = np.ones(len(records.z)) if records.variances is None else records.variances
        return known * self._base.mapping.obs_var(self.params[None])

    def _simulated(self, rng: np.random.Generator, anchored: bool) -> tuple[Records, np.ndarray]:
        records, states = self._base.records, self.simulate(rng, anchored)[1]
        z = records.regressors @ self.params[self._base.mapping.beta] + rng.normal(0.0, np.sqrt(self._noise(records)))
        for t, state in enumerate(states[0]):
            for rows, columns, values in self.model.basis.tiles(
                records.sites[records.at(t)], np.array(self.model.bounds)
            ):
                z[records.at(t).start + rows] += values @ state[columns]
        return replace(records, z=z), states

    def _table(self, records: Records) -> pd.DataFrame:
        model = self.model
        columns = {model.time: records.times[records.step]} | dict(zip(model.coordinates, records.sites.T, strict=True))
        columns |= {model.value: records.z} | dict(zip(model.covariates, records.regressors.T[1:], strict=True))
        return pd.DataFrame(columns | ({model.variance: records.variances} if model.variance else {}))


def _each_step(moments: Moments) -> list[Moments]:
    def open_at(t: int) -> np.ndarray | None:
        return None if moments.open is None or t >= moments.open.shape[1] else moments.open[:, t : t + 1]

    steps = range(moments.centre.shape[1])
    return [Moments(moments.centre[:, t : t + 1], moments.spread[:, t : t + 1], open_at(t)) for t in steps]


def _rows(directions: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if directions is None else directions[..., rows, :]


def _by_time_and_site(table: pd.DataFrame, model: IDEM, index: pd.Index, points: np.ndarray) -> pd.DataFrame:
    keys = [model.time, *model.coordinates]
    wanted = model._site_table(np.tile(points, (len(index), 1))).assign(**{model.time: index.repeat(len(points))})
    given = table.assign(**{model.time: times.comparable(pd.Index(table[model.time]), index)}).drop_duplicates(keys)
    found = wanted.merge(given, "left", keys, indicator=True)
    if (absent := found["_merge"] == "left_only").any():
        raise DataError(f"The table of sites has no covariates for {found.loc[absent, keys].iloc[0].to_dict()}.")
    return found
