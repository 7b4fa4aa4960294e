"""Simulated data with the gaps of the real ones, solved in seeded tasks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base import generator, results_in_order
from kalmanac.engines.matrix_free.completion import Completion, Filled
from kalmanac.engines.matrix_free.filter import ErrorChain
from kalmanac.engines.matrix_free.mode import Mode
from kalmanac.engines.matrix_free.operators import Operators
from kalmanac.engines.options import FitOptions
from kalmanac_backends import Array, Backend

TOLERANCE = 1e-6
"""The share of a sum of squares that a solve may leave."""

_DRAW_TOLERANCE = 1e-5  # what it leaves of a draw is far below the Monte Carlo error
SCORE, DETERMINANT, VARIANCE, PATH = range(3, 7)  # streams of random numbers
_VALUES_PER_TASK, _MOST_PER_TASK = 2**18, 16


def draws_for(options: FitOptions, frames: tuple[int, ...]) -> int:
    """As many as the user asked for. Otherwise a large field, which averages over its own cells, gets few."""
    return options.draws or int(np.clip(2**19 // np.prod(frames), 4, 16))


def in_batches_of_stacks(count: int, values: int) -> list[range]:
    """The numbers of `count` stacks, in tasks of a size that depends on the data alone."""
    size = int(np.clip(_VALUES_PER_TASK // values, 1, _MOST_PER_TASK))
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class Pattern:
    """All that a task needs to know of the data: where they are, and how precise."""

    operators: Operators
    precision: np.ndarray
    backend: Backend
    seed: int

    @classmethod
    def of(cls, mode: Mode, seed: int) -> "Pattern":
        """Of the readings as the mode weighs them."""
        return cls(mode.operators, mode.precision, mode.backend, seed)

    def completion(self) -> Completion:
        """Each task has its own, so that none waits for the caches of another."""
        return Completion(self.operators, self.precision, self.backend)

    def generators(self, stream: int, numbers: range) -> list[np.random.Generator]:
        """Draw i has the same random numbers at any parameters, and in any task."""
        return [generator(self.seed, stream, number) for number in numbers]

    def map(self, task: Callable[..., Any], count: int, client: Any = None) -> list[Any]:
        """`task(self, numbers)` over the batches of `count` draws."""
        return results_in_order(partial(task, self), in_batches_of_stacks(count, self.precision.size), client)


class Drawn(NamedTuple):
    """Complete frames from the model, and what data like ours would say of them."""

    completion: Completion
    frames: Array
    filled: Filled

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, pattern: Pattern, stream: int, numbers: range, errors: np.ndarray | None = None) -> "Drawn":
        """`errors` are the frames less their fill at other parameters, to start from."""
        completion = pattern.completion()
        frames, data = completion.simulate(pattern.generators(stream, numbers))
        start = None if errors is None else frames - completion.put(errors)
        return cls(completion, frames, completion.fill(data, _DRAW_TOLERANCE, start))

    def field_errors(self) -> np.ndarray:
        """What the gaps add to the error of the smoothed field: a draw of that for each of the batch, on the host."""
        return self.completion.waves.get(self.completion.smoothed(self.frames - self.filled.frames))


def chain_variances(mode: Mode) -> np.ndarray:
    """Frames of the variance that the smoothed field would have without any gaps."""
    waves = mode.completion.waves
    spectra = ErrorChain(waves, waves.noise).variances()
    return np.stack([mode.readings.lattice.cell_variances(waves.get(spectrum)) for spectrum in spectra])
