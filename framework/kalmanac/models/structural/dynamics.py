"""The system of a structural model: its components side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import require_memory
from kalmanac.data import Observations, Window, scales
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.models.structural.components import Structure, components_of
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.constraints import HalfLine, Interval, Polynomial
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import Marginals, diffuse_columns, stationary_cov, stationary_cov_adjoint
from kalmanac_backends import FreeStates, System

_LIKE_NOISE = 0.3  # a cycle that loses so much at each step is tried in place of the irregular, with all else kept
_COMPONENTS = ("", "level", "neither")  # the irregular has no name
_WAVES = [
    # The period; the variance, in typical sizes; one less the damping; and the component that goes without noise.
    *((360 / k, 0.003, 0.004, _COMPONENTS[k % 3]) for k in range(2, 180)),
    *((24 / k, 1.0, loss, "") for k in range(1, 12) for loss in (0.2, _LIKE_NOISE)),
    *((period, share, share / period**2, "neither") for period in (150, 400, 2000) for share in (0.01, 0.3)),
    *((period, share, share / period**2, "level") for period in (150, 400, 2000) for share in (0.3, 3.0)),
]
"""Cycles to try: narrow peaks, broad ones, and waves so long that they are a trend."""


class StructuralDynamics(Dynamics):
    """State i of a component is followed by the same state of the other series.

    The arrays are linear in the parameters and in two more features: the cycle's damping times the cosine
    and the sine of its frequency.
    """

    def __init__(self, structure: Structure, series: tuple[str, ...]) -> None:
        n, parts, self.space, self._structure = len(series), components_of(structure), ParameterSpace(), structure
        states = [state for part in parts for state in part.states]
        self.states = tuple(state if n == 1 else f"{state}.{name}" for state in states for name in series)
        m, self._n = len(self.states), n
        require_memory(80.0 * m * m, f"A model of {m:,} states", "Use fewer series or harmonics.")
        transition, self._design, flags = np.zeros((m, m)), np.zeros((n, m)), np.zeros(m, bool)
        obs_noise, state_noise = np.full((n, n), -1), np.full((m, m), -1)
        self._shares: list[tuple[np.ndarray, float, str]] = []
        if has_obs_noise := structure.irregular == "observed":
            obs_noise = self.space.add_covariance("irregular_var", series, structure.correlated)
            self._shares.append((obs_noise.diagonal(), 1.0, ""))
        self._places: dict[str, np.ndarray] = {}  # (states of the component, n) positions
        self._noise: dict[str, np.ndarray] = {}  # (n, n) positions of a component's covariance; -1 for zero
        first = 0
        for part in parts:
            places = self._places[part.name] = first + np.arange(len(part.states) * n).reshape(-1, n)
            transition[places[:, None], places[None]] = part.transition[:, :, None]
            self._design[np.arange(n), places] = np.array(part.observed)[:, None]
            flags[places], first = part.stationary, first + places.size
            for name, (noisy, share) in part.noise.items():
                positions = self.space.add_covariance(name, series, structure.correlated)
                state_noise[places[noisy][:, :, None], places[noisy][:, None, :]] = positions
                self._shares.append((positions.diagonal(), share, part.name))
                self._noise[part.name] = positions
        self._transition = self._free_transition(transition)
        self._state_cov = Affine.of_positions(np.zeros((1, m, m)), state_noise)
        obs_noise = obs_noise if n > 1 and structure.correlated and has_obs_noise else obs_noise.diagonal()
        self._obs_cov = Affine.of_positions(np.zeros((1, *obs_noise.shape)), obs_noise)
        self._stationary = np.ix_(flags, flags)
        self._constant = (np.zeros((1, 1, m)), np.zeros((1, 1, n)), np.zeros((1, m)))
        self._diffuse = diffuse_columns(~flags[None])
        self._free = {"transition": self._transition, "state_cov": self._state_cov, "obs_cov": self._obs_cov}
        self._free = {name: part for name, part in self._free.items() if part.free}
        self.differentiates = tuple(
            dict.fromkeys([*self._free, *(["transition", "initial_cov"] if flags.any() else [])])
        )
        noisy, moving = np.flatnonzero((state_noise >= 0).any(axis=1)), np.unique(self._transition.cells % m)
        self._free_states = FreeStates(tuple(noisy.tolist()), tuple(moving.tolist()))

    def _free_transition(self, fixed: np.ndarray) -> Affine:
        cycle, m, entries = self._structure.cycle, len(fixed), []
        self._period = self.space.add("cycle_period", None, HalfLine(2.0, 1))[0] if cycle else None
        damped = cycle and cycle["damped"]
        self._damping = self.space.add("cycle_damping", None, Interval(0.0, 1.0))[0] if damped else None
        if self._damping is not None:
            self.space.damp(np.unique(self._noise["cycle"][self._noise["cycle"] >= 0]), self._damping)
        self._ar = self.space.add("ar", range(1, self._structure.autoregressive + 1), Polynomial())
        for lag, position in enumerate(self._ar):
            places = self._places["autoregression"]
            entries += [(cell, position, 1.0) for cell in places[0] * m + places[lag]]
        self._count = len(self.space)
        if cycle:
            places = self._places["cycle"]
            for i, j, sign in ((0, 0, 1.0), (0, 1, 1.0), (1, 0, -1.0), (1, 1, 1.0)):
                feature = self._count if i == j else self._count + 1  # the cosine or the sine
                entries += [(cell, feature, sign) for cell in places[i] * m + places[j]]
        return Affine(fixed[None], *zip(*entries, strict=True))

    def _rotation(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """exp(i * frequency) and the damping of the cycle."""
        damping = np.ones(len(params)) if self._damping is None else params[:, self._damping]
        return np.exp(2j * np.pi / params[:, self._period]), damping

    def system(self, params: np.ndarray, window: Window) -> System:
        features = params[:, : self._count]
        if self._period is not None:
            turn, damping = self._rotation(params)
            features = np.column_stack([features, damping * turn.real, damping * turn.imag])
        transition, state_cov = self._transition.value(features), self._state_cov.value(features)
        design, initial_cov = self._design[None, None], np.zeros((1, *self._design.shape[1:] * 2))
        if self._structure.regressors:
            design = np.tile(design, (len(window.covariates), window.steps, 1, 1))
            for k, name in enumerate(self._structure.regressors):
                design[:, :, np.arange(self._n), self._places[name][0]] = window.covariates[:, :, k, None]
        i, j = self._stationary
        if len(i):
            initial_cov = initial_cov.repeat(len(params), axis=0)
            initial_cov[:, i, j] = stationary_cov(transition[:, 0, i, j], state_cov[:, 0, i, j])
        obs_cov = self._obs_cov.value(features)
        return System(transition, state_cov, design, obs_cov, *self._constant, initial_cov, self._diffuse)

    def free_states(self, params: np.ndarray, window: Window) -> FreeStates:
        return self._free_states

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        i, j = self._stationary
        if len(i):
            arrays = (system.transition[:, 0, i, j], system.initial_cov[:, i, j], score["initial_cov"][:, i, j])
            by_transition, by_noise = stationary_cov_adjoint(*arrays)
            score["transition"][:, 0, i, j] += by_transition
            score["state_cov"][:, 0, i, j] += by_noise
        out = np.zeros((len(params), params.shape[1] + 2))
        for name, part in self._free.items():
            part.add_adjoint(out, score[name])
        if self._period is not None:
            turn, damping = self._rotation(params)
            along = (out[:, self._count] + 1j * out[:, self._count + 1]) / turn
            out[:, self._count : self._count + 2] = 0.0
            out[:, self._period] = -2 * np.pi * damping * along.imag / params[:, self._period] ** 2
            if self._damping is not None:
                out[:, self._damping] = along.real
        return out[:, :-2]

    def start(self, data: Observations) -> Start:
        """Each variance starts as a share of that of the changes in y. Several cycle periods are tried."""
        y, structure = data.y, self._structure
        size, noise_share = _size_of_changes(y, structure)
        params = np.zeros((len(y), self._count))
        for positions, share, component in self._shares:
            params[:, positions] = size * (share * (1 - 2 * noise_share) if component else noise_share)
            if component in structure.regressors:
                column = data.window.covariates[:, :, structure.regressors.index(component), None]
                params[:, positions] /= scales.positive(scales.mean(np.where(np.isnan(y), np.nan, column**2)))
        scale = params.copy()
        candidates = [params]
        if len(self._ar):
            stationary = y if structure.level == "none" else scales.changes(y)
            partials = scales.partial_autocorrelations(stationary, len(self._ar))
            params[:, self._ar] = Polynomial().constrain(np.arctanh(partials))
            if structure.level != "none":
                candidates.append(params.copy())
                candidates[1][:, self._ar] = 0.8 * (np.arange(len(self._ar)) == 0)
        if cycle := structure.cycle:
            periods: list[Any] = [cycle["period"]] if cycle["period"] else [_spectral_peak(y), 4.0, 8.0, 16.0, 32.0]
            candidates = [each.copy() for each in candidates for _ in periods]
            for each, guess in zip(candidates, periods * 2, strict=False):
                each[:, self._period] = guess
                if self._damping is not None:
                    each[:, self._damping] = 0.9
        return Start(np.stack(candidates, axis=1), scale)

    def alternatives(self, params: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A nearly fixed wave has a narrow maximum at each peak of the spectrum."""
        if self._period is None or (self._structure.cycle or {})["period"]:  # a guess says which wave is meant
            return super().alternatives(params, scale)
        periods, shares, losses, silent = map(np.array, zip(*_WAVES, strict=True))
        points = params[:, None].repeat(len(periods), axis=1)
        variances = {component: positions for positions, _, component in self._shares}
        cycle = variances.pop("cycle")
        points[..., cycle] = shares[:, None] * scale[:, None, cycle]
        for component, positions in variances.items():  # these take over what the cycle explained
            enough = np.maximum(params[:, positions], 0.3 * scale[:, positions])
            points[..., positions] = enough[:, None] * (silent != component)[:, None]
        if (irregular := variances.get("")) is not None:
            replaced = params.copy()
            replaced[:, cycle], replaced[:, irregular] = params[:, cycle] + 0.5 * params[:, irregular], 0.0
            points[:, losses == _LIKE_NOISE] = replaced[:, None]
        points[..., self.space.scaling & ~self.space.variances] = 0.0
        points[..., self._period] = periods
        if self._damping is not None:
            points[..., self._damping] = 1 - losses
        return points

    def components(self, system: System) -> dict[str, np.ndarray]:
        return {name: np.isin(np.arange(len(self.states)), places) for name, places in self._places.items()}

    def tables(self, smoothed: Callable[[], Marginals]) -> dict[str, pd.DataFrame]:
        source, moments = smoothed().source, smoothed().moments
        parts = self.components(source.system)
        means = {name: moments.project(source.system.design * mask).mean for name, mask in parts.items()}
        tables = {"components": source.labels.tidy(means, source.labels.series, "series")}
        constant = [name for name in self._structure.regressors if name not in self._structure.varying]
        fixed = [state for name in constant for state in self._places[name][0]]
        if fixed and source.labels.keys is None:
            columns = {"estimate": moments.mean[0, -1, fixed], "se": np.sqrt(moments.var[0, -1, fixed])}
            tables["coefficients"] = pd.DataFrame(columns, pd.Index([self.states[i] for i in fixed], name="regressor"))
        return tables


def _size_of_changes(y: np.ndarray, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """(N, n): the mean square change of y, and the share of it that observation noise has.

    That noise enters two consecutive changes with opposite signs, so their correlation is minus its share.
    """
    size, changes = scales.step_variance(y), scales.changes(y)
    share = -scales.mean(changes * np.roll(changes, 1, axis=1)) / size
    for period in (int(seasonal["period"]) for seasonal in structure.seasonals if 2 * seasonal["period"] < y.shape[1]):
        adjusted = scales.mean(scales.changes(y[:, period:] - y[:, :-period]) ** 2) / 2
        size = np.minimum(size, scales.positive(adjusted, size))
    return size, np.minimum(np.maximum(share, 0.15), 0.45)


def _spectral_peak(y: np.ndarray) -> np.ndarray:
    """(N,) the period at which the changes of y have most power."""
    changes = np.nan_to_num(scales.centred(scales.changes(y)))[:, :4096]
    power = (np.abs(np.fft.rfft(changes / np.sqrt(scales.step_variance(y))[:, None], 4096, axis=1)) ** 2).sum(axis=2)
    return 4096 / (20 + power[:, 20:1600].argmax(axis=1))
