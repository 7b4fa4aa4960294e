"""The distribution of the next steps, as plain arrays. Every Gaussian forecast is `LastState.predict`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from kalmanac.base import at_step, tail_shares, warn
from kalmanac.statespace.arrays import during, noise_variances
from kalmanac.statespace.filtered import Filter
from kalmanac.statespace.marginals import SystemAndData
from kalmanac.statespace.moments import MeanVar, Vague, integrate_effects, open_states
from kalmanac_backends import HOST, Augmented, Pass, Request, diagonal, diffuse, linalg

_ABSURD = 20
_FEW_DRAWS = 50  # so many leave a mean with a Monte Carlo error of 14%


class Prediction(Protocol):
    """What any engine says of the steps after its data."""

    y: MeanVar  # (N, steps, n)
    signal: MeanVar

    why_absurd: ClassVar[str]
    """What most often makes such a prediction far larger than the data."""

    has_family: bool = False
    """Whether y may be so skewed that its median is shown beside its mean."""

    effective: np.ndarray | float = np.inf
    """How many draws each mean rests on, where they are few: see `effective_draws`."""

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        """(shares, N, steps, n) quantiles of y."""

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a central interval for y."""
        lower, upper = self.quantiles(tail_shares(level))
        return lower, upper

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The predictive log-density of each value."""

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score of each value: E|Y - y| - E|Y - Y'| / 2."""


@dataclass
class NormalPrediction(Prediction):
    """A `Prediction` under which y is normal."""

    y: MeanVar
    signal: MeanVar
    why_absurd: ClassVar[str] = (
        "the transition is explosive, a trend is carried too far, or the future covariates are in other units"
    )

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        sd = np.sqrt(self.y.var)
        return np.array([self.y.mean if share == 0.5 else self.y.mean + ndtri(share) * sd for share in shares])

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(2 * np.pi * self.y.var) + (y - self.y.mean) ** 2 / self.y.var)

    def crps(self, y: np.ndarray) -> np.ndarray:
        sd = np.sqrt(self.y.var)
        z = (y - self.y.mean) / sd
        return np.asarray(sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z) - np.pi**-0.5))


def crps_of_draws(values: np.ndarray, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For draws along the last axis, whose weights sum to 1."""
    order = values.argsort(axis=-1)
    values, weights = (np.take_along_axis(np.broadcast_to(each, values.shape), order, -1) for each in (values, weights))
    below_less_above = 2 * weights.cumsum(axis=-1) - weights - 1
    return np.asarray((weights * (np.abs(values - y[..., None]) - below_less_above * values)).sum(axis=-1))


@np.errstate(all="ignore")
def effective_draws(means: np.ndarray) -> np.ndarray:
    """How many of the draws along the last axis carry their sum, by Kish's measure; infinite unless they are few."""
    sizes = np.nan_to_num(np.abs(means))
    sizes = sizes / sizes.max(axis=-1, keepdims=True)
    count = sizes.sum(axis=-1) ** 2 / np.square(sizes).sum(axis=-1)
    return np.where(count < min(_FEW_DRAWS, means.shape[-1] / 10), count, np.inf)


def warn_if_absurd(prediction: Prediction, past_y: np.ndarray, series: Sequence[str]) -> None:
    """Warn if the mean of a series is forecast to be far larger than any of its values (N, T, n) so far,
    or rests on a few draws."""
    if np.isfinite(prediction.effective).any():
        step, column = np.argwhere(np.isfinite(prediction.effective).any(axis=0))[0]
        warn(
            f"From step {step + 1} on, the mean and the standard error of {series[column]!r} rest on a few draws far "
            "in the tail, so another seed would give others. Use the median and the interval."
        )
    largest = np.fmax.reduce(np.abs(past_y), axis=1, keepdims=True, initial=0.0)
    size = np.abs(prediction.y.mean)
    if (absurd := (size > _ABSURD * largest) & (largest > 0)).any():
        member, step, column = map(int, np.unravel_index(np.where(absurd, size, 0).argmax(), size.shape))
        warn(
            f"The forecast of {series[column]!r} reaches {prediction.y.mean[member, step, column]:.3g}, over {_ABSURD} "
            f"times any value in the data. Most likely {prediction.why_absurd}."
        )


@dataclass(frozen=True)
class LastState:
    """The filtered state at the last step: all that later steps need of the data so far."""

    mean: np.ndarray  # (N, m)
    cov: np.ndarray  # (N, m, m)
    open: np.ndarray  # (N, m, d): directions that are still diffuse
    vague: Vague | None = None  # `cov` in parts, as one step, if it needs them

    @classmethod
    def of(cls, source: SystemAndData) -> tuple["LastState", Pass]:
        """Filter the data, storing nothing on the way."""
        result, system = source.run(Request(last=True)), source.system
        assert result.last is not None
        one_step = Augmented(*(part[:, None] for part in result.last))
        mean, cov, vague = integrate_effects(one_step, result.evidence[:, None])
        mean = np.where(result.failure[:, None] == 0, mean[:, 0], np.nan).astype(float)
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
        return cls(mean, cov[:, 0].astype(float), still_open, vague), result

    def draw(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(N, draws, m) states. Those that are still diffuse stay at `mean`."""
        normals = rng.standard_normal((len(self.mean), draws, self.mean.shape[1]))
        states = self.mean[:, None] + normals @ linalg.root(HOST, self.vague.rest[:, 0] if self.vague else self.cov).mT
        if self.vague:
            states += rng.standard_normal((draws, self.vague.errors.shape[-1])) @ self.vague.errors[:, 0].mT
        return np.asarray(states)

    def continued(self, source: SystemAndData) -> SystemAndData:
        """Start from here. The system of `source` begins at the last step seen, and its y one step later."""
        system = source.system._replace(initial_mean=self.mean, initial_cov=self.cov, diffuse=self.open)
        y = np.concatenate([np.full_like(source.y[:, :1], np.nan), source.y], axis=1)
        return replace(source, system=system, y=y)

    def predict(self, future: SystemAndData) -> Prediction:
        """Filter through steps without data; `future` is as for `continued`."""
        system, ahead = during(future.system, 1), slice(1, None)
        start = replace(self, cov=self.vague.rest[:, 0].astype(float)) if self.vague else self
        states = Filter(start.continued(future)).marginals.moments.during(ahead)
        if self.vague:
            errors = [self.vague.errors[:, 0]]
            for t in range(future.y.shape[1]):
                errors.append(at_step(future.system.transition, t) @ errors[-1])
            states = replace(states, vague=Vague(states.spread, np.stack(errors[1:], axis=1)))
        signal = MeanVar(*map(future.where_known, states.project(system.design, system.obs_intercept)))
        return NormalPrediction(MeanVar(signal.mean, signal.var + noise_variances(system)), signal)
