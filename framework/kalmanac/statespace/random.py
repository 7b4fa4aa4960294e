"""Simulation, and draws of the states given data."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from kalmanac.errors import ModelError
from kalmanac.limits import require_memory
from kalmanac.statespace.smoothed import Smoothed
from kalmanac_backends import Engine, System


class Simulation(NamedTuple):
    """Simulated data and the states behind them."""

    y: Any
    states: Any


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}; it is {value!r}.")
    return int(value)


def normal_quantile(level: float) -> float:
    """How many standard deviations a central interval of this level reaches to each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; it is {level}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The random numbers of one task, which depend on the seed and the task's number alone."""
    return np.random.default_rng(np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=stream))


def simulate(engine: Engine, system: System, steps: int, rng: np.random.Generator, draws: int = 1) -> Simulation:
    """Data (N, draws, T, n) and states (N, draws, T, m)."""
    n, m = system.design.shape[2:]
    require_memory(32.0 * system.batch * steps * (m + n) * draws, f"Simulating {draws:,} x {steps:,} steps")
    states, y = engine.simulate(system, rng.standard_normal((system.batch, steps, m + n, draws)))
    return Simulation(np.moveaxis(y, -1, 1), np.moveaxis(states, -1, 1))


def sample(smoothed: Smoothed, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(N, draws, T, m) paths of the states given y; NaN for a state that the data leave open."""
    source, mean = smoothed._source, smoothed._moments.mean
    require_memory(24.0 * mean.size * draws, f"{draws:,} draws of {mean.shape[1]:,} steps", "Ask for fewer.")
    errors = source.engine.posterior_chain(source.system, source.y).draw(rng.standard_normal((*mean.shape, draws)))
    return np.moveaxis(mean[..., None] + errors, -1, 1)
