"""The inputs of a portable pass on the device, and its running totals."""

import copy

import numpy as np

from kalmanac_backends import diffuse
from kalmanac_backends.devices import Device
from kalmanac_backends.linalg import join
from kalmanac_backends.portable.updates import Observation, Update
from kalmanac_backends.system import Array, Failure, Pass, System


class Inputs:
    """A chunk of series and their systems, moved to the device once."""

    def __init__(self, device: Device, system: System, y: Array, dtype: np.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.batch = max(system.batch, len(y))
        _, self.steps, self.n = y.shape
        _, self.m, self.d = system.diffuse.shape
        self.system = system.map(lambda array: device.put(array, dtype))
        self._y = device.put(y, dtype)
        # Known on the host, so that a time loop never has to ask the device.
        self._complete = ~np.isnan(y).any(axis=(0, 2))
        self._first = device.put(np.arange(1 + self.d) == 0, dtype)

    def at(self, name: str, t: int | slice) -> Array:
        """A system array at one step or, keeping the time axis, at several."""
        array = getattr(self.system, name)
        return array[:, t] if array.shape[1] > 1 else array[:, 0] if isinstance(t, int) else array

    def as_columns(self, vector: Array) -> Array:
        """A vector as the mean, with zeros in the columns of the diffuse responses."""
        return vector[..., None] * self._first

    def initial_columns(self) -> Array:
        """The first state's mean and responses."""
        return join(self.device, [self.system.initial_mean[..., None], self.system.diffuse], -1)

    def observation(self, t: int | slice) -> Observation:
        """The values of one step, or of several."""
        xp, y = self.device.xp, self._y[:, t]
        missing = xp.isnan(y)
        data = self.as_columns(xp.where(missing, 0, y - self.at("obs_intercept", t)))
        seen = xp.ones(self.n, dtype=self.dtype)
        observation = Observation(self.at("design", t), self.at("obs_cov", t), self.system.diagonal_noise, data, seen)
        return observation if self._complete[t].all() else observation.without(self.device, seen * ~missing)

    def values(self) -> tuple[Array, Array, Array]:
        """`seen`, `noise` and `data` of all the steps' observations, if the noise is diagonal."""
        xp, missing = self.device.xp, self.device.xp.isnan(self._y)
        data = self.as_columns(xp.where(missing, 0, self._y - self.system.obs_intercept))
        return (~missing).astype(self.dtype), xp.where(missing, 1, self.system.obs_cov), data

    def sizes_on(self, device: Device) -> "Inputs":
        """For a ledger that is kept on another device than the data."""
        other = copy.copy(self)
        other.device = device
        return other

    def zeros(self, *shape: int) -> Array:
        """Zeros on the device."""
        return self.device.xp.zeros(shape, dtype=self.dtype)


class Ledger:
    """The likelihood so far, in memory that does not grow with the number of steps."""

    def __init__(self, inputs: Inputs, signed: bool) -> None:
        xp, batch = inputs.device.xp, inputs.batch
        self._inputs, self._signed = inputs, signed
        self._failure = xp.zeros(batch, dtype=int)
        self._count, self._logdet, self._squares, self._negatives = (xp.zeros(batch) for _ in range(4))
        self._min_innovation_var = xp.full((batch, inputs.n), np.inf)
        self._evidence = inputs.zeros(batch, inputs.d, inputs.d + 1)
        self._root = self._evidence  # rows of unit weight that `_evidence` does not hold yet

    def add(self, rows: Array, weights: Array, variances: Array, logdet: Array, failure: Array) -> None:
        """Enter an `Update`'s innovations; `variances` (..., steps, n) may cover several steps."""
        device, d = self._inputs.device, self._inputs.d
        xp = device.xp
        self._failure = xp.where(self._failure == 0, failure, self._failure)
        self._count += (variances != 0).sum(axis=(-2, -1))
        self._negatives += (variances < 0).sum(axis=(-2, -1))
        self._logdet += logdet
        smallest = xp.where(variances != 0, variances, np.inf).min(axis=-2)
        self._min_innovation_var = xp.minimum(self._min_innovation_var, smallest)
        if not d:
            self._squares += (weights * rows[..., 0] ** 2).sum(axis=-1, dtype=float)
            return
        rows = join(device, [rows[..., 1:], rows[..., :1]], -1)
        if self._signed or not (device.batches_qr or self._inputs.batch == 1):
            self._absorb(rows, weights)
            return
        rows = join(device, [self._root, rows * xp.sqrt(xp.abs(weights))[..., None]], -2)
        basis = xp.linalg.qr(rows[..., :d])[0]
        self._root = basis.mT @ rows
        self._squares += ((rows[..., d:] - basis @ self._root[..., d:]) ** 2).sum(axis=(-2, -1), dtype=float)

    def add_step(self, update: Update) -> None:
        """Enter the update of one step."""
        self.add(update.rows, update.weights, update.variances[..., None, :], update.logdet, update.failure)

    def evidence(self) -> Array:
        """What the data so far say about the diffuse effects."""
        if self._inputs.d:
            self._absorb(self._root, self._inputs.zeros(self._inputs.d) + 1)
            self._root = self._inputs.device.xp.zeros_like(self._root)
        return self._evidence

    def close(self) -> Pass:
        """The totals, still on the device."""
        xp, evidence = self._inputs.device.xp, self.evidence()
        failure = self._failure
        if not self._signed:
            failure = xp.where((failure == 0) & (self._negatives > 0), int(Failure.INDEFINITE), failure)
        finite = xp.isfinite(self._logdet + self._squares)
        failure = xp.where((failure == 0) & ~finite, int(Failure.OVERFLOW), failure)
        sums = (self._count, self._logdet, self._squares)
        return Pass(failure, *sums, self._min_innovation_var, evidence, self._negatives)

    def _absorb(self, rows: Array, weights: Array) -> None:
        self._evidence, squares = diffuse.absorb(self._inputs.device, self._evidence, rows, weights)
        self._squares += squares
