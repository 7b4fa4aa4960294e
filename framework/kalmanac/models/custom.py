"""Any Python function from parameters to a system."""

import itertools
import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, stored
from kalmanac.data import Observations, Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.models.base import Model
from kalmanac.models.options import names_of
from kalmanac.parameters.declared import declaration, declare, named_values
from kalmanac.statespace import StateSpace, arrays_of, during, full_noise, trusting
from kalmanac.statespace.arrays import varying_steps
from kalmanac_backends import DIFFERENTIABLE, TIMED, FreeStates, System

_STEP = np.finfo(float).eps ** (1 / 3)
_LARGE = 12  # states or series, from which it pays to know where the parameters enter
_NO_SYSTEM = (ArithmeticError, ValueError)  # what a builder raises outside its domain; ModelError is one


@stored("Custom")
@dataclass(frozen=True, eq=False, repr=False)
class Custom(Model):
    """A model of your own. Its gradient costs one smoother pass: only the builder is differenced.

    Parameters
    ----------
    build : callable or str
        ``build(params) -> StateSpace``, with `params` a dict of numbers and arrays; or its import path,
        "module:function". Time-varying arrays must cover the data, and any steps to be forecast. Which
        states are diffuse must not depend on the parameters.
    params : dict
        For each name a start value, or one of `kalmanac.parameters`' `Positive`, `Bounded`, `Stationary`
        and `Covariance`, or a dict such as ``{"start": 1.0, "constraint": "positive"}``.
    covariates : sequence of str
        If given, the builder is called as ``build(params, table)`` with these columns for the steps wanted.
    family : optional
        A distribution for y given the signal; the system then has no obs_cov.

    Examples
    --------
    >>> import kalmanac as km
    >>> def build(p):
    ...     return km.StateSpace(transition=1.0, state_cov=p["level"], design=1.0, obs_cov=p["noise"])
    >>> params = {"level": km.parameters.Positive(1e3), "noise": km.parameters.Positive(1e4)}
    >>> round(km.Custom(build, params).fit(km.dataset("nile")).loglik, 2)
    -632.55
    """

    kind = "custom"

    build: Any
    params: Any
    covariates: Any = ()
    family: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.build, str):
            try:
                self._set("build", pkgutil.resolve_name(self.build))
            except (ImportError, AttributeError, ValueError) as error:
                raise ModelError(
                    f"Cannot import the builder {self.build!r}, given as module:function: {error}."
                ) from None
        if not callable(self.build) or not isinstance(self.params, Mapping):
            raise ModelError("Custom needs a function from parameters to a StateSpace, and a dict of the parameters.")
        self._set("params", {str(name): declaration(name, given) for name, given in self.params.items()})
        self._set("covariates", names_of("covariates", self.covariates))
        declare(self.params)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.covariates)

    def dynamics(self, series: tuple[str, ...]) -> Dynamics:
        dynamics = _CustomDynamics(self)
        if dynamics.series != len(series):
            raise DataError(f"y has {len(series)} series, but the builder's design has {dynamics.series} rows.")
        return dynamics

    def _implied_series(self) -> int:
        return _CustomDynamics(self).series


class _Slope(NamedTuple):
    """How one array changes with one parameter, in one row of a batch."""

    row: int
    position: int
    array: str
    cells: np.ndarray  # flat positions
    values: np.ndarray


class _CustomDynamics(Dynamics):
    differentiates = DIFFERENTIABLE
    _kept: tuple[np.ndarray | None, list[_Slope]] = (None, [])

    def __init__(self, model: Custom) -> None:
        self._model, (self.space, self._start) = model, declare(model.params)
        self._scale = self.space.units(np.abs(self._start)[None])[0]
        made_up_covariates = np.tile(1 + np.arange(3.0)[:, None] / 7, len(model.covariates))
        first = self._build(self._start, made_up_covariates)
        self.states, arrays = first.states, arrays_of(first)
        self.series, self._diffuse = arrays.design.shape[2], arrays.diffuse
        self._covered = 1 if model.covariates else varying_steps(arrays)

    def require_steps(self, steps: int) -> None:
        if 1 < self._covered < steps:
            raise ModelError(f"The builder's arrays vary over {self._covered} steps, but {steps} are needed.")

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

    def _build(self, values: np.ndarray, covariates: np.ndarray) -> StateSpace:
        model = self._model
        names = model.covariates
        table = [pd.DataFrame(covariates[:, : len(names)], columns=names)] if names else []
        try:
            system = model.build(named_values(model.params, self.space, values), *table)
        except KeyError as error:
            raise ModelError(
                f"The builder asked for {error}; the declared parameters are {list(model.params)}."
            ) from error
        if not isinstance(system, StateSpace) or arrays_of(system).batch > 1:
            raise TypeError(f"The builder must return one StateSpace, not {system!r}.")
        return system

    def _arrays(self, values: np.ndarray, window: Window, row: int, strict: bool = False) -> System | None:
        """The system for one row, or None where the builder gives none with the same diffuse states."""
        try:
            system = arrays_of(self._build(values, window.covariates[min(row, len(window.covariates) - 1)]))
        except _NO_SYSTEM:
            if strict:
                raise
            return None
        first = 0 if self._model.covariates else window.first
        system = during(full_noise(system), first, first + window.steps)
        if any(getattr(system, name).shape[1] not in (1, window.steps) for name in TIMED):
            raise ModelError(
                f"The builder's time-varying arrays must have a slice for each of the {window.steps} steps."
            )
        return system if np.array_equal(system.diffuse, self._diffuse) else None
