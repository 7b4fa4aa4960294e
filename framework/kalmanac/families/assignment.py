"""Which family each series has, and where each of its arguments comes from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kalmanac.base import DataError, ModelError, options_of
from kalmanac.data import Labels, Window, place, scales
from kalmanac.families.base import DECLARED, FAMILIES, Family, columns_named, declared_by, with_arguments
from kalmanac.families.density import Density
from kalmanac.parameters.constraints import Logarithmic
from kalmanac.parameters.declared import add_declared
from kalmanac.parameters.space import ParameterSpace


def parse_family(given: Any) -> Family | tuple[Family, ...]:
    """A family from itself, its kind or {"kind": ..., argument: ...}; or one per series from a list of those."""
    if isinstance(given, list | tuple) and given:
        return tuple(map(_one_family, given))
    return _one_family(given)


def _one_family(given: Any) -> Family:
    if isinstance(given, Mapping) and "kind" not in given:
        given = {"kind" if key == "name" else key: value for key, value in given.items()}
    return given if isinstance(given, Family) else FAMILIES.build(given)


def _cannot_count(family: Family, y: np.ndarray, _: np.ndarray) -> np.ndarray:
    size = getattr(family, "exposure", getattr(family, "trials", 1.0)) if family.discrete else 1.0
    return np.broadcast_to(size == 0, y.shape)


def columns_of(family: Family | tuple[Family, ...]) -> tuple[str, ...]:
    """The covariate columns that the families name."""
    each = family if isinstance(family, tuple) else (family,)
    return tuple(name for one in each for value in options_of(one).values() for name in columns_named(value))


class Assignment:
    """The families of some series. Arguments that are left out join `space`, if there is one."""

    def __init__(
        self,
        family: Family | tuple[Family, ...],
        series: Sequence[str],
        covariates: Sequence[str] = (),
        space: ParameterSpace | None = None,
    ) -> None:
        if isinstance(family, tuple) and len(family) != len(series):
            raise ModelError(f"There are {len(family)} families for the {len(series)} series {list(series)}.")
        if isinstance(family, Family):
            self._groups = [(family, slice(0, len(series)))]
        else:
            self._groups = [(one, slice(i, i + 1)) for i, one in enumerate(family)]
        self._covariates, self._is_fitted = list(covariates), space is not None
        self.has_counts = any(one.discrete for one, _ in self._groups)
        self.are_counts = all(one.discrete for one, _ in self._groups)
        self.estimated: dict[tuple[int, str], int] = {}  # by group and argument: the position of its parameter
        self._declared: dict[int, np.ndarray] = {}  # by group: the positions of what a `Custom` family declares
        self._starts: dict[int, float] = {}  # of those, by position
        self._least_sizes: dict[int, float] = {}  # likewise, for a difference at a value near zero
        for number, (one, columns) in enumerate(self._groups):
            for name, value in options_of(one).items():
                if space is None and (value is None or columns_named(value)):
                    raise ModelError(f"{type(one).__name__} needs numbers for its {name}; only a fit can do without.")
                if space is not None and value is None:
                    label = name if len(self._groups) == 1 else f"{name}.{series[columns.start]}"
                    self.estimated[number, name] = int(space.add(label, None, Logarithmic())[0])
            if space is not None and (declared := declared_by(one)):
                suffix, first = "" if len(self._groups) == 1 else f".{series[columns.start]}", len(space)
                if taken := [name for name in declared if space.positions(name + suffix) is not None]:
                    raise ModelError(f"The model and its family both have a parameter {taken[0]!r}: rename one.")
                add_declared(space, {name + suffix: each for name, each in declared.items()})
                self._declared[number] = own = np.arange(first, len(space))
                self.estimated |= {(number, space.names[i]): i for i in own.tolist()}
                starts = vars(one)[DECLARED].ravel()
                self._starts |= dict(zip(own.tolist(), starts, strict=True))
                sizes = np.where(space.variances[own], 1e-6, 0.1) * np.where(starts == 0, 1.0, np.abs(starts))
                self._least_sizes |= dict(zip(own.tolist(), sizes, strict=True))

    def density(self, y: np.ndarray, window: Window, params: np.ndarray | None = None, lead: int = 0) -> Density:
        """The density of y (B or 1, lead + steps, n) at parameters (B, p), which only the estimated arguments need."""
        groups = []
        for number, (family, columns) in enumerate(self._groups):
            arguments = {}
            for name, value in options_of(family).items():
                if value is None:
                    position = self.estimated[number, name]
                    array = np.ones((1, 1, 1)) if params is None else params[:, position, None, None]
                else:
                    array = self._given(family, name, value, window, columns.stop - columns.start)
                    if isinstance(value, np.ndarray):
                        array = self._for_each_row(array, len(y), f"{name} of {type(family).__name__}")
                before = [array[:, :1]] * (lead if array.shape[1] > 1 else 0)
                arguments[name] = np.concatenate([*before, array], axis=1)[..., None]
            if number in self._declared and params is not None:
                arguments[DECLARED] = params[:, None, self._declared[number], None]
            groups.append((with_arguments(family, arguments), columns))
        return Density(y, groups)

    def informative(self, y: np.ndarray, window: Window) -> np.ndarray:
        """y without the zeros that had to be zero, for want of any exposure or trials."""
        if not self.has_counts or not (y == 0).any():
            return y
        return np.where((y == 0) & self.density(y, window).each(_cannot_count, y[..., None])[..., 0], np.nan, y)

    def check(self, y: np.ndarray, window: Window, labels: Labels) -> None:
        """Refuse, by row and column, a value outside the support or an argument that is not positive."""
        y = self.informative(y, window)
        for family, columns in self.density(y, window).groups:
            values = y[:, :, columns, None]
            faults = {f"it must be {family.support}": family.outside(values)}
            for name, array in options_of(family).items():
                faults = {f"its {name} must be a positive number": ~np.isnan(values) & ~(array > 0)} | faults
            for fault, cells in faults.items():
                if cells.any():
                    member, step, column, _ = np.argwhere(cells)[0]
                    cell = (member, step, column + columns.start)
                    raise DataError(f"y is {y[cell]:g} at {place(labels, *cell)}; for {type(family).__name__} {fault}.")

    def start(self, guess: np.ndarray) -> np.ndarray:
        """(N, estimated) start values, from a `Density.guess` of the signal."""
        sizes, starts = scales.step_variance(guess), np.empty((len(guess), len(self.estimated)))
        for k, ((number, name), position) in enumerate(self.estimated.items()):
            family, columns = self._groups[number]
            is_declared = position in self._starts
            starts[:, k] = self._starts[position] if is_declared else family.start(name, sizes[:, columns].mean(axis=1))
        return starts

    def enter_slopes(self, gradient: np.ndarray, function: Callable[[np.ndarray], Any], params: np.ndarray) -> None:
        """Enter in a (B, p) gradient that of `function(params)` for the estimated arguments, by central differences."""
        for position in self.estimated.values():
            sizes = np.maximum(np.abs(params), self._least_sizes.get(position, 0.0))
            step = 1e-5 * sizes * (np.arange(params.shape[1]) == position)
            gradient[:, position] = (function(params + step) - function(params - step)) / (2 * step[:, position])

    def _for_each_row(self, array: np.ndarray, rows: int, what: str) -> np.ndarray:
        """An argument of each replicate, for a batch that holds all the replicates at each set of parameters."""
        if len(array) in (1, rows) or not self._is_fitted:
            return array
        if rows % len(array):
            raise DataError(
                f"{what} is an array for {len(array)} replicates, and these data have {rows}. Make it a covariate "
                "column, which stays with its replicate."
            )
        return np.tile(array, (rows // len(array), 1, 1))

    def _given(self, family: Family, name: str, value: Any, window: Window, width: int) -> np.ndarray:
        """An argument as (B or 1, steps or 1, width or 1)."""
        if names := columns_named(value):
            array = window.covariates[..., [self._covariates.index(column) for column in names]]
        else:
            array = np.asarray(value)
            array = array[:, None] if array.ndim == 1 and width == 1 else array
            array = array.reshape((1,) * (3 - array.ndim) + array.shape)
            array = array[:, window.first : window.first + window.steps] if array.shape[1] > 1 else array
        varies_in_time = np.size(value) > array.shape[2]
        if array.shape[2] not in (1, width) or (varies_in_time and array.shape[1] != window.steps):
            raise DataError(
                f"{name} of {type(family).__name__} has shape {np.shape(value)}, but must cover "
                f"{window.first + window.steps} steps of {width} series: give it as (steps, {width}) or, in a model, "
                "as the name of a covariate column, whose future values a forecast can be given."
            )
        return array
