"""Dynamics from a user's function, whose gradient comes from differences of that function alone."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import ModelError
from kalmanac.data import Observations, Window
from kalmanac.data.clock import Clock
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.parameters.declared import Free, declare, named_values
from kalmanac.statespace import LinearSDE, StateSpace, arrays_of, during, full_noise, trusting
from kalmanac.statespace.arrays import varying_steps
from kalmanac.statespace.discretisation import discretise, discretise_adjoint
from kalmanac.statespace.sde import rates_of, starts_automatically
from kalmanac_backends import DIFFERENTIABLE, TIMED, FreeStates, System

_STEP = np.finfo(float).eps ** (1 / 3)
_LARGE = 12  # states or series, from which it pays to know where the parameters enter
_NO_SYSTEM = (ArithmeticError, ValueError)  # what a builder raises outside its domain; ModelError is one


def built_dynamics(
    build: Callable[..., Any], params: dict[str, Free], covariates: Sequence[str], clock: Clock, owner: str
) -> "BuiltDynamics | Discretised":
    """The dynamics of a builder. `owner` names it in a message."""
    builder = BuiltDynamics(build, params, covariates)
    if clock.is_continuous and not builder.is_equation:
        raise ModelError(
            f"{owner} has no meaning in continuous time: it builds a StateSpace, which moves in steps. "
            "Return a km.LinearSDE."
        )
    return Discretised(builder, clock) if builder.is_equation else builder


def _arrays_of(system: StateSpace | LinearSDE) -> System:
    return rates_of(system) if isinstance(system, LinearSDE) else arrays_of(system)


class _Slope(NamedTuple):
    """How one array changes with one parameter, in one row of a batch."""

    row: int
    position: int
    array: str
    cells: np.ndarray  # flat positions
    values: np.ndarray


class BuiltDynamics(Dynamics):
    """The systems of a user's `build`. For a `LinearSDE` they hold its rates, which `Discretised` turns into steps."""

    differentiates = DIFFERENTIABLE
    _kept: tuple[np.ndarray | None, list[_Slope]] = (None, [])

    def __init__(self, build: Callable[..., Any], params: dict[str, Free], covariates: Sequence[str]) -> None:
        self._function, self._declared, self._covariates = build, params, covariates
        self.space, self._start = declare(params)
        self._scale = self.space.units(np.abs(self._start)[None])[0]
        first = self._build(self._start, np.tile(1 + np.arange(3.0)[:, None] / 7, len(covariates)))  # made-up values
        self.states, arrays, self.is_equation = first.states, _arrays_of(first), isinstance(first, LinearSDE)
        self.series, self._diffuse = arrays.design.shape[2], arrays.diffuse
        self.covered = 1 if covariates else varying_steps(arrays)
        self.reaches_back = isinstance(first, LinearSDE) and (
            starts_automatically(first) or self._diffuse.shape[2] == len(self.states)
        )

    def arrays_with_parameters(self) -> set[str]:
        """Those that change with any parameter at the start values, if there are no covariates."""
        return {slope.array for slope in self._slopes(self._start[None], Window(0, np.empty((1, 1, 0))))}

    def require_steps(self, steps: int) -> None:
        if 1 < self.covered < steps:
            raise ModelError(f"The builder's arrays vary over {self.covered} steps, but {steps} are needed.")

    def system(self, params: np.ndarray, window: Window) -> System:
        self.require_steps(window.first + window.steps)
        built = [self._arrays(values, window, row) for row, values in enumerate(params)]
        template = next(filter(None, built), None) or self._arrays(self._start, window, 0, strict=True)
        assert template is not None
        invalid = template.map(lambda array: np.full_like(array, np.nan))
        stacks = [np.concatenate(parts) for parts in zip(*(system or invalid for system in built), strict=True)]
        return System(*stacks)._replace(diffuse=self._diffuse)

    def free_states(self, params: np.ndarray, window: Window) -> FreeStates | None:
        """The differences that `adjoint` needs show where the parameters enter, so they are taken now."""
        m, n = len(self.states), self.series
        if max(m, n) < _LARGE:
            return None
        slopes = list(self._slopes(params, window))
        self._kept = params, slopes

        def cells(name: str) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *(slope.cells for slope in slopes if slope.array == name)])

        rows, columns = (tuple(np.unique(cells(name) % m).tolist()) for name in ("state_cov", "transition"))
        return FreeStates(rows, columns, bool((cells("obs_cov") % (n * n) % (n + 1)).any()))

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        (owner, slopes), self._kept = self._kept, (None, [])  # another thread's, at worst
        out, n = np.zeros_like(params), self.series
        for row, position, name, cells, values in slopes if owner is params else self._slopes(params, window):
            holds_diagonals = name == "obs_cov" and score[name].ndim == 3
            out[row, position] += score[name][row].take(cells // n if holds_diagonals else cells) @ values
        return out

    def _slopes(self, params: np.ndarray, window: Window) -> Iterator[_Slope]:
        """By central differences, or one-sided ones at the edge of the builder's domain."""
        sizes = np.where(self.space.variances[: len(self._scale)], 1e-6, 1e-2) * self._scale
        for (row, values), i in itertools.product(enumerate(params), range(len(self._start))):
            step = _STEP * max(abs(values[i]), sizes[i]) * (np.arange(len(values)) == i)
            with trusting():  # a step may leave a singular covariance's cone; the slope is still right
                up, down = (self._arrays(values + sign * step, window, row) for sign in (1, -1))
                here = (up and down) or self._arrays(values, window, row)
            if here is None or not (up or down):
                yield _Slope(row, i, "initial_mean", np.zeros(1, int), np.full(1, np.nan))
                continue
            for name, high, low in zip(DIFFERENTIABLE, up or here, down or here, strict=False):
                rise = (high - low).ravel()
                if len(cells := rise.nonzero()[0]):
                    yield _Slope(row, i, name, cells, rise[cells] / (step[i] * (2 if up and down else 1)))

    def start(self, data: Observations) -> Start:
        return Start(np.tile(self._start, (len(data.y), 1, 1)), np.tile(self._scale, (len(data.y), 1)))

    def _build(self, values: np.ndarray, covariates: np.ndarray) -> StateSpace | LinearSDE:
        names = self._covariates
        table = [pd.DataFrame(covariates[:, : len(names)], columns=names)] if names else []
        try:
            system = self._function(named_values(self._declared, self.space, values), *table)
        except KeyError as error:
            raise ModelError(
                f"The builder asked for {error}; the declared parameters are {list(self._declared)}."
            ) from error
        if not isinstance(system, StateSpace | LinearSDE) or _arrays_of(system).batch > 1:
            raise TypeError(f"The builder must return one StateSpace or LinearSDE, not {system!r}.")
        return system

    def _arrays(self, values: np.ndarray, window: Window, row: int, strict: bool = False) -> System | None:
        """The system for one row, or None where the builder gives none with the same diffuse states."""
        try:
            system = _arrays_of(self._build(values, window.covariates[min(row, len(window.covariates) - 1)]))
        except _NO_SYSTEM:
            if strict:
                raise
            return None
        first = 0 if self._covariates else window.first
        system = during(full_noise(system), first, first + window.steps)
        if any(getattr(system, name).shape[1] not in (1, window.steps) for name in TIMED):
            raise ModelError(
                f"The builder's time-varying arrays must have a slice for each of the {window.steps} steps."
            )
        return system if np.array_equal(system.diffuse, self._diffuse) else None


class Discretised(Dynamics):
    """An equation's exact steps: over the intervals of the data or, in discrete time, over one unit."""

    differentiates = DIFFERENTIABLE

    def __init__(self, builder: BuiltDynamics, clock: Clock) -> None:
        self._builder, self.space, self.states, self.series = builder, builder.space, builder.states, builder.series
        self.reaches_back, self._clock = builder.reaches_back, clock

    def arrays_with_parameters(self) -> set[str]:
        """See `BuiltDynamics`."""
        return self._builder.arrays_with_parameters()

    def require_steps(self, steps: int) -> None:
        self._builder.require_steps(steps)

    def start(self, data: Observations) -> Start:
        return self._builder.start(data)

    def system(self, params: np.ndarray, window: Window) -> System:
        return discretise(self._builder.system(params, window), self._clock.intervals(window.covariates))

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        rates = self._builder.system(params, window)
        return self._builder.adjoint(
            params, window, rates, discretise_adjoint(rates, self._clock.intervals(window.covariates), score)
        )
