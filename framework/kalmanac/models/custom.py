"""Any Python function from parameters to a system."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from kalmanac.base.codec import stored
from kalmanac.base.errors import DataError, ModelError
from kalmanac.data.observations import Observations, Window
from kalmanac.estimation.mapping import Start, SystemMap
from kalmanac.models.base import Model, names_of
from kalmanac.parameters.declared import declaration, declare, named_values
from kalmanac.statespace.arrays import full_noise, trusting
from kalmanac.statespace.forecast import during
from kalmanac.statespace.system import StateSpace
from kalmanac_backends import System
from kalmanac_backends.system import DIFFERENTIABLE, TIMED

_STEP = np.finfo(float).eps ** (1 / 3)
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
    """

    kind: ClassVar[str] = "custom"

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
        return tuple(dict.fromkeys((*self.covariates, *self._family_columns)))

    def _map(self, series: tuple[str, ...]) -> SystemMap:
        mapping = _CustomMap(self)
        if mapping.series != len(series):
            raise DataError(f"y has {len(series)} series, but the builder's design has {mapping.series} rows.")
        return mapping

    def _implied_series(self) -> int:
        return _CustomMap(self).series


class _CustomMap(SystemMap):
    differentiates = DIFFERENTIABLE

    def __init__(self, model: Custom) -> None:
        self._model, (self.space, self._start) = model, declare(model.params)
        self._scale = self.space.units(np.abs(self._start)[None])[0]
        first = self._build(self._start, 1 + np.arange(3.0)[:, None] / 7 + np.zeros(len(model.covariates)))
        self.states, self.series = first.states, first._arrays.design.shape[2]
        self._diffuse, self._covered = first._arrays.diffuse, 1 if model.covariates else first._steps

    def require_steps(self, steps: int) -> None:
        if 1 < self._covered < steps:
            raise ModelError(f"The builder's arrays vary over {self._covered} steps, but {steps} are needed.")

    def system(self, params: np.ndarray, window: Window) -> System:
        self.require_steps(window.first + window.steps)
        built = [self._arrays(values, window, row) for row, values in enumerate(params)]
        template = next((system for system in built if system), None) or self._arrays(
            self._start, window, 0, strict=True
        )
        assert template is not None
        invalid = template.map(lambda array: array * np.nan)
        stacks = [np.concatenate(parts) for parts in zip(*(system or invalid for system in built), strict=True)]
        return System(*stacks)._replace(diffuse=self._diffuse)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        out, sizes = np.zeros_like(params), np.where(self.space.variances[: len(self._scale)], 1e-6, 1e-2) * self._scale
        with trusting():  # a step may leave a singular covariance's cone; the slope is still right
            for row, values in enumerate(params):
                here = system.take(slice(row, row + 1))
                for i in range(len(self._start)):
                    step = _STEP * max(abs(values[i]), sizes[i]) * (np.arange(len(values)) == i)
                    up, down = (self._arrays(values + sign * step, window, row) for sign in (1, -1))
                    pairs = zip(DIFFERENTIABLE, up or here, down or here, strict=False)
                    rise = sum(np.vdot(score[name][row], high - low) for name, high, low in pairs)
                    out[row, i] = rise / (step[i] * ((up is not None) + (down is not None)) or np.nan)
        return out

    def start(self, data: Observations) -> Start:
        return Start(np.tile(self._start, (len(data.y), 1, 1)), np.tile(self._scale, (len(data.y), 1)))

    def _build(self, values: np.ndarray, covariates: np.ndarray) -> StateSpace:
        model = self._model
        table = (
            [pd.DataFrame(covariates[:, : len(model.covariates)], columns=model.covariates)] if model.covariates else []
        )
        try:
            system = model.build(named_values(model.params, self.space, values), *table)
        except KeyError as error:
            raise ModelError(
                f"The builder asked for {error}; the declared parameters are {list(model.params)}."
            ) from error
        if not isinstance(system, StateSpace) or system._arrays.batch > 1:
            raise TypeError(f"The builder must return one StateSpace, not {system!r}.")
        return system

    def _arrays(self, values: np.ndarray, window: Window, row: int, strict: bool = False) -> System | None:
        """The system for one row, or None where the builder gives none with the same diffuse states."""
        try:
            system = self._build(values, window.covariates[min(row, len(window.covariates) - 1)])._arrays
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
