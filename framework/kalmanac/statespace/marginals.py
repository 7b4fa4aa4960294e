"""A system with its data, and what they say of the states, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmanac.base import FAILURES, DataError, require_memory, sentence
from kalmanac.data import Labels
from kalmanac.statespace.moments import MeanVar, Moments
from kalmanac_backends import Backend, Failure, Pass, Request, System


@dataclass(frozen=True, eq=False)
class SystemAndData:
    """Everything that a pass needs, and the labels of its results."""

    system: System
    y: np.ndarray  # (N or 1, T, n)
    backend: Backend
    labels: Labels
    states: tuple[str, ...]
    unknown: np.ndarray | None = None  # (N, T, n) missing values whose equation rests on a made-up number

    def where_known(self, values: np.ndarray) -> np.ndarray:
        """Values shaped as y, with NaN in the `unknown` cells."""
        return values if self.unknown is None else np.where(self.unknown, np.nan, values)

    def run(self, request: Request) -> Pass:
        """A pass. One series that fails raises; in a batch it only gets its status."""
        batch, (_, steps, n), m = max(self.system.batch, len(self.y)), self.y.shape, len(self.states)
        stacks = request.cov + request.lag_cov + 4 * request.filtered + len(request.per_step)
        results, tape = m * batch * (stacks * m + 1), (m + n) * (m + 8) if request.backward else 0
        what = f"Smoothing or filtering {batch:,} series of {steps:,} steps with {m:,} states"
        require_memory(8.0 * steps * (results + tape), what, "Split the batch or the series.")
        result = self.backend.run(self.system, self.y, request)
        self.check(result)
        return result

    def check(self, result: Pass, allow: Failure = Failure.NONE) -> None:
        """Raise if the only series failed."""
        if self.labels.keys is None and int(result.failure[0]) not in (Failure.NONE, allow):
            raise DataError(sentence(FAILURES[result.failure[0]]))


@dataclass(frozen=True, eq=False)
class Marginals:
    """The distribution of the states at each step, and the pass that found it."""

    source: SystemAndData
    result: Pass
    moments: Moments
    repairs: int = 0  # covariances that rounding had made indefinite

    @cached_property
    def signal(self) -> MeanVar:
        """(N, T, n) obs_intercept + design @ state."""
        signal = self.moments.project(self.source.system.design, self.source.system.obs_intercept)
        return MeanVar(*map(self.source.where_known, signal))

    def statuses(self, steps: slice = slice(None)) -> np.ndarray:
        """For each series: "ok", or the states that are undetermined at any of `steps`, or why it failed."""
        statuses = np.full(len(self.result.failure), "ok", dtype=object)
        lacking = np.flatnonzero(self.result.rank < self.source.system.diffuse.shape[2])
        for row, by_step in zip(lacking, self.moments.undetermined[lacking, steps], strict=True):
            if (flags := by_step.any(axis=0)).any():
                statuses[row] = f"the data do not determine the states {', '.join(np.array(self.source.states)[flags])}"
        for row in np.flatnonzero(self.result.failure):
            statuses[row] = FAILURES[self.result.failure[row]]
        return statuses
