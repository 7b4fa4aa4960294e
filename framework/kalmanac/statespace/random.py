"""Simulation, and draws of the states given data."""

from typing import NamedTuple

import numpy as np

from kalmanac.base import ModelError, at_step, nan_like, require_memory
from kalmanac.data import Labelled
from kalmanac.statespace.arrays import during, noise_given_seen
from kalmanac.statespace.marginals import Marginals
from kalmanac_backends import HOST, Backend, System, linalg

DRAWN = ("states", "signal", "obs_disturbances", "state_disturbances")


class Simulation(NamedTuple):
    """Simulated data and the states behind them.

    Attributes
    ----------
    y
        The data, (T, n); for a field, a long table.
    states
        (T, m) the states.
    """

    y: Labelled
    states: Labelled


def simulate(
    backend: Backend, system: System, steps: int, rng: np.random.Generator, draws: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Data (N, draws, T, n) and states (N, draws, T, m)."""
    n, m = system.design.shape[2:]
    require_memory(32.0 * system.batch * steps * (m + n) * draws, f"Simulating {draws:,} x {steps:,} steps")
    states, y = backend.simulate(system, rng.standard_normal((system.batch, steps, m + n, draws)))
    return np.moveaxis(y, -1, 1), np.moveaxis(states, -1, 1)


def sample(smoothed: Marginals, draws: int, rng: np.random.Generator, of: str = "states") -> np.ndarray:
    """(N, draws, T, m or n) paths given y."""
    source, mean = smoothed.source, smoothed.moments.centre
    values = mean.size + (source.y.size if of in ("signal", "obs_disturbances") else 0)
    require_memory(24.0 * values * draws, f"{draws:,} draws of {mean.shape[1]:,} steps", "Ask for fewer.")
    errors = source.backend.posterior_chain(source.system, source.y).draw(rng.standard_normal((*mean.shape, draws)))
    return paths_of(of, mean[..., None] + errors, smoothed, rng)


def paths_of(what: str, states: np.ndarray, smoothed: Marginals, rng: np.random.Generator) -> np.ndarray:
    """(N, draws, T, m or n) from draws of the states (N, T, m, draws); NaN where the data leave a value open."""
    system, y = smoothed.source.system, smoothed.source.y
    if what not in DRAWN:
        raise ModelError(f"Draws are of one of {', '.join(DRAWN)}; not {what!r}.")
    if what == "states":
        paths = nan_like(smoothed.moments.mean[..., None], states)
    elif what == "state_disturbances":  # the last leads beyond the data, which say nothing of it
        steps = during(system, 0, y.shape[1] - 1)
        earlier = states[:, 1:] - steps.state_intercept[..., None] - steps.transition @ states[:, :-1]
        last = linalg.root(HOST, system.state_cov[:, -1:]) @ rng.standard_normal(states[:, :1].shape)
        paths = np.concatenate([earlier, last], axis=1)
    else:
        signals = system.obs_intercept[..., None] + system.design @ states
        paths = nan_like(smoothed.signal.mean[..., None], signals)
        if what == "obs_disturbances":
            slope, left = noise_given_seen(system, ~np.isnan(y))
            fresh = linalg.root(HOST, left) @ rng.standard_normal(signals.shape)
            paths = slope @ np.where(np.isnan(y)[..., None], 0.0, y[..., None] - signals) + fresh
    return np.moveaxis(paths, -1, 1)


def continue_paths(
    backend: Backend, system: System, last: np.ndarray, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Signals and data (N, draws, steps, n) after the states `last` (N, draws, m), with which `system` begins."""
    batch, draws, m = last.shape
    from_zero = system._replace(initial_mean=np.zeros((batch, m)), initial_cov=np.zeros((1, m, m)))
    y, states = (each[:, :, 1:] for each in simulate(backend, from_zero, steps + 1, rng, draws))
    signals = np.empty_like(y)
    for t in range(steps):
        last, design = last @ at_step(system.transition, t).mT, at_step(system.design, t + 1).mT
        y[:, :, t] += last @ design
        signals[:, :, t] = (last + states[:, :, t]) @ design + at_step(system.obs_intercept, t + 1)[:, None]
    return signals, y
