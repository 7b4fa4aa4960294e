"""The components of a structural model, each for one series."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base import require_memory


class Structure(NamedTuple):
    """The options of a `Structural`, checked and with their defaults filled in."""

    level: str
    slope: str
    seasonals: list[dict[str, Any]]
    cycle: dict[str, Any] | None
    autoregressive: int
    regressors: tuple[str, ...]
    varying: tuple[str, ...]
    irregular: str  # "observed", "signal" or "none"
    correlated: bool


@dataclass(frozen=True)
class Component:
    """The states of one component, for one series."""

    name: str
    states: list[str]
    transition: np.ndarray
    observed: Any  # the row of the design
    noise: dict[str, tuple[Any, float]]  # by parameter: the states that it enters, and its share at the start
    stationary: bool = False


def _trend(level: str, slope: str) -> Component:
    states = ["level"] if slope == "none" else ["level", "slope"]
    noise = {"level_var": ([0], 0.6)} if level == "stochastic" else {}
    noise |= {"slope_var": ([1], 0.01)} if slope == "stochastic" else {}
    size = len(states)
    return Component("level" if size == 1 else "trend", states, np.tri(size).T, np.arange(size) == 0, noise)


def _seasonal(name: str, period: float, form: str, stochastic: bool, harmonics: int | None) -> Component:
    most_states = 2 * harmonics if harmonics else period
    require_memory(80.0 * most_states**2, f"A seasonal of period {period:g}", "Give it fewer harmonics.")
    if form == "dummy":
        size = int(period) - 1
        transition, observed, noisy, share = np.eye(size, k=-1), np.arange(size) == 0, [0], 0.08
        transition[0] = -1
    else:
        size = min(2 * (harmonics or int(period / 2)), math.ceil(period) - 1)
        transition, observed, noisy, share = -np.eye(size), np.arange(size) % 2 == 0, list(range(size)), 0.03 / size
        for j in range(size // 2):  # at frequency pi a single state alternates
            cos, sin = math.cos(2 * math.pi * (j + 1) / period), math.sin(2 * math.pi * (j + 1) / period)
            transition[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = np.round([[cos, sin], [-sin, cos]], 15)
    states = [name, *(f"{name}.{i + 1}" for i in range(1, size))]
    return Component(name, states, transition, observed, {f"{name}_var": (noisy, share)} if stochastic else {})


def components_of(structure: Structure) -> list[Component]:
    """In the order of their states."""
    parts = [] if structure.level == "none" else [_trend(structure.level, structure.slope)]
    for seasonal in (seasonals := structure.seasonals):
        parts.append(_seasonal("seasonal" if len(seasonals) == 1 else f"seasonal_{seasonal['period']:g}", **seasonal))
    if cycle := structure.cycle:
        noise = {"cycle_var": ([0, 1], 0.3)}
        parts.append(Component("cycle", ["cycle", "cycle.2"], np.zeros((2, 2)), [1, 0], noise, cycle["damped"]))
    if order := structure.autoregressive:
        states, first = ["ar", *(f"ar.{i + 1}" for i in range(1, order))], np.arange(order) == 0
        parts.append(Component("autoregression", states, np.eye(order, k=-1), first, {"ar_var": ([0], 0.7)}, True))
    for name in structure.regressors:
        noise = {f"{name}_var": ([0], 0.01)} if name in structure.varying else {}
        parts.append(Component(name, [name], np.eye(1), [0], noise))
    if structure.irregular == "signal":
        parts.append(Component("irregular", ["irregular"], np.zeros((1, 1)), [1], {"irregular_var": ([0], 0.6)}, True))
    return parts
