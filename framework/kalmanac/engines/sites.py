"""Values at sites, which see a field through its basis."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanac.base import DataError, digest
from kalmanac.data import Labels, Observations
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.families.assignment import Assignment
from kalmanac.parameters.constraints import Logarithmic, Rotated
from kalmanac.parameters.space import ParameterSpace
from kalmanac.spatial.records import Columns, Records
from kalmanac.spatial.reduction import Reduced
from kalmanac_backends import LOG_2PI, System


class ObservedSites:
    """z = phi(s)' state + x(s)' beta + noise, reduced so that an evaluation costs the same for any number of values."""

    is_reduced = True
    covariates: Sequence[str] = ()
    family: Assignment | None = None

    def __init__(self, records: Records, reduced: Reduced, columns: Columns, space: ParameterSpace) -> None:
        """Add obs_var, unless the variances are known, and beta to `space`."""
        self._name, covariates = columns.value, columns.covariates
        self._noise = None if records.variances is not None else int(space.add("obs_var", None, Logarithmic())[0])
        uncorrelated = Rotated(reduced.beta, np.linalg.inv(reduced.triangle) * np.sqrt(reduced.variance or 1.0) / 10)
        self._beta = space.add("beta", ["intercept", *covariates] if covariates else None, uncorrelated)
        self.differentiates = ("obs_intercept", *(() if self._noise is None else ("obs_cov",)))
        self._take(records, reduced)

    def _take(self, records: Records, reduced: Reduced) -> None:
        self.data, self.reduced, self.counts = records, reduced, np.array([len(records.z)])
        steps, count, _ = reduced.columns.shape
        labels = Labels(tuple(f"{self._name}.{i + 1}" for i in range(count)), records.times)
        self.rows = Observations(np.ascontiguousarray(reduced.columns[None, ..., -1]), np.empty((1, steps, 0)), labels)
        self._regressors = np.nan_to_num(reduced.columns[..., :-1]) @ reduced.triangle

    def with_data(self, data: Records) -> "ObservedSites":
        other = copy.copy(self)
        other._take(data, Reduced(data, self.reduced.basis, self.reduced.bounds))  # noqa: SLF001
        return other

    def noise_var(self, params: np.ndarray) -> np.ndarray:
        """(B,) obs_var; 1 where the data are weighted by known variances."""
        return np.ones(len(params)) if self._noise is None else params[:, self._noise]

    def noise_of(self, records: Records, params: np.ndarray) -> np.ndarray:
        """The noise variance of each record, at parameters (1, p)."""
        return np.full(len(records.z), self.noise_var(params)[0]) if records.variances is None else records.variances

    def trend(self, regressors: np.ndarray, params: np.ndarray) -> np.ndarray:
        """x' beta for each row of regressors, at parameters (1, p)."""
        return regressors @ params[0, self._beta]

    def measure(self, system: System, params: np.ndarray) -> System:
        obs_cov = self.noise_var(params)[:, None, None].repeat(self._regressors.shape[1], axis=2)
        intercept = (self._regressors @ (params[:, self._beta] - self.reduced.beta)[:, None, :, None])[..., 0]
        return system._replace(design=self.reduced.design[None], obs_cov=obs_cov, obs_intercept=intercept)

    def add_adjoint(self, gradient: np.ndarray, score: dict[str, np.ndarray]) -> None:
        if self._noise is not None:
            gradient[:, self._noise] = score["obs_cov"].sum(axis=(1, 2))
        gradient[:, self._beta] = np.tensordot(score["obs_intercept"], self._regressors, 2)

    def remainder(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the reduction drops are noise alone."""
        reduced, variance, gradient = self.reduced, self.noise_var(params), np.zeros_like(params)
        shift = (reduced.beta - params[:, self._beta]) @ reduced.triangle.T
        combination = np.column_stack([shift, np.ones(len(params))])  # of [regressors | z], that gives the noise
        products = combination @ reduced.rest
        squares = (products * combination).sum(axis=1)
        gradient[:, self._beta] = products[:, :-1] @ reduced.triangle / variance[:, None]
        if self._noise is not None:
            gradient[:, self._noise] = 0.5 * (squares / variance - reduced.rest_count) / variance
        deviance = reduced.rest_count * (LOG_2PI + np.log(variance)) + squares / variance
        return reduced.log_weights - 0.5 * deviance, gradient

    def start(self, dynamics: Dynamics) -> Start:
        candidates, scale = dynamics.start(self.reduced)
        candidates[..., self._beta] = self.reduced.beta
        if self._noise is not None:
            candidates[..., self._noise] = scale[:, self._noise] = self.reduced.noise_guess
        return Start(candidates, scale)

    def check(self) -> None:
        if len(np.unique(self.data.step)) < 2:
            raise DataError("An IDEM needs observations at two times or more to learn how the field moves.")
        if self.reduced.variance <= 1e-24 * np.mean(self.data.z**2):
            raise DataError(
                "The values are constant, or exactly a function of the covariates: there is no field to fit."
            )

    def as_gaussian(self) -> "ObservedSites":
        return self

    def digest(self) -> str:
        return digest(np.column_stack([self.data.step, self.data.sites, self.data.z]))

    def simulated(self, rng: np.random.Generator, rows: np.ndarray, states: np.ndarray, params: np.ndarray) -> Records:
        records = self.data
        z = self.trend(records.regressors, params) + rng.normal(0.0, np.sqrt(self.noise_of(records, params)))
        for step, state in enumerate(states[0]):
            own = records.at(step)
            for sites, functions, values in self.reduced.basis.tiles(records.sites[own], self.reduced.bounds):
                z[own.start + sites] += values @ state[functions]
        return replace(records, z=z)

    def batched(self, copies: list[Records]) -> list[Records]:
        return copies
