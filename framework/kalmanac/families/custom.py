"""A family made of three functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base import ModelError
from kalmanac.families.base import Family
from kalmanac_backends import zeros_with_gaps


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
        return zeros_with_gaps(y)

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
