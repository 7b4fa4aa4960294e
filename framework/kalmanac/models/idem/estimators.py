"""The moving part of a field at any positions, from either kind of state. Results are (steps, positions)."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Protocol, cast

import numpy as np

from kalmanac.base import generator, require_memory
from kalmanac.engines.matrix_free.conditional import PixelConditional
from kalmanac.engines.protocols import Conditional, DenseConditional, on_other_data
from kalmanac.models.idem.dynamics import FieldDynamics
from kalmanac.models.idem.pixel_dynamics import PixelDynamics
from kalmanac.spatial.pixels import Lattice
from kalmanac.spatial.propagators import Propagator
from kalmanac.spatial.records import Records
from kalmanac.statespace import MeanVar, Moments

Maps = Callable[[np.ndarray, slice], MeanVar]
"""(positions, some of the steps) -> the mean and variance of phi(s)' alpha."""


class Estimator(Protocol):
    """What a conditional says of the field."""

    conditional: Conditional

    lattice: Lattice | None
    """The cells, if the state is the field on them."""

    propagator: Propagator | PixelDynamics
    """What knows the kernel and the movement at any site."""

    def smoothed(self) -> Maps:
        """At each time, given all the data."""

    def hindcast(self, lead: int) -> Maps:
        """At each time, given the data up to `lead` steps before it."""

    def ahead(self, steps: int) -> Maps:
        """At the times after the data."""

    def sample(self, positions: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        """(draws, T + steps, positions) joint draws given all the data."""

    def given(self, records: Records) -> "Estimator":
        """The same parameters, given a longer record."""

    @property
    def spectral_radius(self) -> float:
        """The largest factor by which a pattern grows in a step."""

    @property
    def present_params(self) -> np.ndarray | None:
        """(p,) the parameters that forecasts use, if they are not the fitted ones."""

    def describe(self) -> str:
        """The basis, for a summary."""


class BasisEstimator:
    """From the moments of a basis's coefficients."""

    lattice: Lattice | None = None
    present_params = None

    def __init__(self, conditional: Conditional) -> None:
        self.conditional, self._dense = conditional, cast(DenseConditional, conditional)
        dynamics = cast(FieldDynamics, conditional.dynamics)
        self._grid = dynamics.grid
        self.propagator: Propagator | PixelDynamics = dynamics.propagator

    def smoothed(self) -> Maps:
        moments = self.conditional.marginals.moments
        return partial(self._at, [moments.during(slice(t, t + 1)) for t in range(moments.centre.shape[1])])

    def hindcast(self, lead: int) -> Maps:
        system, states = self.conditional.source.system, self._dense.filtered()
        prior = Moments(system.initial_mean[:, None], system.initial_cov[:, None], system.diffuse[:, None])
        for _ in range(min(lead, len(states))):
            states = [prior, *map(self._one_step_on, states[:-1])]
        return partial(self._at, states)

    def ahead(self, steps: int) -> Maps:
        require_memory(8.0 * steps * len(self._grid.inverse_gram) ** 2, f"A forecast of {steps:,} steps")
        states = [self._dense.last()]
        for _ in range(steps):
            states.append(self._one_step_on(states[-1]))
        return partial(self._at, states[1:])

    def sample(self, positions: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        system, rng = self.conditional.source.system, generator(seed, 2)
        states = list(self._dense.sample(draws, seed)[0].swapaxes(0, 1))
        roots, vectors = np.linalg.eigh(system.state_cov[0, 0])
        for _ in range(steps):
            noise = rng.standard_normal(states[0].shape) * np.sqrt(np.maximum(roots, 0.0)) @ vectors.T
            states.append(states[-1] @ system.transition[0, 0].T + noise)
        paths, fields = np.stack(states, axis=1), np.empty((draws, len(states), len(positions)))
        for rows, functions, values in self._grid.basis.tiles(positions, self._grid.bounds):
            fields[..., rows] = paths[..., functions] @ values.T
        return fields

    def given(self, records: Records) -> Estimator:
        """The data are reduced afresh, so this costs a pass over all of them."""
        return BasisEstimator(on_other_data(self.conditional, records))

    @cached_property
    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.conditional.source.system.transition[0, 0])).max())

    def describe(self) -> str:
        size = " x ".join(str(len(axis.nodes)) for axis in self._grid.axes)
        return f"{self._grid.basis!r}, on a grid of {size} by the {self._grid.rule} rule"

    def _one_step_on(self, state: Moments) -> Moments:
        system = self.conditional.source.system
        return state.mapped(system.transition, system.state_intercept, system.state_cov)

    def _at(self, states: Sequence[Moments], positions: np.ndarray, steps: slice) -> MeanVar:
        out = np.empty((2, len(states[steps]), len(positions)))
        for rows, functions, values in self._grid.basis.tiles(positions, self._grid.bounds):
            for t, state in enumerate(states[steps]):
                out[:, t, rows] = np.array(state.entries(functions).project(values[None, None]))[:, 0, 0]
        return MeanVar(*out)


class PixelEstimator:
    """A position has the value of its cell."""

    def __init__(self, conditional: Conditional) -> None:
        self.conditional, self._pixels = conditional, cast(PixelConditional, conditional)
        self._dynamics = cast(PixelDynamics, conditional.dynamics)
        self.lattice: Lattice | None = self._dynamics.lattice
        self.propagator: Propagator | PixelDynamics = self._dynamics

    def smoothed(self) -> Maps:
        return partial(self._at, self._pixels.smoothed)

    def hindcast(self, lead: int) -> Maps:
        return partial(self._at, self._pixels.hindcast(lead))

    def ahead(self, steps: int) -> Maps:
        require_memory(32.0 * steps * self._dynamics.lattice.size, f"A forecast of {steps:,} steps")
        return partial(self._at, self._pixels.ahead(steps))

    def sample(self, positions: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        return self._pixels.sample(draws, seed, steps)[..., self._dynamics.lattice.cells_of(positions)]

    def given(self, records: Records) -> Estimator:
        return PixelEstimator(self._pixels.with_records(records))

    @property
    def spectral_radius(self) -> float:
        return self._dynamics.spectral_radius(self.conditional.params[0])

    @property
    def present_params(self) -> np.ndarray | None:
        return None if self._pixels.present_flow is None else self._pixels.present_flow.params

    def describe(self) -> str:
        lattice = self._dynamics.lattice
        return f"{lattice} pixels of side {' x '.join(f'{step:.4g}' for step in lattice.steps)}"

    def _at(self, cells: MeanVar, positions: np.ndarray, steps: slice) -> MeanVar:
        chosen = self._dynamics.lattice.cells_of(positions)
        return MeanVar(*(part[steps][:, chosen] for part in cells))
