"""What a family is, and how to make one from three functions."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import gammaln

from kalmanac.base.arrays import frozen
from kalmanac.base.errors import ModelError


class Family(ABC):
    """The distribution of y given its signal x. Methods work cell by cell, on arrays that broadcast.

    An argument of a family is a number, an array that broadcasts against y, or the name of a covariate
    column (a list of names gives one per series). In a fit, one that is left None is estimated.
    """

    support: ClassVar[str] = "a finite number"
    discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self._arguments().items():
            if value is None or columns_named(value):
                continue
            try:
                array = np.array(value, float)
            except (TypeError, ValueError):
                raise ModelError(f"{name} of {type(self).__name__} must be numbers or column names.") from None
            if array.ndim > 3 or (array.ndim == 0 and not 0 < array < np.inf):
                raise ModelError(f"{name} of {type(self).__name__} must be positive, or an array shaped as y.")
            object.__setattr__(self, name, frozen(array) if array.ndim else float(array))

    @abstractmethod
    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """With every constant."""

    @abstractmethod
    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of `log_density` in x."""

    @abstractmethod
    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """A value of y for each x."""

    def guess(self, y: np.ndarray) -> np.ndarray:
        """A signal that suits y, to start from."""
        return y

    def outside(self, y: np.ndarray) -> np.ndarray:
        """Which values are not in the `support`."""
        return np.zeros(y.shape, bool)

    def curve(self, x: np.ndarray) -> np.ndarray:
        """What a plot draws over the data: an increasing function of the signal."""
        return self.moments(x)[0]

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray | float:
        """A start value for an estimated argument, given the mean square change of `guess`."""
        raise ModelError(f"{name} of {type(self).__name__} cannot be estimated: give its value.")

    def _arguments(self) -> dict[str, Any]:
        fields: tuple[Any, ...] = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        return {field.name: getattr(self, field.name) for field in fields}

    def _bound(self, arguments: dict[str, Any]) -> Self:
        """A copy with these arguments, unchecked."""
        bound = copy.copy(self)
        vars(bound).update(arguments)
        return bound


def log_rising(base: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
    """log Gamma(base + steps) - log Gamma(base). For a large base the two cancel, so Stirling's series is used."""
    top = base + steps
    tail = (1 / top - 1 / base) / 12 - (top**-3.0 - base**-3.0) / 360
    stirling = (top - 0.5) * np.log1p(steps / base) + steps * (np.log(base) - 1) + tail
    return np.where(base > 300, stirling, gammaln(top) - gammaln(base))


def columns_named(value: Any) -> tuple[str, ...]:
    """The covariate columns that an argument names, if any."""
    names = (value,) if isinstance(value, str) else tuple(value) if isinstance(value, list | tuple) else ()
    return names if all(isinstance(name, str) for name in names) else ()


@dataclass(frozen=True, eq=False, init=False)
class Custom(Family):
    """A family of your own, which may couple the series and need not be log-concave.

    Parameters
    ----------
    log_density, gradient, hessian : callable
        Each takes y and the signal x, both (T, n), with NaN for the gaps in y. `log_density` returns (T, n)
        or, if it couples the series, (T,); `gradient` (T, n); `hessian` (T, n), or (T, n, n) if coupled.
        What they return for a missing cell, or for a wholly missing step, is ignored.
    moments, sample : callable, optional
        ``moments(x) -> (mean, variance)`` and ``sample(rng, x) -> y``, for forecasts and simulation.
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        gradient: Callable[..., Any],
        hessian: Callable[..., Any],
        moments: Callable[..., Any] | None = None,
        sample: Callable[..., Any] | None = None,
    ) -> None:
        functions = {"log_density": log_density, "gradient": gradient, "hessian": hessian}
        object.__setattr__(self, "_functions", functions | {"moments": moments, "sample": sample})

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        values = self._each("log_density", x, y)
        if values.ndim == 4:
            return values
        first_seen = np.arange(y.shape[2])[:, None] == np.isnan(y).argmin(axis=2)[:, :, None]
        return np.where(first_seen, values[:, :, None], 0.0)

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._each("gradient", x, y), self._each("hessian", x, y)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = self._each("moments", x)
        return both[:, 0], both[:, 1]

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return self._each("sample", x, rng)

    def guess(self, y: np.ndarray) -> np.ndarray:
        return 0 * y

    def curve(self, x: np.ndarray) -> np.ndarray:
        return x if vars(self)["_functions"]["moments"] is None else self.moments(x)[0]

    def _each(self, name: str, x: np.ndarray, first: Any = None) -> np.ndarray:
        """Call a user's function on each series and draw of x (N, T, n, draws)."""
        function, (_, steps, n, _) = vars(self)["_functions"][name], x.shape
        if function is None:
            raise ModelError(f"This needs the family's `{name}` function; pass it to families.Custom.")

        def call(row: int, signal: np.ndarray) -> Any:
            if isinstance(first, np.ndarray):
                return function(first[min(row, len(first) - 1), :, :, 0], signal)
            return function(signal) if first is None else function(first, signal)

        values = np.array([[call(row, signal) for signal in np.moveaxis(draws, -1, 0)] for row, draws in enumerate(x)])
        coupled: dict[str, tuple[int, ...]] = {"log_density": (steps,), "hessian": (steps, n, n)}
        allowed = [coupled.get(name), (2, steps, n) if name == "moments" else (steps, n)]
        if values.shape[2:] not in allowed:
            raise ModelError(f"The family's {name} has shape {values.shape[2:]}; it must be {allowed[-1]}.")
        return np.moveaxis(values.astype(float), 1, -1)
