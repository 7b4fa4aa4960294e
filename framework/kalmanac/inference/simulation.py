"""Data like the observed ones, from a model at fixed parameters."""

from typing import Any

import numpy as np

from kalmanac.engines.protocols import CanSimulate, Conditional
from kalmanac.statespace import simulate


def simulate_data(conditional: Conditional, rng: np.random.Generator, anchored: bool = True) -> tuple[Any, np.ndarray]:
    """Data without gaps, and their states (N, T, m). If `anchored`, diffuse states start where the data put them."""
    observed = conditional.objective.model.observed
    if isinstance(conditional, CanSimulate):
        states = conditional.simulate(rng)[None]
        return observed.simulated(rng, states, states, conditional.params), states
    source, system = conditional.source, conditional.source.system
    mean = np.broadcast_to(system.initial_mean, (len(source.y), len(source.states)))
    if anchored and system.diffuse.shape[2]:
        mean = np.where(system.diffuse.any(axis=-1), np.nan_to_num(conditional.marginals.moments.mean[:, 0]), mean)
    rows, states = simulate(source.backend, system._replace(initial_mean=mean), source.y.shape[1], rng)
    return observed.simulated(rng, rows[:, 0], states[:, 0], conditional.params), states[:, 0]
