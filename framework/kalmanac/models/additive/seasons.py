"""Patterns of a known period."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.base import require_memory
from kalmanac.models.additive.process import Disturbance, Matrices, Process, numbered_states

_WHOLE = 1e-9


def rotation(angles: np.ndarray) -> np.ndarray:
    """(..., 2, 2) matrices that turn a wave and its conjugate on by these angles."""
    matrices = np.empty((*angles.shape, 2, 2))
    matrices[..., 0, 0] = matrices[..., 1, 1] = np.cos(angles)
    matrices[..., 0, 1] = np.sin(angles)
    matrices[..., 1, 0] = -matrices[..., 0, 1]
    return matrices


class _Season(Process):
    """It makes no array until it is used, so that a huge period is refused before it takes any memory."""

    def __init__(self, name: str, period: float, size: int) -> None:
        self.name, self._period, self._size = name, period, size

    @cached_property
    def states(self) -> list[str]:  # type: ignore[override]
        require_memory(80.0 * self._size**2, f"A seasonal of period {self._period:g}", "Give it fewer harmonics.")
        return numbered_states(self.name, self._size)

    @property
    def diffuse(self) -> np.ndarray:  # type: ignore[override]
        return np.ones(self._size, bool)


class Dummies(_Season):
    """The effects of a whole period of steps sum to noise."""

    def __init__(self, name: str, period: int, var: Any) -> None:
        super().__init__(name, period, period - 1)
        self.season, self.disturbances = period, [Disturbance(f"{name}_var", var, 0.08, [0])]

    @property
    def observed(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self._size) == 0

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        transition = np.eye(len(self.states), k=-1)
        transition[0] = -1
        return Matrices(transition[None, None], [np.diag(self.observed * 1.0)[None, None]])


class Harmonics(_Season):
    """Waves whose amplitudes are random walks. In discrete time, the wave of two steps has a single state."""

    def __init__(
        self, name: str, period: float, harmonics: int, var: Any, is_continuous: bool, without: Collection[int] = ()
    ) -> None:
        self._harmonics, self._without = harmonics, set(without)
        has_single_state = not is_continuous and 2 * harmonics == period and harmonics not in without
        size = 2 * (harmonics - len(self._without)) - has_single_state
        super().__init__(name, period, size)
        self._is_continuous = is_continuous
        self.disturbances = [Disturbance(f"{name}_var", var, 0.03 / size, range(size))]
        self.season = None if is_continuous else period

    @property
    def observed(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self._size) % 2 == 0

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        size = len(self.states)
        transition = np.tile(-np.eye(size), (*intervals.shape, 1, 1))
        within_period = intervals % self._period  # which is exact, so a long interval costs the angle no digits
        kept = (harmonic for harmonic in range(1, self._harmonics + 1) if harmonic not in self._without)
        for j, harmonic in zip(range(size // 2), kept, strict=False):
            turn = rotation(2 * math.pi * harmonic * within_period / self._period)
            # After whole quarter turns, the rounding of a zero would show a state that the times cannot.
            quarters = (4 * harmonic * intervals / self._period)[..., None, None]
            is_whole = (np.abs(quarters - quarters.round()) < _WHOLE) & (quarters > 0.5)
            turn = np.where(is_whole, turn.round(), turn) if self._is_continuous else turn.round(15)
            transition[..., 2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = turn
        return Matrices(transition, [intervals[..., None, None] * np.eye(size)])
