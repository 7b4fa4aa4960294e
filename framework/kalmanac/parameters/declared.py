"""How a user declares the parameters of a custom model: a start value and a constraint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base.arrays import frozen
from kalmanac.base.codec import stored
from kalmanac.base.errors import ModelError
from kalmanac.parameters.constraints import Constraint, HalfLine, Interval, Polynomial
from kalmanac.parameters.space import SQUARE, ParameterSpace


@stored("Free")
@dataclass(frozen=True, eq=False)
class Free:
    """A number, or an array of numbers, with no constraint. A bare start value means the same."""

    start: Any

    def __post_init__(self) -> None:
        try:
            start = np.array(self.start, float)
        except (TypeError, ValueError):
            raise ModelError(f"A start value is a number or an array of numbers, not {self.start!r}.") from None
        object.__setattr__(self, "start", frozen(start) if start.ndim else float(start))

    def _constraint(self) -> Constraint | None:
        return None

    def add_to(self, space: ParameterSpace, name: str) -> None:
        shape = np.shape(self.start)
        cells = [",".join(str(i + 1) for i in cell) for cell in np.ndindex(shape)]
        members = None if not shape else cells if len(shape) == 1 else [f"({cell})" for cell in cells]
        space.add(name, members, self._constraint())


@stored("Positive")
@dataclass(frozen=True, eq=False)
class Positive(Free):
    """A variance or any other value that is not negative. It can reach zero."""

    def _constraint(self) -> Constraint:
        return SQUARE


@stored("Bounded")
@dataclass(frozen=True, eq=False)
class Bounded(Free):
    """A value strictly between `lower` and `upper`, one of which may be infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    def _constraint(self) -> Constraint:
        if not self.lower < self.upper or (math.isinf(self.lower) and math.isinf(self.upper)):
            raise ModelError(f"Bounded needs a finite bound, and lower below upper: {self.lower}, {self.upper}.")
        if math.isinf(self.upper):
            return HalfLine(self.lower, 1)
        return HalfLine(self.upper, -1) if math.isinf(self.lower) else Interval(self.lower, self.upper)


@stored("Stationary")
@dataclass(frozen=True, eq=False)
class Stationary(Free):
    """The coefficients c of a stationary autoregression x_t = c_1 x_{t-1} + c_2 x_{t-2} + ... + noise."""

    def _constraint(self) -> Constraint:
        return Polynomial()


@stored("Covariance")
@dataclass(frozen=True, eq=False)
class Covariance(Free):
    """A covariance matrix, searched through its Cholesky factor. It can reach a singular matrix."""

    def add_to(self, space: ParameterSpace, name: str) -> None:
        shape = np.shape(self.start)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ModelError(f"Covariance {name!r} must start at a square matrix, not at shape {shape}.")
        space.add_covariance(name, range(1, shape[0] + 1))


KINDS: dict[str, type[Free]] = {
    "free": Free,
    "positive": Positive,
    "bounded": Bounded,
    "stationary": Stationary,
    "covariance": Covariance,
    "log_cholesky": Covariance,
}


def declaration(name: str, given: Any) -> Free:
    """A declaration from itself, from a bare start value, or from {"start": ..., "constraint": ...}."""
    if isinstance(given, Mapping):
        options = dict(given)
        kind = options.pop("constraint", "bounded" if {"lower", "upper"} & set(options) else "free")
        try:
            given = KINDS[kind](**options)
        except (KeyError, TypeError):
            raise ModelError(
                f"Parameter {name!r} needs a start and a constraint among {', '.join(KINDS)} (bounded takes "
                f"lower and upper); it has {dict(given)}."
            ) from None
    return given if isinstance(given, Free) else Free(given)


def declare(declared: Mapping[str, Free], space: ParameterSpace | None = None) -> tuple[ParameterSpace, np.ndarray]:
    """Add declarations to an empty space; return it with their start values."""
    space = ParameterSpace() if space is None else space
    for name, each in declared.items():
        each.add_to(space, name)
    return space, space.read({name: each.start for name, each in declared.items()})


def named_values(declared: dict[str, Free], space: ParameterSpace, values: np.ndarray) -> dict[str, Any]:
    """Values (p,) as the user's function expects them: numbers and arrays by name."""
    shaped = {name: space.group(values, name).reshape(np.shape(each.start)) for name, each in declared.items()}
    return {name: value if value.ndim else float(value) for name, value in shaped.items()}
