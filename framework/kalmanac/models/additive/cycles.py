"""Waves whose period is estimated."""

from typing import Any

import numpy as np

from kalmanac.data import scales
from kalmanac.models.additive.periodogram import strongest_waves
from kalmanac.models.additive.process import Disturbance, Matrices, Process, Survey, numbered_states, summed
from kalmanac.models.additive.seasons import rotation
from kalmanac.parameters.constraints import Constraint, HalfLine, Interval, Length
from kalmanac.parameters.space import ParameterSpace

_USUAL_DAMPING = 0.9
_INTERVALS_IN_SCALE = 10  # the typical size of a period or a decay in continuous time
_APART = 1.7  # the ratio of the periods at which a second cycle starts to those of the first
_IDENTITY = np.eye(2)

LIKE_NOISE = 0.3
"""A cycle that loses so much at each step is tried in place of the irregular, with all else kept."""

_SILENT = ("irregular", "level", "neither")
WAVES = [
    # The period in steps; the variance, in typical sizes; one less the damping; and the component without noise.
    *((360 / k, 0.003, 0.004, _SILENT[k % 3]) for k in range(2, 180)),
    *((24 / k, 1.0, loss, "irregular") for k in range(1, 12) for loss in (0.2, LIKE_NOISE)),
    *((period, share, share / period**2, "neither") for period in (150, 400, 2000) for share in (0.01, 0.3)),
    *((period, share, share / period**2, "level") for period in (150, 400, 2000) for share in (0.3, 3.0)),
]
"""Cycles to try: narrow peaks, broad ones, and waves so long that they are a trend."""


