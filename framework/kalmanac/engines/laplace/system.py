"""A system whose observations are not Gaussian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base.checks import check_count
from kalmanac.base.errors import ModelError
from kalmanac.base.seeds import generator
from kalmanac.data.labels import Labelled, PerSeries
from kalmanac.data.observations import Window
from kalmanac.engines.laplace.prediction import Predictive, SampledPrediction
from kalmanac.engines.laplace.weighted import ImportanceSmoothing, MonteCarlo, Weighted
from kalmanac.families.assignment import Assignment, parse_family
from kalmanac.statespace.marginals import SystemAndData
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.system import StateSpace, with_data
from kalmanac_backends import Backend


@dataclass(frozen=True, eq=False)
class NonGaussian:
    """The states of `system`, observed through `family` given the signal obs_intercept + design @ state.

    Parameters
    ----------
    system : StateSpace
        Without obs_cov.
    family : Family, or a list with one per series

    Notes
    -----
    Draws come in antithetic pairs, and the same `seed` gives the same random numbers at any parameters.
    `backend="cupy"` runs the smoother and the draws on a GPU, which has not been tried on a real one.
    """

    system: StateSpace
    family: Any

    def __post_init__(self) -> None:
        if not isinstance(self.system, StateSpace) or self.system.obs_cov.any():
            raise ModelError("NonGaussian needs a StateSpace without obs_cov: the family describes the noise.")
        object.__setattr__(self, "family", parse_family(self.family))

    def mode(self, y: Any, *, backend: str = "numpy") -> Labelled:
        """The signal at the joint posterior mode, shaped as y."""
        return self.smooth(y, draws=0, backend=backend).signal_mode

    def loglik(self, y: Any, draws: int = 0, seed: int = 0, *, backend: str = "numpy") -> MonteCarlo | PerSeries:
        """The Laplace log-likelihood or, with draws, the sampled one: a float that also has `se` and `ess`."""
        return self.smooth(y, draws, seed, backend=backend).loglik

    def smooth(self, y: Any, draws: int = 1000, seed: int = 0, *, backend: str = "numpy") -> Weighted:
        """The posterior moments and weighted draws of the states and the signal."""
        return Weighted(self._smooth(with_data(self.system, y, Backend.of(backend)), draws, seed))

    def sample(self, y: Any, draws: int = 100, seed: int = 0, *, backend: str = "numpy") -> np.ndarray:
        """(draws, T, m) equally weighted paths of the states, resampled from ten times as many."""
        smoothed = self.smooth(y, 10 * check_count("draws", draws), seed, backend=backend)
        paths, weights = np.reshape(smoothed.draws, (-1, *smoothed.draws.shape[-3:])), np.atleast_2d(smoothed.weights)
        ranks = generator(seed, 1).random(draws)
        chosen = np.stack(
            [path[np.searchsorted(w.cumsum()[:-1], ranks)] for path, w in zip(paths, weights, strict=True)]
        )
        return chosen if smoothed.weights.ndim > 1 else chosen[0]

    def forecast(self, y: Any, steps: int, draws: int = 1000, seed: int = 0, *, backend: str = "numpy") -> Predictive:
        """The distribution of the next steps. Arrays that vary in time, the family's too, must cover them."""
        source = with_data(self.system, y, Backend.of(backend), ahead=check_count("steps", steps))
        longer = replace(source, y=np.pad(source.y, ((0, 0), (0, steps), (0, 0)), constant_values=np.nan))
        prediction = SampledPrediction(self._smooth(longer, check_count("draws", draws), seed), steps)
        return Predictive(prediction, source.labels.following(steps), source.y, source.labels)

    def simulate(self, steps: int | None = None, seed: int = 0) -> Simulation:
        """Data (T, n) and states (T, m). Diffuse states start at their `initial_mean`."""
        signal, states = map(np.asarray, self.system.simulate(steps, seed))
        x, rng = signal.reshape(-1, *signal.shape[-2:]), generator(seed, 1)
        density = Assignment(self.family, [""] * x.shape[2]).density(x, Window(0, x[..., :0]))
        return Simulation(density.sample(rng, x[..., None]).reshape(signal.shape), states)

    def _smooth(self, source: SystemAndData, draws: int, seed: int) -> ImportanceSmoothing:
        family, no_covariates = Assignment(self.family, source.labels.series), Window(0, source.y[..., :0])
        family.check(source.y, no_covariates, source.labels)
        return ImportanceSmoothing(
            source, family.density(source.y, no_covariates), check_count("draws", draws, 0), seed
        )
