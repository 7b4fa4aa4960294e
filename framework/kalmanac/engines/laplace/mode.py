"""The posterior mode, and the Gaussian model that approximates the posterior there.

A Newton step is one pass of the smoother over pseudo-observations x + gradient / curvature with variance
1 / curvature. That variance may be negative (Jungbacker and Koopman 2007): the recursions only need the
posterior precision as a whole to be positive definite, and the signs of the innovation variances tell.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.engines.laplace.separation import with_runaway_states_fixed
from kalmanac.families.density import Density
from kalmanac_backends import LOG_2PI, Backend, Failure, Pass, Request, System, diagonal

_EPS = np.finfo(float).eps
_STEP = Request(mean=True, score=("state_intercept", "initial_mean"), per_step=("state_intercept",), signed=True)
_MOST_STEPS = 200


@dataclass(frozen=True)
class PseudoObservations:
    """The Gaussian model with a given gradient and curvature in the signal."""

    system: System
    y: np.ndarray
    curvature: np.ndarray  # (N, T, n) along `axes`; 1 where there is no observation
    axes: np.ndarray | None  # (N, T, n, n) eigenvectors, if the density couples the series

    @classmethod
    def at(
        cls, system: System, x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, concave: Any = False
    ) -> "PseudoObservations":
        """The series flagged `concave` take the size of each curvature, which always gives an ascent direction."""
        axes = None
        if curvature.ndim == 4:
            curvature, axes = np.linalg.eigh(np.nan_to_num(curvature))
            curvature = curvature * (np.abs(curvature) > 16 * _EPS * np.abs(curvature).max(axis=-1, keepdims=True))
            x, gradient, intercept = (_times(axes.mT, vector) for vector in (x, gradient, system.obs_intercept))
            system = system._replace(design=axes.mT @ system.design, obs_intercept=intercept)
        curvature = np.where(np.asarray(concave).reshape(-1, 1, 1), np.abs(curvature), curvature)
        # Without curvature the density is a pure tilt. A variance this vast gives that to every digit.
        curvature = np.where(np.abs(curvature) < (_EPS * gradient) ** 2, (_EPS * gradient) ** 2, curvature)
        absent = np.abs(curvature) < 1e-280
        curvature = np.where(absent, 1.0, curvature)
        variance = np.where(absent, np.inf, 1 / curvature)
        typical = np.nan_to_num(np.abs(variance).min(axis=1, keepdims=True), posinf=1.0)
        y = np.where(absent, np.nan, x + gradient / curvature)
        return cls(system._replace(obs_cov=np.where(absent, typical, variance)), y, curvature, axes)

    def is_proper(self, result: Pass) -> np.ndarray:
        """Whether the posterior precision is positive definite, by Sylvester's law of inertia."""
        signs_agree = result.negatives == (self.curvature < 0).sum(axis=(1, 2))
        return signs_agree & (diagonal(result.evidence) >= 0).all(axis=1) & (result.failure == 0)

    def tilted(self, tilt: np.ndarray) -> np.ndarray:
        """The pseudo-observations if the gradient were larger by `tilt`."""
        return self.y + (tilt if self.axes is None else _times(self.axes.mT, tilt)) / self.curvature


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def signal_of(system: System, states: np.ndarray) -> np.ndarray:
    """(N, T, n) from states (N, T, m)."""
    if system.design.shape[1] == 1:
        return system.obs_intercept + states @ system.design[:, 0].mT
    return system.obs_intercept + _times(system.design, states)


def _prior_penalty(system: System, noise_scores: np.ndarray) -> np.ndarray:
    """Minus the log prior of a path whose noise is cov @ noise_scores, (N, 1 + T, m), without its constant."""
    first, later = noise_scores[:, 0], noise_scores[:, 1:]
    spread = later @ system.state_cov[:, 0] if system.state_cov.shape[1] == 1 else _times(system.state_cov, later)
    return 0.5 * ((first * _times(system.initial_cov, first)).sum(axis=1) + (later * spread).sum(axis=(1, 2)))


