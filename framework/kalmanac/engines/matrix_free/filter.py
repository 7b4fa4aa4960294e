"""The Kalman filter of complete frames, with a variance for each cosine wave in place of a covariance.

The blur and the noise treat each wave by itself, and a uniform flow only changes its phase, so away from the edges
the filter's covariance is diagonal in the waves (Sigrist, Kunsch and Stahel 2015). The means go through the true
operator M, which does not wrap around::

    v_t = y_t - a_t,    Var v_t = P_t + noise,    K_t = P_t / (P_t + noise)
    a_{t+1} = M (a_t + K_t v_t),    P_{t+1} = power * (1 - K_t) P_t + process

These lines define a normal distribution of the frames, whose covariance is called Sigma here. Every method is exact
for it. Stacks are (T, batch, across, along) amplitudes of waves, on the device.
"""

from collections.abc import Sequence

import numpy as np

from kalmanac.engines.matrix_free.operators import Operators, Slopes
from kalmanac_backends import Array, Backend, get_device

_FRAME = (1, 2)  # the axes of space in one step of a stack


class WaveFilter:
    """The variances of a filter over T steps, of which those that are `seen` have a frame."""

    def __init__(self, operators: Operators, noise: float, seen: Sequence[bool] | np.ndarray, backend: Backend) -> None:
        self.device, self.dtype, self.steps = get_device(backend.name), backend.dtype, len(seen)
        self.operators, self.transport, self.noise, self.seen = operators, operators.transport, float(noise), seen
        spectra = (operators.transport.power, operators.process, operators.first)
        self.power, self.process, variance = (self.device.put(spectrum, self.dtype) for spectrum in spectra)
        self.predicted, self.weights, self.gains = [], [], []  # by step: P, 1 / Var v (0 if unseen), and K
        for is_seen in seen:
            weight = float(is_seen) / (variance + self.noise)
            self.predicted.append(variance)
            self.weights.append(weight)
            self.gains.append(variance * weight)
            variance = self.power * self.filtered(len(self.gains) - 1) + self.process

    def get(self, array: Array) -> np.ndarray:
        """Move to the host, in float64."""
        return np.asarray(self.device.get(array), float)

    def filtered(self, step: int) -> Array:
        """The variance of each wave of the state, given the frames up to this step."""
        return self.noise * self.gains[step] if self.seen[step] else self.predicted[step]

    def log_determinant(self) -> float:
        """Of Sigma."""
        logs = (self.device.xp.log(self.weights[t]).sum(dtype=np.float64) for t in np.flatnonzero(self.seen))
        return -float(sum(logs))

    def innovations(self, frames: Array) -> Array:
        """v; at a step that is not seen, the frame less its prediction all the same."""
        errors = frames.copy()
        for t in range(self.steps - 1):
            errors[t + 1] -= self.transport.forward(self.state(t, frames, errors))
        return errors

    def state(self, step: int, frames: Array, innovations: Array) -> Array:
        """The filtered mean."""
        return frames[step] - (1 - self.gains[step]) * innovations[step]

    def squares(self, innovations: Array) -> np.ndarray:
        """(batch,) y' Sigma^-1 y."""
        parts = ((innovations[t] ** 2 * self.weights[t]).sum(axis=_FRAME, dtype=np.float64) for t in range(self.steps))
        return self.get(sum(parts))

    def solve(self, frames: Array) -> Array:
        """Sigma^-1 y, by the filter and the smoother's backward pass."""
        solution = self.innovations(frames)
        later = solution[-1] = self.weights[-1] * solution[-1]
        for t in range(self.steps - 2, -1, -1):
            pulled = self.transport.backward(later)
            solution[t] = self.weights[t] * solution[t] - self.gains[t] * pulled
            later = solution[t] + pulled
        return solution

    def smooth(self, frames: Array) -> Array:
        """The means of the states given all the frames."""
        states = self.innovations(frames)  # overwritten step by step
        pulled = self.device.xp.zeros_like(frames[0])
        for t in range(self.steps - 1, -1, -1):
            later = self.weights[t] * states[t] + (1 - self.gains[t]) * pulled
            states[t] = self.state(t, frames, states) + self.filtered(t) * pulled
            pulled = self.transport.backward(later) if t else pulled
        return states

    def solve_with_slopes(self, frames: Array, with_determinant: bool) -> tuple[np.ndarray, Array, Slopes]:
        """`squares`, `solve`, and the gradients of -y' Sigma^-1 y / 2, if asked less half the log-determinant."""
        solution = self.innovations(frames)  # overwritten step by step
        squares, zeros = self.squares(solution), self.device.xp.zeros_like(frames[0])
        by_log_blur, by_power, by_process, by_noise = (zeros.copy() for _ in range(4))
        by_offsets: list[Array] = []
        later = pulled = by_variance = zeros
        for t in range(self.steps - 1, -1, -1):
            gain, weight = self.gains[t], self.weights[t]
            if t < self.steps - 1:
                state = self.state(t, frames, solution)
                pulled, slopes = self.transport.backward_with_slopes(later, state)
                by_offsets = [sum(pair) for pair in zip(slopes, by_offsets, strict=True)] if by_offsets else slopes
                by_log_blur += pulled * state
                by_power += by_variance * self.filtered(t)
                by_process += by_variance
            scaled, by_filtered, kept = weight * solution[t], self.power * by_variance, 1 - gain
            by_innovation_var = 0.5 * (scaled * scaled - weight if with_determinant else scaled * scaled)
            by_gain = pulled * scaled  # times the weight
            by_variance = by_innovation_var + kept * (by_gain + kept * by_filtered)
            by_noise += by_innovation_var + gain * (gain * by_filtered - by_gain)
            solution[t] = scaled - gain * pulled
            later = solution[t] + pulled

        get = self.get
        offsets = np.array([get(part) for part in by_offsets]) if by_offsets else np.zeros((1, len(zeros), 1))
        spectra = get(by_power), get(by_process), get(by_variance)
        return squares, solution, Slopes(get(by_log_blur), offsets, *spectra, get(by_noise).sum(axis=_FRAME))

    def simulate(self, normals: Array) -> Array:
        """Frames with covariance Sigma, in place of independent standard normals."""
        for t in range(self.steps):
            normals[t] = self.device.xp.sqrt(self.predicted[t] + self.noise) * normals[t]
        return self._from_innovations(normals)

    def multiply(self, stack: Array) -> Array:
        """Sigma times a stack, in its place."""
        pulled = self.device.xp.zeros_like(stack[0])
        for t in range(self.steps - 1, -1, -1):
            later = stack[t] + pulled
            stack[t] = (self.predicted[t] + self.noise) * (stack[t] + self.gains[t] * pulled)
            pulled = self.transport.backward(later) if t else pulled
        return self._from_innovations(stack)

    def _from_innovations(self, stack: Array) -> Array:
        predicted = self.device.xp.zeros_like(stack[0])
        for t in range(self.steps):
            state = predicted + self.gains[t] * stack[t]
            stack[t] += predicted
            predicted = self.transport.forward(state) if t < self.steps - 1 else predicted
        return stack


