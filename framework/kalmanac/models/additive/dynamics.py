"""The system of a sum of components: their blocks side by side."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, require_memory
from kalmanac.data import Observations, Window
from kalmanac.data.clock import Clock
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.protocols import Objective
from kalmanac.models.additive.block import Block
from kalmanac.models.additive.component import Component, is_shared
from kalmanac.models.additive.cycles import Wave
from kalmanac.models.additive.observation import Design, ObservationNoise
from kalmanac.models.additive.process import Process
from kalmanac.models.additive.start import other_waves, start_values
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import Marginals, diffuse_columns
from kalmanac_backends import FreeStates, System

_ARRAYS = ("transition", "state_cov", "initial_cov")
_CORRELATED_COST = 4  # each cell of a full covariance is also a parameter with a name


class AdditiveDynamics(Dynamics):
    """In discrete time most blocks are linear in their variances, and are laid out once. The others are *moving*."""

    def __init__(
        self,
        parts: Sequence[tuple[Process, Component]],
        series: tuple[str, ...],
        covariates: Sequence[str],
        has_family: bool,
        clock: Clock,
    ) -> None:
        def is_observation_noise(process: Process, component: Component) -> bool:
            return process.is_white and not (has_family or is_shared(component))

        _require_room(parts, len(series), is_observation_noise)
        self.space, self._covariates, self._clock = ParameterSpace(), covariates, clock
        self._has_family = has_family
        self._noises = [Block(*part, series, self.space) for part in parts if is_observation_noise(*part)]
        self._blocks = [Block(*part, series, self.space) for part in parts if not is_observation_noise(*part)]
        _require_all_covered(series, [*self._blocks, *self._noises])
        self.states = tuple(state for block in self._blocks for state in block.states)
        m, n = len(self.states), len(series)
        for block in self._blocks:
            block.declare(self.space)
        self._count = len(self.space)  # before a family adds its own
        self.reaches_back = all(block.process.reaches_back for block in self._blocks)
        ends = itertools.accumulate((len(block.states) for block in self._blocks), initial=0)
        self._spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._design = Design(self._blocks, self._spans, n, covariates)
        self._obs_cov = ObservationNoise(self._noises, n, covariates)
        self._zeros = (np.zeros((1, 1, m)), np.zeros((1, 1, n)), np.zeros((1, m)))
        self._diffuse = diffuse_columns(
            np.concatenate([b.process.diffuse.repeat(b.copies) for b in self._blocks])[None]
        )
        self._lay_out()

    def _lay_out(self) -> None:
        m, self._moving = len(self.states), []
        transition, state_cov, initial_cov = np.zeros((1, m, m)), Affine(np.zeros((1, m, m))), Affine(np.zeros((m, m)))
        differentiated, noisy, moved = {"design": self._design.free, "obs_cov": self._obs_cov.free}, [], []
        for block, span in zip(self._blocks, self._spans, strict=True):
            process, places = block.process, np.arange(m)[span].reshape(-1, block.copies)
            has_own, has_variances = len(process.own) > 0, any(each.free for each in block.covariances)
            needs = (has_own, has_own or has_variances, (has_own or has_variances) and not process.diffuse.all())
            differentiated |= {name: True for name, is_needed in zip(_ARRAYS, needs, strict=True) if is_needed}
            moved += places.ravel().tolist() if has_own else []
            for disturbance, covariance in zip(process.disturbances, block.covariances, strict=True):
                noisy += places[list(disturbance.states)].ravel().tolist() if has_own or covariance.free else []
            if has_own or (self._clock.is_continuous and not process.is_white):
                self._moving.append((block, span))
                continue
            at = process.matrices(np.zeros((1, 0)), np.ones((1, 1)))
            transition[0, places[:, None], places[None]] = at.transition[0, 0, :, :, None]
            for unit, covariance in zip(at.noises, block.covariances, strict=True):
                state_cov += _kronecker(unit[0, 0], covariance, places, (1, m, m))
            if at.start is not None:
                initial_cov += _kronecker(at.start[0], block.covariances[0], places, (m, m))
        self._linear = dict(zip(_ARRAYS, (Affine(transition), state_cov, initial_cov), strict=True))
        self.differentiates = tuple(name for name, is_needed in differentiated.items() if is_needed)
        self._free_states = FreeStates(tuple(sorted(set(noisy))), tuple(moved))

    def system(self, params: np.ndarray, window: Window) -> System:
        arrays = [part.value(params) for part in self._linear.values()]
        if self._moving:
            intervals = self._clock.intervals(window.covariates)
            own = [block.arrays(params, block.process.matrices(params, intervals)) for block, _ in self._moving]
            spans = [span for _, span in self._moving]
            arrays = [_with_blocks(whole, spans, parts) for whole, *parts in zip(arrays, *own, strict=True)]
        design, obs_cov = self._design.value(params, window), self._obs_cov.value(params, window)
        return System(arrays[0], arrays[1], design, obs_cov, *self._zeros, arrays[2], self._diffuse)

    def free_states(self, params: np.ndarray, window: Window) -> FreeStates:
        return self._free_states

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        out = np.zeros_like(params)
        for name, part in self._linear.items():
            if part.free:
                varies = name == "state_cov" and score[name].shape[1] > 1
                part.add_adjoint(out, score[name].sum(axis=1) if varies else score[name])
        intervals = self._clock.intervals(window.covariates)
        for block, span in self._moving:
            if len(block.process.own) or any(each.free for each in block.covariances):
                scores = [score[name][..., span, span] if name in score else None for name in _ARRAYS]
                block.add_adjoint(out, params, intervals, scores)
        if self._design.free:
            self._design.add_adjoint(out, window, score["design"])
        if self._obs_cov.free:
            self._obs_cov.add_adjoint(out, score["obs_cov"])
        return out

    def start(self, data: Observations) -> Start:
        return start_values(self._blocks, self._noises, data, self._covariates, self._count, self._clock)

    def alternatives(self, params: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return other_waves(self._blocks, self._noises, self.space, params, scale)

    def unaliased(self, params: np.ndarray, window: Window) -> np.ndarray:
        """See `HasAliases`."""
        intervals, params = self._clock.intervals(window.covariates), params.copy()
        shortest = np.where(intervals > 0, intervals, np.inf).min(axis=1)
        for wave in (block.process for block in self._blocks if isinstance(block.process, Wave)):
            step = shortest if len(shortest) == len(params) else shortest.min()
            params[:, wave.own[0]] = wave.unaliased(params[:, wave.own[0]], step)
        return params

    def check(self, objective: Objective) -> None:
        """Refuse a known variance that is negative, and values at one time that have no noise to part them."""
        data, blocks = objective.model.observed.rows, [*self._noises, *self._blocks]
        for name in (name for block in blocks if block.process.is_white for name in block.process.columns):
            if (variances := data.window.covariates[..., self._covariates.index(name)]).min() < 0:
                row = int((variances < 0).any(axis=0).argmax())
                raise DataError(f"The known variance {name!r} is negative in row {row + 1}.")
        has_noise = self._has_family or any(block.process.is_white for block in blocks)
        if not has_noise and (elapsed := self._clock.elapsed(data.window.covariates)) is not None:
            differs = (np.abs(np.diff(data.y, axis=1)) > 0).any(axis=2)
            if (differs & (elapsed[:, 1:] == 0)).any():
                raise DataError("Some values share a time and differ, which takes noise: add the component Noise().")

    def components(self, system: System) -> dict[str, np.ndarray]:
        positions = np.arange(len(self.states))
        pairs = zip(self._blocks, self._spans, strict=True)
        return {block.process.name: (span.start <= positions) & (positions < span.stop) for block, span in pairs}

    def tables(self, smoothed: Callable[[], Marginals]) -> dict[str, pd.DataFrame]:
        source, moments = smoothed().source, smoothed().moments
        parts = self.components(source.system)
        means = {name: moments.project(source.system.design * mask).mean for name, mask in parts.items()}
        tables = {"components": source.labels.tidy(means, source.labels.series, "series")}
        fixed = [i for b in self._blocks if b.process.is_coefficient for i in np.flatnonzero(parts[b.process.name])]
        if fixed and source.labels.keys is None:
            columns = {"estimate": moments.mean[0, -1, fixed], "se": np.sqrt(moments.var[0, -1, fixed])}
            tables["coefficients"] = pd.DataFrame(columns, pd.Index([self.states[i] for i in fixed], name="regressor"))
        return tables


def _require_room(
    parts: Sequence[tuple[Process, Component]], n: int, is_noise: Callable[[Process, Component], bool]
) -> None:
    """Refuse a model of n series whose matrices cannot be held, before any of them is made."""
    m = covariance_cells = 0
    for process, component in parts:
        copies = 1 if is_shared(component) else len(component.series or range(n))
        m += 0 if is_noise(process, component) else copies * len(process.states)
        covariance_cells += copies**2 * (_CORRELATED_COST if component.correlated else 1)
    advice = "Use fewer series or harmonics; km.fit_many fits many series each by itself."
    require_memory(max(80.0 * m * m, 40.0 * covariance_cells), f"A model of {m:,} states for {n:,} series", advice)


def _require_all_covered(series: Sequence[str], blocks: Sequence[Block]) -> None:
    if left_out := [name for name in series if not any(name in block.series for block in blocks)]:
        raise DataError(f"No component describes the series {left_out[0]!r}: give it one, or leave it out of y.")


def _kronecker(unit: np.ndarray, covariance: Affine, places: np.ndarray, shape: tuple[int, ...]) -> Affine:
    """unit (k, k) times a covariance over the copies, at the states `places` (k, copies)."""
    i, j = unit.nonzero()
    return covariance.placed(shape, places[i, :, None] * shape[-1] + places[j, None, :], unit[i, j, None, None])


def _with_blocks(whole: np.ndarray, spans: Sequence[slice], blocks: Sequence[Any]) -> np.ndarray:
    """An array of the system with some blocks on its diagonal replaced. None leaves one as it is."""
    given = [(span, block) for span, block in zip(spans, blocks, strict=True) if block is not None]
    if len(given) == 1 and given[0][1].shape[-1] == whole.shape[-1]:
        return np.asarray(given[0][1])
    filled = np.empty(
        tuple(map(max, zip(whole.shape[:-2], *(b.shape[:-2] for _, b in given), strict=True))) + whole.shape[-2:]
    )
    filled[...] = whole
    for span, block in given:
        filled[..., span, span] = block
    return filled