def _noise_scores(result: Pass) -> np.ndarray:
    return np.concatenate([result.score["initial_mean"][:, None], result.score["state_intercept"]], axis=1)


def find_mode(backend: Backend, system: System, density: Density, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """The signal (N, T, n) at the joint posterior mode, by Newton steps with step halving, and each one's failure."""
    x = np.nan_to_num(density.guess()) + np.zeros((batch, 1, 1))
    curvature = np.abs(density.derivatives(x)[1])
    curvature = np.nan_to_num(curvature if curvature.ndim == 3 else diagonal(curvature)).max(axis=1, keepdims=True)
    unit = np.where(curvature > 0, curvature, 1.0) ** -0.5
    noise_scores = np.zeros((batch, 1 + x.shape[1], system.transition.shape[-1]))
    value, failure, rows = np.full(batch, -np.inf), np.full(batch, Failure.MODE_NOT_FOUND), np.arange(batch)
    for iteration in range(_MOST_STEPS):
        own_system, own_density = (system, density) if len(rows) == batch else (system.take(rows), density.take(rows))
        target, target_noise_scores = _newton_step(backend, own_system, own_density, x[rows], first=iteration == 0)
        step = (np.maximum(np.abs(target - x[rows]) - 1e-12 * np.abs(target), 0) / unit[rows]).max(axis=(1, 2))
        share = np.ones((len(rows), 1, 1))
        for _ in range(40):
            trial = target + (1 - share) * (x[rows] - target)
            trial_noise_scores = share * target_noise_scores + (1 - share) * noise_scores[rows]
            reached = own_density.total(trial[..., None])[:, 0] - _prior_penalty(own_system, trial_noise_scores)
            worse = ~(reached >= value[rows] - 1e-11 * (1 + np.abs(reached))) & (step > 1e-4) & (iteration > 0)
            if not worse.any():
                break
            share[worse] /= 2
        gain = reached - value[rows]
        x[rows], noise_scores[rows] = trial, trial_noise_scores
        value[rows] = np.nan_to_num(reached, nan=-np.inf, neginf=-np.inf)
        found = (step < 1e-6) & (iteration > 0)
        running_away = (step > 0.1) & (share[:, 0, 0] == 1) & (np.abs(gain) < 1e-8)  # a long, full step for nothing
        failure[rows[found]], failure[rows[running_away]] = Failure.NONE, Failure.NO_MODE
        rows = rows[~(found | running_away | worse | np.isnan(step))]
        if not len(rows):
            break
    return x, failure


def _newton_step(
    backend: Backend, system: System, density: Density, x: np.ndarray, first: bool
) -> tuple[np.ndarray, ...]:
    derivatives = density.derivatives(x)
    pseudo = PseudoObservations.at(system, x, *derivatives, first)
    result = backend.run(pseudo.system, pseudo.y, _STEP)
    if not (proper := pseudo.is_proper(result)).all() and not first:
        pseudo = PseudoObservations.at(system, x, *derivatives, ~proper)
        result = backend.run(pseudo.system, pseudo.y, _STEP)
    assert result.mean is not None
    return np.where(result.failure[:, None, None] == 0, signal_of(system, result.mean), np.nan), _noise_scores(result)


class Laplace:
    """The approximation at the mode, for a batch. Series without a mode have NaN for `loglik`."""

    def __init__(self, backend: Backend, system: System, density: Density, batch: int) -> None:
        if (outside := density.outside()).any():  # NaN ends their search at its first step
            system = system._replace(initial_mean=system.initial_mean + np.where(outside, np.nan, 0.0)[:, None])
        with np.errstate(all="ignore"):
            mode, self.failure = find_mode(backend, system, density, batch)
            self.certain = np.zeros(mode.shape, bool)  # the counts that diffuse states fit perfectly
            if len(runaways := np.flatnonzero(self.failure == int(Failure.NO_MODE))):
                system, self.certain = with_runaway_states_fixed(system, density, mode, runaways)
                mode, self.failure = find_mode(backend, system, density, batch)
            self.backend, self.system, self.density = backend, system, density
            self.mode = np.where(self.failure[:, None, None] == Failure.NONE, mode, 0.0)
            self.gradient, self.curvature = density.derivatives(self.mode)
            self.pseudo = pseudo = PseudoObservations.at(system, self.mode, self.gradient, self.curvature)
            self.result = result = backend.run(pseudo.system, pseudo.y, replace(_STEP, cov=True))
            self.failure[(self.failure == Failure.NONE) & ~pseudo.is_proper(result)] = Failure.MODE_NOT_FOUND
            result.failure = self.failure
            self.log_density = density.total(self.mode[..., None])[:, 0]
            log_curvature = np.log(np.abs(pseudo.curvature)).sum(axis=(1, 2))
            volume = result.constant + 0.5 * (result.count * LOG_2PI - log_curvature)
            loglik = self.log_density - _prior_penalty(system, _noise_scores(result)) + volume
        self.loglik = np.where(self.failure == Failure.NONE, loglik, np.nan)

    @cached_property
    def _signal_cov(self) -> np.ndarray:
        """Shaped as the curvature."""
        design = self.system.design
        spread = design @ self.result.cov
        return (spread * design).sum(axis=-1) if self.curvature.ndim == 3 else spread @ design.mT

    @property
    def _signal_var(self) -> np.ndarray:
        """(N, T, n) variances of the signal under the approximation."""
        return np.abs(diagonal(self._signal_cov) if self.curvature.ndim == 4 else self._signal_cov)

    def _determinant_change(self, curvature_change: np.ndarray) -> np.ndarray:
        """How -log|posterior precision| / 2 moves with the curvature: (N, T, n), or (N, T, 1) if coupled."""
        change = -0.5 * self._signal_cov * curvature_change
        return change if change.ndim == 3 else change.sum(axis=(2, 3))[..., None]

    @cached_property
    def _tilt(self) -> np.ndarray:
        """The gradient of that determinant for the mode, from third derivatives by central differences."""
        coupled, n = self.curvature.ndim == 4, self.mode.shape[2]
        steps = 1e-4 * np.sqrt(self._signal_var)
        changes = []
        for direction in np.eye(n) if coupled else np.ones((1, n)):
            up, down = (self.density.derivatives(self.mode + sign * steps * direction)[1] for sign in (1, -1))
            changes.append(self._determinant_change(up - down))
        return np.concatenate(changes, axis=2) / np.where(steps > 0, 2 * steps, 1.0)

    def score(self, names: tuple[str, ...]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The gradient of `loglik` for system arrays, and the mode's response to `_tilt`.

        It is the Gaussian score plus the effect of the mode's movement on the determinant. The latter is
        the change of that score under the tilt; being quadratic in the data, a central difference is exact.
        """
        pseudo, wanted = self.pseudo, tuple(name for name in names if name != "obs_cov")
        request = Request(mean=True, score=wanted, signed=True)
        tilted = (pseudo.tilted(sign * self._tilt) for sign in (0, 1, -1))
        here, up, down = (self.backend.run(pseudo.system, y, request) for y in tilted)
        score = {name: here.score[name] + (up.score[name] - down.score[name]) / 2 for name in wanted}
        if pseudo.axes is not None:
            for name in set(wanted) & {"design", "obs_intercept"}:
                turned = pseudo.axes @ score[name] if name == "design" else _times(pseudo.axes, score[name])
                score[name] = turned if getattr(self.system, name).shape[1] > 1 else turned.sum(axis=1, keepdims=True)
        score["obs_cov"] = np.zeros((len(self.mode), *self.system.obs_cov.shape[1:]))
        assert up.mean is not None and down.mean is not None
        return score, (signal_of(self.system, up.mean) - signal_of(self.system, down.mean)) / 2

    def change_with(self, other: Density, response: np.ndarray) -> np.ndarray:
        """(N,) the first-order change of `loglik` under a slightly different density."""
        gradient, curvature = other.derivatives(self.mode)
        indirect = self._determinant_change(curvature - self.curvature).sum(axis=(1, 2))
        indirect += (response * (gradient - self.gradient)).sum(axis=(1, 2))
        return other.total(self.mode[..., None])[:, 0] - self.log_density + indirect