class ErrorChain:
    """The error of the smoothed state given complete frames, as a chain: e_t = carried_t M e_{t-1} + fresh noise.

    Like the filter's variances, its two spectra for each step are those that hold away from the edges.
    """

    def __init__(self, waves: WaveFilter, noise: float) -> None:
        """Each cell of a step that `waves` has seen is read with this variance."""
        self._waves = waves
        self.carried: list[Array] = []
        self.fresh: list[Array] = []
        ahead = 0.0  # the precision that later frames give each wave
        for t in range(waves.steps - 1, -1, -1):
            prior, precision = waves.process if t else waves.predicted[0], ahead + float(waves.seen[t]) / noise
            carried = 1 / (1 + prior * precision)
            self.carried.insert(0, carried)
            self.fresh.insert(0, prior * carried)
            ahead = waves.power * precision * carried

    def variances(self) -> list[Array]:
        """The spectrum of the error at each step."""
        spectra = self.fresh[:1]
        for carried, fresh in zip(self.carried[1:], self.fresh[1:], strict=True):
            spectra.append(carried * carried * self._waves.power * spectra[-1] + fresh)
        return spectra

    def draw(self, normals: Array) -> Array:
        """Errors, in place of independent standard normals."""
        for t, fresh in enumerate(self.fresh):
            normals[t] = self._waves.device.xp.sqrt(fresh) * normals[t]
        return self._carry(normals)

    def multiply(self, stack: Array) -> Array:
        """The covariance of the errors times a stack, in its place."""
        for t in range(len(stack) - 1, -1, -1):
            if t:
                stack[t - 1] += self._waves.transport.backward(self.carried[t] * stack[t])
            stack[t] = self.fresh[t] * stack[t]
        return self._carry(stack)

    def _carry(self, stack: Array) -> Array:
        for t in range(1, len(stack)):
            stack[t] += self.carried[t] * self._waves.transport.forward(stack[t - 1])
        return stack
