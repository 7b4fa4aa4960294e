"""A model with a family at fixed parameters, with its data."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.base.arrays import digest
from kalmanac.base.errors import ModelError
from kalmanac.base.seeds import generator
from kalmanac.data.frontier import joined
from kalmanac.data.observations import Observations, Window
from kalmanac.engines.laplace.importance import Sample
from kalmanac.engines.laplace.mode import Laplace
from kalmanac.engines.laplace.objective import DRAWS, NonGaussianProblem
from kalmanac.engines.laplace.weighted import Predictive, Weighted, require_mode
from kalmanac.families.density import Density
from kalmanac.inference import residuals
from kalmanac.results.posterior import Posterior, bands


class NonGaussianPosterior(Posterior):
    """States and forecasts come from importance sampling, and residuals from the approximating model."""

    _base: NonGaussianProblem

    @cached_property
    def _laplace(self) -> Laplace:
        source = self.source
        laplace = Laplace(source.backend, source.system, self._density(self._base.data, 0), len(source.y))
        return require_mode(laplace, source.labels)

    @cached_property
    def states(self) -> Weighted:
        return self._weighted(self._base.draws)

    @property
    def initial_state(self) -> Any:
        raise ModelError("The state at time 0 is only available for Gaussian data.")

    def fitted_bands(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        signals = np.stack(bands(self.states._signal, level), axis=-1)
        with np.errstate(all="ignore"):
            curves = self._laplace.density.each(lambda family, _, x: family.curve(x), signals)
        return curves[..., 0], curves[..., 1], curves[..., 2]

    def residuals(self, kind: str, standardize: bool) -> np.ndarray:
        """Those of the approximating model, without the values at which the density is not log-concave."""
        pseudo = self._laplace.pseudo
        usable = pseudo.curvature > 1e-12 * pseudo.curvature.max(axis=1, keepdims=True)
        system = pseudo.system._replace(obs_cov=np.abs(pseudo.system.obs_cov))
        return residuals.gaussian(
            replace(self.source, system=system, y=np.where(usable, pseudo.y, np.nan)), kind, standardize
        )

    def expected_information(self, points: np.ndarray) -> np.ndarray:
        raise ModelError("Harvey's form of the information is for Gaussian data; use method='observed'.")

    @cached_property
    def comparison_key(self) -> str:
        source = self.source
        start = self._diffuse_part(
            replace(source, system=source.system._replace(obs_cov=np.ones((1, 1, source.y.shape[2]))))
        )
        discrete = any(family.discrete for family, _ in self._density(self._base.data, 0).groups)
        return f"{digest(source.y)}{'-counts' * discrete} {start}"

    def simulate(self, rng: np.random.Generator, anchored: bool = True) -> tuple[np.ndarray, np.ndarray]:
        signal, states = super().simulate(rng, anchored)
        density = self._density(self._base.data, 0)
        return density.each(lambda family, _, x: family.sample(rng, x), signal[..., None])[..., 0], states

    def replica(self, rng: np.random.Generator, kind: str) -> np.ndarray:
        if kind != "parametric":
            raise ModelError("A model with a family has no innovations to resample; use kind='parametric'.")
        return super().replica(rng, kind)

    def forecast(self, steps: int, covariates: Any, names: tuple[str, ...]) -> Predictive:
        problem, future = self._base, self._frontier.empty(steps, covariates, names)
        longer = NonGaussianPosterior(problem.with_data(joined([problem.data, future])), self.params, np.nan)
        history, rng = (problem.data.y, problem.data.labels), generator(problem.settings.seed, 1)
        density = self._density(future, problem.data.steps)
        return Predictive(longer._weighted(problem.draws or DRAWS), density, future.labels, history, rng)

    def append(self, y: Any, covariates: Any, names: tuple[str, ...]) -> Posterior:
        """The mode moves at every step, so this costs a pass over all the data."""
        future = self._later(y, covariates, names)
        window = Window(self._base.data.steps, future.covariates[:, : future.steps])
        self._base.assignment.check(future.y, window, future.labels)
        return self._recomputed(future)

    def facts(self) -> dict[str, str]:
        sample = self.states._sample
        if sample is None:
            return {"Likelihood": "Laplace's approximation"}
        error, draws = np.linalg.norm(sample.loglik_se), 2 * sample.pairs
        return {
            "Monte Carlo": f"error {error:.2g} in the log-likelihood; {sample.ess.min():.0f} of {draws} draws effective"
        }

    def warn(self) -> None:
        _ = self.states

    def _weighted(self, draws: int) -> Weighted:
        if not draws:
            return Weighted(self.source, self._laplace, None)
        return Weighted(
            self.source, self._laplace, Sample(self._laplace, draws, generator(self._base.settings.seed)).warn()
        )

    def _density(self, data: Observations, first: int) -> Density:
        return self._base.assignment.density(data.y, Window(first, data.covariates[:, : data.steps]), self.params[None])
