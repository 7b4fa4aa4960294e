"""The units in which the diffuse effects are counted."""

from collections.abc import Callable

import numpy as np

from kalmanac_backends.compiled.jit import EntryPoint, reads, routine, writes
from kalmanac_backends.compiled.lanes import at
from kalmanac_backends.system import Array, System


def spread_start(system: System) -> tuple[System, Array]:
    """Scale each diffuse column to about the noise that observes it, and add it to `initial_cov`.

    A flat prior plus a normal one is the same flat prior, so no result changes. But the filter no longer
    meets a zero variance that is only due to holding the effects fixed, and the evidence about them
    becomes a pure number below one, whatever the units of the data. Also returns the scales (B, d).
    """
    _, m, d = system.diffuse.shape
    noise = system.obs_cov
    if not system.diagonal_noise:
        noise = np.ascontiguousarray(noise.diagonal(axis1=2, axis2=3))
    arrays = (system.transition, system.state_cov, system.design, noise, system.initial_cov, system.diffuse)
    batch = max(map(len, arrays))
    scale, diffuse, initial_cov = np.empty((batch, d)), np.empty((batch, m, d)), np.empty((batch, m, m))
    _kernel(*arrays, scale, diffuse, initial_cov, np.empty((m + 3, m)))
    return system._replace(initial_cov=initial_cov, diffuse=diffuse), scale


@routine
def _mean_square(array: Array, i: int, j: int) -> float:
    result = 0.0
    for t in range(len(array)):
        result += array[t, i, j] ** 2
    return result / len(array)


@routine
def _information(transition: Array, state_cov: Array, design: Array, noise: Array, work: Array) -> None:
    """Put in work[0] roughly how much one step's data tell about each state, as a precision."""
    m = work.shape[1]
    information, variance, reached, coupling = work[0], work[1], work[2], work[3:]
    for j in range(m):
        information[j] = variance[j] = 0.0
        for t in range(len(state_cov)):
            variance[j] += state_cov[t, j, j] / len(state_cov)
        for k in range(m):
            coupling[j, k] = _mean_square(transition, j, k) if j != k else 0.0
    for _ in range(m):  # a state with next to no noise of its own inherits that of the states that drive it
        changed = False
        for j in range(m):
            inherited = 0.0
            for k in range(m):
                inherited = max(inherited, coupling[j, k] * variance[k])
            if variance[j] <= 1e-6 * inherited and inherited > 0.0:
                variance[j], changed = inherited, True
        if not changed:
            break
    for i in range(design.shape[1]):
        total = 0.0
        for t in range(len(noise)):
            total += 1.0 / abs(noise[t, i])
        total = len(noise) / total
        for j in range(m):
            reached[j] = _mean_square(design, i, j)
            total += reached[j] * variance[j]
        for j in range(m):
            information[j] = max(information[j], reached[j] / (total if total > 0.0 else 1.0))
    for sweep in range(m):  # a state is also seen through the states that it drives
        for j in range(m):
            reached[j] = information[j]
            if sweep == 0 or information[j] == 0.0:
                for k in range(m):
                    reached[j] = max(reached[j], information[k] * coupling[k, j])
        changed = False
        for j in range(m):
            changed |= information[j] != reached[j]
            information[j] = reached[j]
        if not changed:
            break


def _define(digest: int) -> Callable[..., int]:
    def scale_batch(
        transition: Array, state_cov: Array, design: Array, noise: Array, cov: Array, columns: Array,
        scale: Array, diffuse: Array, initial_cov: Array, work: Array,
    ) -> int:  # fmt: skip
        batch, m, d = diffuse.shape
        for s in range(batch):
            _information(at(transition, s), at(state_cov, s), at(design, s), at(noise, s), work)
            for k in range(d):
                total = 0.0
                for j in range(m):
                    total += at(columns, s)[j, k] ** 2 * work[0, j]
                scale[s, k] = 1.0 / np.sqrt(total) if 0.0 < total < np.inf else 1.0
                for j in range(m):
                    diffuse[s, j, k] = at(columns, s)[j, k] * scale[s, k]
            for i in range(m):
                for j in range(m):
                    initial_cov[s, i, j] = at(cov, s)[i, j]
                for k in range(d):
                    for j in range(m if diffuse[s, i, k] != 0.0 else 0):
                        initial_cov[s, i, j] += diffuse[s, i, k] * diffuse[s, j, k]
        return digest

    return scale_batch


_kernel = EntryPoint(_define, *map(reads, (4, 4, 4, 3, 3, 3)), *map(writes, (2, 3, 3, 2)))
