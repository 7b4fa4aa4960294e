"""The likeliest field given readings of any kind, and the normal model that stands for them there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from kalmanac.base import ModelError
from kalmanac.engines.matrix_free.completion import Completion
from kalmanac.engines.matrix_free.operators import Operators
from kalmanac.engines.sites import AtSites
from kalmanac.spatial.pixels import Lattice
from kalmanac.spatial.records import Records
from kalmanac.spatial.reduction import Pooled, cell_totals
from kalmanac_backends import Backend

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 60, 30


@dataclass(frozen=True, eq=False)
class Readings:
    """Records, each with its place in the frames laid end to end."""

    observed: AtSites
    records: Records
    cells: np.ndarray
    lattice: Lattice

    @classmethod
    def of(cls, observed: AtSites) -> "Readings":
        """All of them."""
        pooled = cast(Pooled, observed.reduced)
        return cls(observed, observed.data, pooled.cells, pooled.lattice)

    @property
    def frames(self) -> tuple[int, ...]:
        """(T, across, along)."""
        return len(self.records.times), *self.lattice.shape

    def between(self, first: int, stop: int) -> "Readings":
        """The times from `first` up to, but not including, `stop`."""
        cells = self.cells[slice(*np.searchsorted(self.records.step, [first, stop]))] - first * self.lattice.size
        return replace(self, records=self.records.between(first, stop), cells=cells)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Frames of sums over the records of each cell."""
        return cell_totals(self.cells, values, self.frames)

    def at_records(self, frames: np.ndarray) -> np.ndarray:
        """The value of each record's cell."""
        return np.asarray(frames.reshape(-1)[self.cells])

    @cached_property
    def regressors(self) -> list[np.ndarray]:
        """Frames of each covariate, carried smoothly into the gaps."""
        counts = self.totals(np.ones(len(self.cells)))
        means = (self.totals(each) / np.where(counts, counts, np.nan) for each in self.records.regressors.T[1:])
        return [np.broadcast_to(1.0, self.frames), *map(self.lattice.roughly_filled, means)]

    def trend_frames(self, params: np.ndarray) -> np.ndarray:
        """x' beta in every cell, at params (p,)."""
        return np.asarray(
            sum(beta * each for beta, each in zip(params[self.observed.beta], self.regressors, strict=True))
        )


class Guess(NamedTuple):
    """Where the solution at other parameters was, to start from. Both include the trend."""

    signal: np.ndarray  # of each record
    frames: np.ndarray


class Mode:
    """By Newton steps, each of which smooths pseudo-readings. Normal readings need one.

    Attributes
    ----------
    field : numpy.ndarray
        Frames of the state.
    signal, slope, curvature : numpy.ndarray
        For each record: the field plus the trend, and there the gradient and minus the Hessian of its log-density.
    precision, data : numpy.ndarray
        Frames of the pseudo-readings that `completion` and `filled` describe.
    solved : numpy.ndarray
        Frames of the inverse covariance of the field times `field`.
    """

    field: np.ndarray
    solved: np.ndarray

    def __init__(
        self,
        readings: Readings,
        params: np.ndarray,
        operators: Operators,
        backend: Backend,
        tol: float,
        start: Guess | None = None,
    ) -> None:
        self.readings, self.params, self.operators, self.backend = readings, params, operators, backend
        observed, records = readings.observed, readings.records
        self._trend = observed.trend(records.regressors, params[None])
        self.signal = observed.signal_like(records) if start is None else start.signal
        frames = None if start is None else start.frames - readings.trend_frames(params)
        self.converged, self.value = False, -np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            change = self._step(frames, tol)
            if observed.family is None or not change > max(tol * len(records.z), 1e-4) or not self.filled.converged:
                self.converged = self.filled.converged and bool(np.isfinite(self.value))
                break
            frames = self.completion.waves.get(self.filled.frames)[:, 0]
        self.slope = self.derivatives(self.signal, params)[0]

    @property
    def guess(self) -> Guess:
        """For the next parameters."""
        frames = self.completion.waves.get(self.filled.frames)[:, 0]
        return Guess(self.signal, frames + self.readings.trend_frames(self.params))

    def derivatives(self, signal: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`slope` and `curvature` elsewhere."""
        return self.readings.observed.derivatives(self.readings.records, signal, params[None])

    def log_density(self, signal: np.ndarray, params: np.ndarray) -> float:
        """Of all the records."""
        return self.readings.observed.log_density(self.readings.records, signal, params[None])

    def pooled(self, weighted: np.ndarray) -> np.ndarray:
        """Frames of the cells' means of some values, which come multiplied by `curvature`; 0 in the gaps."""
        return np.asarray(self.readings.totals(weighted) / np.where(self.precision > 0, self.precision, np.inf))

    def _step(self, frames: np.ndarray | None, tol: float) -> float:
        """Move towards the mode. Returns twice the gain in log-density that the readings alone see in the move."""
        readings = self.readings
        slope, self.curvature = self.derivatives(self.signal, self.params)
        if (self.curvature < 0).any():
            raise ModelError("Pixels need a family whose log-density is concave in the signal; use another basis.")
        self.precision = readings.totals(self.curvature)
        self.data = self.pooled(self.curvature * (self.signal - self._trend) + slope)
        self.completion = completion = Completion(self.operators, self.precision, self.backend)
        start = None if frames is None else completion.put(frames)
        self.filled = completion.fill(completion.put(self.data), tol, start)
        field = completion.waves.get(completion.smoothed(self.filled.frames))[:, 0]
        solved = completion.waves.get(completion.solve(self.filled.frames))[:, 0]
        for _ in range(_MOST_HALVINGS):
            signal = self._trend + readings.at_records(field)
            value = self.log_density(signal, self.params) - 0.5 * float(np.vdot(field, solved))
            change = float(self.curvature @ (signal - self.signal) ** 2)
            if value > self.value or change < 0.01 * len(signal) or self.value == -np.inf:
                break
            field, solved = (field + self.field) / 2, (solved + self.solved) / 2
        self.field, self.solved, self.signal, self.value = field, solved, signal, value
        return change
