"""Frames with gaps, or with readings of unequal precision, as complete frames that are partly known.

Let every cell have a reading y as precise as the best one, with variance `noise`, so that the frames have the
`WaveFilter`'s covariance Sigma. A cell whose data have only a `share` of that precision shows y plus further noise,
and a gap has the share 0. With gap = sqrt(1 - share), the expected frames given the data r are r + gap * x, where::

    B x = -noise * gap * Sigma^-1 r,        B = share + noise * gap * Sigma^-1 * gap

Stacks here are (T, batch, across, along) values of cells, on the device.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from kalmanac.engines.matrix_free.filter import ErrorChain, WaveFilter
from kalmanac.engines.matrix_free.krylov import MOST_ITERATIONS, Solution, conjugate_gradients, dot, log_quadrature
from kalmanac.engines.matrix_free.lasting_gaps import MOST_CELLS, LastingGaps
from kalmanac.engines.matrix_free.operators import Operators
from kalmanac_backends import Array, Backend

_ALL = 1 - 1e-12  # a share that differs from 1 by rounding alone
_FLOAT32_SPANS = 1e8  # the ratio of the largest variance to the smallest
_FLOAT32_RESOLVES = 1e-6  # the share of what a correction gains that its rounding may leave
_LASTING_DISCOUNT = 0.98  # the share of its error that a probe of lasting gaps loses by their preconditioner
_PER_DEPTH = 10  # variances of the process noise, for each cell that a gap is deep; the iterations hardly depend on it
_LOG_TOLERANCE = 0.02  # of the root of the number of unknowns, which is about the error of one probe


class Filled(NamedTuple):
    """The expected complete frames, given some data."""

    frames: Array
    further_squares: Array  # (1, batch, 1, 1) of the further noise: with y' Sigma^-1 y, the data's sum of squares
    converged: bool


class Completion:
    """The linear algebra of data whose cells have the `precision` (T, across, along), with 0 for a gap."""

    def __init__(self, operators: Operators, precision: np.ndarray, backend: Backend) -> None:
        self.operators, self._precision, best = operators, precision, precision.max() or 1.0
        self._backend, seen = backend, np.asarray(precision.any(axis=(1, 2)))
        self.waves = WaveFilter(operators, 1 / best, seen, backend)
        self.device, self.noise = self.waves.device, self.waves.noise
        share = np.where(seen[:, None, None] & (precision < best * _ALL), precision / best, 1.0)
        self._cells, self._unknowns = int(seen.sum()) * precision[0].size, int(np.count_nonzero(share < 1))
        self._known = int(np.count_nonzero(precision))
        self.is_complete, self.is_mostly_known = not self._unknowns, bool(share[seen].sum() > 0.5 * self._cells)
        if not self.is_complete:
            self._share, self._gap = self.put(share), self.put(np.sqrt(1 - share))

    def put(self, frames: np.ndarray) -> Array:
        """A stack from the host's, or from a single (T, across, along)."""
        return self.device.put(frames if frames.ndim == 4 else frames[:, None], self.waves.dtype)

    def normals(self, rngs: list[np.random.Generator]) -> Array:
        """A stack of standard normals from each generator. They are drawn on the host, to be alike on any device."""
        return self.put(np.stack([rng.standard_normal(self._precision.shape) for rng in rngs], axis=1))

    def solve(self, frames: Array) -> Array:
        """Sigma^-1 times complete frames."""
        return self.device.from_waves(self.waves.solve(self.device.to_waves(frames)))

    def fill(self, data: Array, tol: float, start: Array | None = None) -> Filled:
        """Solve from the frames `start`, until the sum of squares is within a share `tol` of its least."""
        if self.is_complete:
            return Filled(data, 0 * dot(data, data), True)
        xp, share, gap, noise = self.device.xp, self._share, self._gap, self.noise
        x = (-(1 - share) * data if start is None else start - data) * gap / xp.maximum(gap * gap, 1e-12)
        iterations, solver = 0, self._in_float32 or self  # the residual is always found in float64
        while True:
            solved = self.solve(frames := data + gap * x)
            cost = self.waves.get(noise * dot(frames, solved) + dot(x, share * x)).ravel()
            residual = -(share * x + noise * gap * solved)
            found, lowered = solver._correction(residual, cost, tol)  # noqa: SLF001
            iterations += found.iterations
            if solver is not self and not found.converged:
                solver = self
                continue
            x += found.x
            if solver is self or (_FLOAT32_RESOLVES * lowered <= tol * np.abs(cost - lowered)).all():
                return Filled(data + gap * x, dot(x, share * x) / noise, found.converged)
            solver = solver if iterations < MOST_ITERATIONS // 4 else self

    def simulate(self, rngs: list[np.random.Generator]) -> tuple[Array, Array]:
        """Complete frames drawn from the model, and data like ours that show them."""
        frames = self.device.from_waves(self.waves.simulate(self.normals(rngs)))
        if self._further_var is None:
            return frames, frames
        return frames, frames + self.put(np.sqrt(self._further_var)) * self.normals(rngs)

    def smoothed(self, frames: Array) -> Array:
        """The mean of the field given complete frames."""
        return self.device.from_waves(self.waves.smooth(self.device.to_waves(frames)))

    def signal_covariance(self, stack: Array) -> Array:
        """The covariance of the field, without any noise, times a stack."""
        return self.device.from_waves(self.waves.multiply(self.device.to_waves(stack))) - self.noise * stack

    def log_determinant(self, rngs: list[np.random.Generator]) -> Solution:
        """For each probe, an estimate of log det(I + precision * the field's covariance).

        The probes fill the gaps or the data, whichever are fewer, since their error grows with that number.
        """
        of_complete = self._complete_log_determinant
        if self.is_complete:
            return Solution(np.full(len(rngs), of_complete), 0, True)
        xp, signs = self.device.xp, self.normals(rngs)
        signs, lasting = signs / xp.abs(signs), self._lasting
        preconditioned = 0 if lasting is None else self.waves.steps * self._lasting_cells.sum()
        unknowns = self._unknowns - _LASTING_DISCOUNT * preconditioned
        tol = _LOG_TOLERANCE * min(self._known, unknowns) ** 0.5

        def on_the_gaps(stack: Array) -> Array:
            return self._matrix(stack) if lasting is None else lasting.times(self._matrix(lasting.times(stack)), True)

        if unknowns <= self._known:
            found = log_quadrature(self.device, on_the_gaps, xp.where(self._gap > 0, signs, 0.0), tol)
            return found._replace(x=found.x + of_complete + (0.0 if lasting is None else lasting.log_determinant))
        root = self.put(np.sqrt(self._precision))

        def on_the_data(stack: Array) -> Array:
            return stack + root * self.signal_covariance(root * stack)

        return log_quadrature(self.device, on_the_data, xp.where(root > 0, signs, 0.0), tol)

    def rough_log_determinant(self) -> float:
        """The same as if every cell with data added what it does in complete frames."""
        return self._complete_log_determinant * self._known / self._cells

    @property
    def _complete_log_determinant(self) -> float:
        return float(self.waves.log_determinant() - self._cells * np.log(self.noise))

    def _correction(self, residual: Array, cost: np.ndarray, tol: float) -> tuple[Solution, np.ndarray]:
        """B^-1 residual, and by how much it lowers the cost."""
        limit = MOST_ITERATIONS if self.waves.dtype == "float64" else 1 + MOST_ITERATIONS // 8
        system = (self._matrix, self._preconditioner, residual.astype(self.waves.dtype))
        return conjugate_gradients(self.device, *system, cost, tol, limit)

    @cached_property
    def _in_float32(self) -> "Completion | None":
        """Corrections come twice as fast from it, if its digits span the variances of the waves."""
        largest = max(self.operators.process.max(), self.operators.first.max())
        if not (largest < _FLOAT32_SPANS * (self.noise + self.operators.process.min()) and 1e-12 < self.noise < 1e12):
            return None
        operators = self.operators._replace(transport=self.operators.transport.in_float32)
        return Completion(operators, self._precision, replace(self._backend, dtype="float32"))

    def _matrix(self, x: Array) -> Array:
        image = self.solve(self._gap * x)
        image *= self._gap
        image *= self.noise
        image += self._share * x
        return image

    def _preconditioner(self, residual: Array) -> Array:
        """The inverse of B is I + gap * C * gap / noise, where C is the covariance of the field given the data."""
        lasting, passing = self._lasting, self._passing
        if lasting is not None:
            residual = lasting.times(residual, transposed=True)
        if passing is not None:
            gap, errors = passing
            spread = self.device.from_waves(errors.multiply(self.device.to_waves(gap * residual)))
            spread *= gap
            spread *= 1 / self.noise
            residual = residual + spread
        return residual if lasting is None else lasting.times(residual)

    @cached_property
    def _lasting_cells(self) -> np.ndarray:
        cells = self._precision.max(axis=0) == 0
        return np.asarray(cells & (cells.sum() <= MOST_CELLS and self.waves.steps > 1 and all(self.waves.seen)))

    @cached_property
    def _lasting(self) -> LastingGaps | None:
        if not self._lasting_cells.any():
            return None
        try:
            return LastingGaps(self.waves, self._lasting_cells)
        except (np.linalg.LinAlgError, ValueError):  # the parameters are absurd, and the solver will say so
            return None

    @cached_property
    def _passing(self) -> tuple[Array, ErrorChain] | None:
        """The other gaps, and C as if every cell were read alike, and as poorly as the field is known in those."""
        is_other = ~self._lasting_cells | (self._lasting is None)
        seen = self._precision[self.waves.seen]
        if not (is_other & (seen * self.noise < _ALL)).any():
            return None
        some = (seen[:: 1 + len(seen) // 4] == 0) & is_other
        depths = np.concatenate([distance_transform_edt(is_gap)[is_gap] - 1 for is_gap in some] + [np.zeros(1)])
        noise = 1 / seen[:, is_other].mean() + _PER_DEPTH * depths.mean() * self.operators.process.mean()
        return self._gap * self.put(1.0 * is_other[None]), ErrorChain(self.waves, float(noise))

    def whitened(self, filled: Filled, data: Array) -> np.ndarray:
        """(batch, any) vectors whose products are those of the data under the inverse of their covariance."""
        errors = self.waves.innovations(self.device.to_waves(filled.frames))
        for t, weight in enumerate(self.waves.weights):
            errors[t] = self.device.xp.sqrt(weight) * errors[t]
        parts = [np.moveaxis(self.waves.get(errors), 1, 0).reshape(data.shape[1], -1)]
        if (further_var := self._further_var) is not None:
            further, is_partial = np.moveaxis(self.waves.get(filled.frames - data), 1, 0), further_var > 0
            parts.append(further[:, is_partial] / np.sqrt(further_var[is_partial]))
        return np.hstack(parts)

    @cached_property
    def _further_var(self) -> np.ndarray | None:
        """What the data add to `noise`; None if they add nothing wherever there are any."""
        is_partial = (self._precision > 0) & (self._precision * self.noise < _ALL)
        if not is_partial.any():
            return None
        return np.where(is_partial, 1 / np.where(is_partial, self._precision, 1.0) - self.noise, 0.0)