class Wave(Process):
    """A wave and its conjugate, which turn at each step and do not fade. Its own parameter is the period."""

    observed, diffuse = np.array([1.0, 0.0]), np.ones(2, bool)

    def __init__(self, name: str, var: Any, guess: float | None, bounds: Any, is_continuous: bool) -> None:
        self.name, self.states, self.guess, self._is_continuous = name, numbered_states(name, 2), guess, is_continuous
        self.disturbances = [Disturbance(f"{name}_var", var, 0.3, [0, 1])]
        self._bounds = bounds or (0.0 if is_continuous else 2.0, np.inf)

    def declare(self, space: ParameterSpace, variances: np.ndarray) -> None:
        lower, upper = self._bounds
        constraint: Constraint = Interval(lower, upper) if upper < np.inf else HalfLine(lower, 1) if lower else Length()
        self.own = space.add(f"{self.name}_period", None, constraint)

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        return Matrices(self._turn(params, intervals), [intervals[..., None, None] * _IDENTITY])

    def adjoint(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        return self._by_period(params, intervals, at, by)[:, None]

    def own_starts(self, survey: Survey) -> tuple[list[Any], Any]:
        """Several periods are tried."""
        steps: list[Any] = [_spectral_peak(survey)[:, None], 4.0, 8.0, 16.0, 32.0]
        periods: list[Any] = [each * _APART**survey.rank * survey.interval for each in steps]
        lower, upper = self._bounds
        if upper < np.inf:
            periods[1:] = lower * (upper / lower) ** ((np.arange(4) + 1 / (2 + survey.rank)) / 4)
        scale = _INTERVALS_IN_SCALE * survey.interval
        return [self.guess] if self.guess else [self._inside(period) for period in periods], scale

    def at_peaks(self, survey: Survey, row: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Its own parameters (peaks, own) and variances (peaks, copies) as a nearly fixed wave at each peak of one
        data set's periodogram. At uneven times a broad wave does not lead there."""
        assert survey.elapsed is not None
        times = survey.elapsed[min(row, len(survey.elapsed) - 1)].cumsum()
        peaks = strongest_waves(times, survey.y[row], self._bounds, survey.rank)
        return peaks and self._nearly_fixed(self._inside(peaks.periods)[:, None], peaks.variances, peaks.span)

    def _nearly_fixed(self, periods: np.ndarray, variances: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        return periods, 0.1 * variances / span

    def tried(self, scale: np.ndarray, periods: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its own parameters (B, waves, own) for some of `WAVES`, and what multiplies their variances."""
        return self._inside(periods * self._interval(scale))[..., None], np.ones(len(periods))

    def unaliased(self, periods: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The longest periods that look the same at multiples of `step`, if the bounds allow them."""
        turns = step / periods
        longest = step / np.abs(turns - turns.round())
        return np.where((turns > 0.5) & (longest < self._bounds[1]), longest, periods)

    def _interval(self, scale: np.ndarray) -> np.ndarray:
        """(B, 1) the typical one, as the typical sizes or else the bounds show it."""
        if not self._is_continuous:
            return np.ones((len(scale), 1))
        lower = self._bounds[0]
        return np.full((len(scale), 1), lower / 2) if lower else scale[:, self.own[:1]] / _INTERVALS_IN_SCALE

    def _inside(self, periods: Any) -> np.ndarray:
        lower, upper = self._bounds
        margin = 1e-3 * min(upper - lower, lower)
        return np.asarray(np.clip(periods, lower + margin, upper - margin))

    def _turn(self, params: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        return rotation(2 * np.pi * intervals / params[:, self.own[:1]])

    def _by_period(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        cos, sin, score = at.transition[..., 0, 0], at.transition[..., 0, 1], by.transition
        by_angle = cos * (score[..., 0, 1] - score[..., 1, 0]) - sin * (score[..., 0, 0] + score[..., 1, 1])
        return np.asarray(-2 * np.pi * summed(by_angle * intervals) / params[:, self.own[0]] ** 2)


class DampedWave(Wave):
    """In discrete time it shrinks by `damping` at each step, and its variance is that of each step's noise."""

    diffuse = np.zeros(2, bool)

    def declare(self, space: ParameterSpace, variances: np.ndarray) -> None:
        super().declare(space, variances)
        self.own = np.append(self.own, space.add(f"{self.name}_damping", None, Interval(0.0, 1.0)))
        space.damp(variances, self.own[1])

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        damping = params[:, self.own[1], None, None]
        transition = damping[..., None] * self._turn(params, intervals)
        start = _IDENTITY / np.where(damping < 1, (1 - damping) * (1 + damping), np.nan)
        return Matrices(transition, [_IDENTITY[None, None]], start)

    def adjoint(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        through_start = 2 * params[:, self.own[1]] * summed(by.start * at.start**2)
        by_damping = summed(by.transition * self._turn(params, intervals)) + through_start
        return np.column_stack([self._by_period(params, intervals, at, by), by_damping])

    def own_starts(self, survey: Survey) -> tuple[list[Any], Any]:
        return [_beside(period, _USUAL_DAMPING) for period in super().own_starts(survey)[0]], 1.0

    def tried(self, scale: np.ndarray, periods: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, factors = super().tried(scale, periods, losses)
        return _beside(own, 1 - losses[:, None]), factors


class DecayingWave(Wave):
    """In continuous time it shrinks by a factor e in the time `decay`, and its variance is the wave's own.

    A damping for each unit of time would round to 0 or 1 in a unit that is far from the data's spacing.
    """

    diffuse = np.zeros(2, bool)

    def declare(self, space: ParameterSpace, variances: np.ndarray) -> None:
        super().declare(space, variances)
        self.own = np.append(self.own, space.add(f"{self.name}_decay", None, Length()))

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        decays = (intervals / params[:, self.own[1:]])[..., None, None]
        transition = np.exp(-decays) * self._turn(params, intervals)
        return Matrices(transition, [-np.expm1(-2 * decays) * _IDENTITY], _IDENTITY[None])

    def adjoint(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        decay = params[:, self.own[1:]]
        through_noise = 2 * np.exp(-2 * intervals / decay) * np.trace(by.noises[0], axis1=2, axis2=3)
        by_decays = through_noise - (by.transition * at.transition).sum(axis=(2, 3))
        return np.column_stack([self._by_period(params, intervals, at, by), -summed(by_decays * intervals / decay**2)])

    def variance_starts(self, survey: Survey) -> list[np.ndarray]:
        return [super().variance_starts(survey)[0] * survey.interval / (1 - _USUAL_DAMPING**2)]

    def own_starts(self, survey: Survey) -> tuple[list[Any], Any]:
        periods, scale = super().own_starts(survey)
        return [_beside(period, -survey.interval / np.log(_USUAL_DAMPING)) for period in periods], scale

    def tried(self, scale: np.ndarray, periods: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        decays = -self._interval(scale) / np.log1p(-losses)
        own = _beside(super().tried(scale, periods, losses)[0], decays[..., None])
        return own, (1 - _USUAL_DAMPING**2) / (losses * (2 - losses))

    def _nearly_fixed(self, periods: np.ndarray, variances: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        return _beside(periods, 3 * span), variances

    def _interval(self, scale: np.ndarray) -> np.ndarray:
        return np.asarray(scale[:, self.own[1:]] / _INTERVALS_IN_SCALE)


def _beside(periods: Any, others: Any) -> np.ndarray:
    return np.concatenate(np.broadcast_arrays(np.atleast_2d(periods), others), axis=-1)


def _spectral_peak(survey: Survey) -> np.ndarray:
    """(N,) the period, in typical intervals, at which the changes of y have most power."""
    y, size = survey.y, 4096
    changes = np.nan_to_num(scales.centred(scales.changes(y))) / np.sqrt(scales.step_variance(y))[:, None]
    if survey.elapsed is not None:  # each goes to the nearest of even times
        nearest = np.minimum(np.rint(survey.elapsed.cumsum(axis=1) / survey.interval), size).astype(int)
        even = np.zeros((len(y), size + 1, y.shape[2]))
        np.add.at(even, (np.arange(len(y))[:, None], nearest), changes)
        changes = even
    power = (np.abs(np.fft.rfft(changes[:, :size], size, axis=1)) ** 2).sum(axis=2)
    return np.asarray(size / (20 + power[:, 20:1600].argmax(axis=1)))
