"""A model with a family at fixed parameters, with its data."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kalmanac.data import Frontier, Observations, joined
from kalmanac.engines.bound import BoundModel
from kalmanac.engines.laplace.expectations import family_of
from kalmanac.engines.laplace.filtering import WeightedFiltered, filtered_by_step
from kalmanac.engines.laplace.particles import Particles
from kalmanac.engines.laplace.prediction import Predictive, SampledPrediction
from kalmanac.engines.laplace.weighted import CANDIDATES, ImportanceSmoothing, Weighted
from kalmanac.engines.options import DRAWS
from kalmanac.engines.protocols import Conditional, Objective, on_other_data, system_after
from kalmanac.statespace import Forecast, Marginals, Moments, Prediction, StateEstimates, SystemAndData
from kalmanac.statespace.random import continue_paths


class LaplaceConditional:
    """States and predictions come from importance sampling, and residuals from the approximating model."""

    forecast_type: type[Forecast] = Predictive

    def __init__(self, objective: Objective, params: np.ndarray, loglik: float) -> None:
        self.objective, self.params, self.loglik, self._model = objective, params, loglik, objective.model
        self.dynamics, self.n_obs = objective.model.dynamics, int(objective.model.n_obs.sum())

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier.of(self._model.observed.rows)

    @cached_property
    def source(self) -> SystemAndData:
        return self._model.at(self.params)

    @cached_property
    def gaussian_form(self) -> SystemAndData:
        """Without the values at which the density is not log-concave."""
        pseudo = self._smoothing.laplace.pseudo
        usable = pseudo.curvature > 1e-12 * pseudo.curvature.max(axis=1, keepdims=True)
        system = pseudo.system._replace(obs_cov=np.abs(pseudo.system.obs_cov))
        return replace(self.source, system=system, y=np.where(usable, pseudo.y, np.nan))

    @cached_property
    def marginals(self) -> Marginals:
        return self._smoothing.marginals

    def states(self) -> StateEstimates:
        return Weighted(self._smoothing)

    def filtered(self) -> list[Moments]:
        return filtered_by_step(self._smoothing)

    def filtered_states(self) -> StateEstimates:
        return WeightedFiltered(self._smoothing)

    def last(self) -> Moments:
        return self.marginals.moments.during(slice(self.source.y.shape[1] - 1, None))

    def sample(self, draws: int, seed: int) -> np.ndarray:
        return self._smooth(self._model, CANDIDATES * draws, seed).resampled(draws)

    def fitted(self, level: float) -> np.ndarray:
        signals = np.stack(self.marginals.signal.band(level), axis=-1)
        with np.errstate(all="ignore"):
            curves = self._smoothing.laplace.density.each(lambda family, _, x: family.curve(x), signals)
        return np.moveaxis(curves, -1, 0)

    def predict(self, future: Observations) -> Prediction:
        empty = replace(future, y=np.full(future.y.shape, np.nan))
        longer = self._model.with_data(joined([self._model.observed.rows, empty]))
        return SampledPrediction(self._smooth(longer, longer.options.n_draws or DRAWS), future.steps)

    def paths(self, future: Observations, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        model, system = self._model, system_after(self, future)
        most = DRAWS if len(self.params) == 1 else model.options.n_draws or DRAWS  # for each of many parameter draws
        sample = self._smooth(model, min(CANDIDATES * draws, 2 * most), int(rng.integers(2**62))).drawn
        last = Particles.of(sample, model.observed.rows.steps - 1, rng).pick(rng, draws)
        signals = continue_paths(model.backend_beside_search, system, last, future.steps, rng)[0]
        ahead = future.window._replace(first=model.observed.rows.steps)
        density, x = family_of(model).density(future.y, ahead, self.params), np.moveaxis(signals, 1, -1)
        levels, y = density.each(lambda family, _, each: family.curve(each), x), density.sample(rng, x)
        paths = signals, np.moveaxis(levels, -1, 1), np.moveaxis(y, -1, 1)
        return paths if model.unlearned is None else tuple(np.where(model.unlearned[:, None], np.nan, p) for p in paths)

    def update(self, later: Observations) -> Conditional:
        """The mode moves at every step, so this costs a pass over all the data."""
        rows, family = self._model.observed.rows, family_of(self._model)
        family.check(later.y, later.window_with_gaps._replace(first=rows.steps), later.labels)
        return on_other_data(self, joined([rows, later]))

    def facts(self) -> dict[str, str]:
        if (sample := self._smoothing.sample) is None:
            return {"Likelihood": "Laplace's approximation"}
        error, effective = np.linalg.norm(sample.loglik_se), f"{sample.ess.min():.0f} of {2 * sample.pairs}"
        return {"Monte Carlo": f"error {error:.2g} in the log-likelihood; {effective} draws effective"}

    @cached_property
    def _smoothing(self) -> ImportanceSmoothing:
        return self._smooth(self._model, self._model.options.n_draws)

    def _smooth(self, model: BoundModel, draws: int, seed: int | None = None) -> ImportanceSmoothing:
        density = family_of(model).density(model.observed.rows.y, model.observed.rows.window_with_gaps, self.params)
        return ImportanceSmoothing(model.at(self.params), density, draws, model.options.seed if seed is None else seed)
