"""The state at the end of the data, and forecasts from it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.checks import normal_quantile
from kalmanac.base.errors import DataError
from kalmanac.data.labels import Labels, as_dataset
from kalmanac.statespace.conditioned import Conditioned
from kalmanac.statespace.filtered import Filtered
from kalmanac.statespace.moments import open_states
from kalmanac_backends import Pass, Request, System, diffuse
from kalmanac_backends.linalg import diagonal
from kalmanac_backends.system import TIMED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def during(system: System, start: int, stop: int | None = None) -> System:
    """The system with its time-varying arrays cut to some steps. Its initial state is left as it is."""
    varying = (name for name in TIMED if getattr(system, name).shape[1] > 1)
    return system._replace(**{name: getattr(system, name)[:, start:stop] for name in varying})


@dataclass(frozen=True)
class Tail:
    """The filtered state at the last step: all that later steps need of the data so far."""

    mean: np.ndarray  # (N, m)
    cov: np.ndarray  # (N, m, m)
    open: np.ndarray  # (N, m, d): directions that are still diffuse

    @classmethod
    def after(cls, source: Conditioned) -> tuple["Tail", Pass]:
        """Filter the data, storing nothing on the way."""
        result, system = source.run(Request(last=True)), source.system
        assert result.last is not None
        mean, cov = diffuse.condition(result.last, result.evidence)
        mean = np.where(result.failure[:, None] == 0, mean, np.nan).astype(float)
        still_open = np.zeros((*mean.shape, 0))
        if (lacking := diagonal(result.evidence) == 0).any():
            directions = diffuse.open_directions(result.evidence, result.effect_scale)
            for row, columns in enumerate(lacking):  # orthonormal, or the likelihood would gain a Jacobian
                basis = directions[row][:, columns]
                directions[row][:, columns] = basis @ np.linalg.inv(np.linalg.qr(basis, mode="r"))
            shape = (len(directions), source.y.shape[1], *directions.shape[1:])
            path = open_states(system, np.broadcast_to(directions[:, None], shape))
            assert path is not None
            still_open = path[:, -1][..., lacking.any(axis=0)]
        return cls(mean, cov.astype(float), still_open), result

    def continued(self, source: Conditioned) -> Conditioned:
        """Start from here. The system of `source` begins at the last step seen, and its y one step later."""
        system = source.system._replace(initial_mean=self.mean, initial_cov=self.cov, diffuse=self.open)
        y = np.concatenate([np.full_like(source.y[:, :1], np.nan), source.y], axis=1)
        return Conditioned(system, y, source.backend, source.labels, source.states)


class Forecast:
    """The distribution of the next steps, with the parameters taken as known. Shapes are those of y."""

    def __init__(
        self,
        mean: np.ndarray,
        var: np.ndarray,
        signal: tuple[np.ndarray, np.ndarray],
        labels: Labels,
        history: tuple[np.ndarray, Labels],
    ) -> None:
        self._mean, self._se, self._labels, self._history = mean, np.sqrt(var), labels, history
        self._signal_mean, self._signal_se = signal[0], np.sqrt(signal[1])

    @classmethod
    def of(cls, ahead: Conditioned, history: tuple[np.ndarray, Labels]) -> "Forecast":
        """From a `Tail.continued` source whose data are all missing."""
        system = ahead.system
        mean, var = Filtered(ahead)._moments.marginals(system.design, system.obs_intercept)
        noise = system.obs_cov if system.diagonal_noise else diagonal(system.obs_cov)
        return cls(mean[:, 1:], (var + noise)[:, 1:], (mean[:, 1:], var[:, 1:]), ahead.labels, history)

    @classmethod
    def beyond(cls, source: Conditioned, seen: int, labels: Labels) -> "Forecast":
        """From a source whose data are missing after the first `seen` steps; `labels` are those of the others."""
        past = replace(source, system=during(source.system, 0, seen), y=source.y[:, :seen])
        ahead = replace(source, system=during(source.system, seen - 1), y=source.y[:, seen:], labels=labels)
        return cls.of(Tail.after(past)[0].continued(ahead), (past.y, source.labels))

    @property
    def mean(self) -> Any:
        """The mean of y."""
        return self._labels.like_y(self._mean)

    @property
    def se(self) -> Any:
        """The standard deviation of y, observation noise included."""
        return self._labels.like_y(self._se)

    @property
    def signal_mean(self) -> Any:
        """The mean of the signal."""
        return self._labels.like_y(self._signal_mean)

    @property
    def signal_se(self) -> Any:
        """The standard deviation of the signal, without observation noise."""
        return self._labels.like_y(self._signal_se)

    def interval(self, level: float = 0.95, *, signal: bool = False) -> tuple[Any, Any]:
        """The lower and upper end of a central interval for y, or for the signal."""
        lower, upper = self._signal_bounds(level) if signal else self._bounds(level)
        return self._labels.like_y(lower), self._labels.like_y(upper)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A tidy table with a row per time and series."""
        values = (self._mean, self._se, *self._bounds(level), self._signal_mean, self._signal_se)
        columns = dict(zip(("mean", "se", "lower", "upper", "signal_mean", "signal_se"), values, strict=True))
        return self._labels.tidy(columns, self._labels.series, "series", first=self._history[0].shape[1])

    def to_xarray(self, level: float = 0.95) -> Any:
        """The same as an `xarray.Dataset`."""
        return as_dataset(self.to_frame(level))

    def plot(self, level: float = 0.95) -> "Figure":
        """The data, then the forecast with its interval."""
        from kalmanac.plots import series

        return series.forecast(self, level)

    def _bounds(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self._mean - normal_quantile(level) * self._se, self._mean + normal_quantile(level) * self._se

    def _signal_bounds(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = normal_quantile(level) * self._signal_se
        return self._signal_mean - reach, self._signal_mean + reach

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(2 * np.pi * self._se**2) + ((y - self._mean) / self._se) ** 2)

    def _score(self, y: np.ndarray) -> dict[str, float]:
        """The root mean square error, the share inside the 95% interval, and the mean log-density."""
        seen, (lower, upper) = ~np.isnan(y), self._bounds(0.95)
        if not seen.any():
            raise DataError("The held-out data have no observed value.")
        return {
            "rmse": float(np.sqrt(np.mean((y - self._mean)[seen] ** 2))),
            "coverage": float(np.mean(((lower <= y) & (y <= upper))[seen])),
            "log_score": float(np.mean(self._log_density(y)[seen])),
        }

    def __repr__(self) -> str:
        return repr(self.to_frame())
