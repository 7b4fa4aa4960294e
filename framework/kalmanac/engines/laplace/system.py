"""A system whose observations are not Gaussian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base import ModelError, check_count, generator
from kalmanac.data import Labelled, PerSeries, Window
from kalmanac.engines.laplace.filtering import WeightedFiltered
from kalmanac.engines.laplace.prediction import Predictive, SampledPrediction
from kalmanac.engines.laplace.weighted import CANDIDATES, ImportanceSmoothing, MonteCarlo, Weighted
from kalmanac.families.assignment import Assignment, parse_family
from kalmanac.statespace import Simulation, StateSpace, SystemAndData, with_data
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

    Examples
    --------
    >>> import kalmanac as km
    >>> counts = km.NonGaussian(km.StateSpace(transition=0.9, state_cov=0.1, design=1.0), km.families.Poisson())
    >>> counts.mode([0, 1, 4, 2]).round(2).tolist()
    [0.2, 0.36, 0.57, 0.54]
    """

    system: StateSpace
    family: Any

    def __post_init__(self) -> None:
        if not isinstance(self.system, StateSpace) or self.system.obs_cov.any():
            raise ModelError("NonGaussian needs a StateSpace without obs_cov: the family describes the noise.")
        object.__setattr__(self, "family", parse_family(self.family))

    def mode(self, y: Any, *, backend: str = "numpy") -> Labelled:
        """The signal at the joint posterior mode.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        backend : {"numpy", "cupy"}

        Returns
        -------
        array or table
            Shaped as y.
        """
        return self.smooth(y, draws=0, backend=backend).signal_mode

    def loglik(self, y: Any, draws: int = 0, seed: int = 0, *, backend: str = "numpy") -> MonteCarlo | PerSeries:
        """The log-likelihood.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        draws, seed : int
            Importance draws, and the source of their randomness. Without draws it is Laplace's approximation.
        backend : {"numpy", "cupy"}

        Returns
        -------
        MonteCarlo
            A float that also has `se` and `ess`. A batch gives a plain value for each series.
        """
        return self.smooth(y, draws, seed, backend=backend).loglik

    def filter(self, y: Any, draws: int = 1000, seed: int = 0, *, backend: str = "numpy") -> WeightedFiltered:
        """The states given the data up to each step. Its cost grows with the square of their number.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        draws, seed : int
            Importance draws for each step, and the source of their randomness. Without draws it gives the modes.
        backend : {"numpy", "cupy"}

        Returns
        -------
        WeightedFiltered
        """
        return WeightedFiltered(self._smooth(with_data(self.system, y, Backend.of(backend)), draws, seed))

    def smooth(self, y: Any, draws: int = 1000, seed: int = 0, *, backend: str = "numpy") -> Weighted:
        """The posterior moments and weighted draws of the states and the signal.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        draws, seed : int
            How many importance draws, and the source of their randomness.
        backend : {"numpy", "cupy"}

        Returns
        -------
        Weighted
        """
        return Weighted(self._smooth(with_data(self.system, y, Backend.of(backend)), draws, seed))

    def sample(
        self, y: Any, draws: int = 100, seed: int = 0, *, of: str = "states", backend: str = "numpy"
    ) -> np.ndarray:
        """Draw equally weighted paths given y.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        draws, seed : int
            How many paths, and the source of their randomness. They are resampled from ten times as many.
        of : {"states", "signal", "state_disturbances"}
        backend : {"numpy", "cupy"}

        Returns
        -------
        numpy.ndarray
            (draws, T, m) or (draws, T, n), after an axis for any batch.
        """
        source = with_data(self.system, y, Backend.of(backend))
        paths = self._smooth(source, CANDIDATES * check_count("draws", draws), seed).resampled(draws, of)
        return source.labels.unbatched(paths)

    def forecast(self, y: Any, steps: int, draws: int = 1000, seed: int = 0, *, backend: str = "numpy") -> Predictive:
        """The distribution of the steps after y.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        steps : int
            How many. Arrays that vary in time, the family's too, must cover them.
        draws, seed : int
            How many importance draws, and the source of their randomness.
        backend : {"numpy", "cupy"}

        Returns
        -------
        Predictive
        """
        steps = check_count("steps", steps, limit="forecast")
        source = with_data(self.system, y, Backend.of(backend), ahead=steps)
        longer = replace(source, y=np.pad(source.y, ((0, 0), (0, steps), (0, 0)), constant_values=np.nan))
        prediction = SampledPrediction(self._smooth(longer, check_count("draws", draws), seed), steps)
        return Predictive(prediction, source.labels.following(steps), source.y, source.labels)

    def simulate(self, steps: int | None = None, seed: int = 0) -> Simulation:
        """Draw data. Diffuse states start at their `initial_mean`.

        Parameters
        ----------
        steps : int, optional
            By default the length of the time-varying arrays.
        seed : int

        Returns
        -------
        Simulation
            Data (T, n) and states (T, m).
        """
        signal, states = map(np.asarray, self.system.simulate(steps, seed))
        x, rng = signal.reshape(-1, *signal.shape[-2:]), generator(seed, 1)
        density = Assignment(self.family, [""] * x.shape[2]).density(x, Window(0, x[..., :0]))
        return Simulation(density.sample(rng, x[..., None]).reshape(signal.shape), states)

    def _smooth(self, source: SystemAndData, draws: int, seed: int) -> ImportanceSmoothing:
        family, no_covariates = Assignment(self.family, source.labels.series), Window(0, source.y[..., :0])
        family.check(source.y, no_covariates, source.labels)
        source = replace(source, y=family.informative(source.y, no_covariates))
        density = family.density(source.y, no_covariates)
        return ImportanceSmoothing(source, density, check_count("draws", draws, 0), seed)
