"""Random paths, with the draws on the last axis. The normals come from the host, so devices agree."""

from typing import NamedTuple

from kalmanac_backends import linalg
from kalmanac_backends.devices import Device
from kalmanac_backends.linalg import diagonal, join
from kalmanac_backends.system import Array, Request, System

MEANS = ("state_intercept", "obs_intercept", "initial_mean")
REQUEST = Request(cov=True, score=("transition", "state_cov"), per_step=("transition", "state_cov"))
"""The pass, over a system without `MEANS` and data of zeros, that `posterior_chain` builds on."""


def simulate(device: Device, system: System, normals: Array) -> tuple[Array, Array]:
    """States and data from normals (N, T, m + n, draws). Diffuse states start at their `initial_mean`."""
    m = system.transition.shape[-1]
    first = system.initial_mean[..., None] + linalg.root(device, system.initial_cov) @ normals[:, 0, :m]
    shocks = system.state_intercept[:, : normals.shape[1] - 1, :, None] + (
        linalg.root(device, system.state_cov[:, : normals.shape[1] - 1]) @ normals[:, 1:, :m]
    )
    states = _recur(device, first, system.transition, shocks)
    if system.diagonal_noise:
        noise = device.xp.sqrt(system.obs_cov)[..., None] * normals[:, :, m:]
    else:
        noise = linalg.root(device, system.obs_cov) @ normals[:, :, m:]
    return states, system.obs_intercept[..., None] + system.design @ states + noise


class Chain(NamedTuple):
    """Errors of the states given y: e_1 = root_1 z_1 and e_{t+1} = slope_t e_t + root_{t+1} z_{t+1}."""

    device: Device
    slope: Array  # (N, T, m, m)
    root: Array  # (N, T, m, m)

    def draw(self, normals: Array) -> Array:
        """Errors (N, T, m, draws) from standard normals of that shape, both on the host."""
        return self.device.get(self._forward(self.device.put(normals, self.root.dtype)))

    def cov_times(self, vectors: Array) -> Array:
        """The covariance of the whole path times host vectors (N, T, m, count)."""
        vectors = self.device.put(vectors, self.root.dtype)[:, ::-1]
        pulled = _recur(self.device, vectors[:, 0], self.slope[:, -2::-1].mT, vectors[:, 1:])[:, ::-1]
        return self.device.get(self._forward(self.root.mT @ pulled))

    def _forward(self, normals: Array) -> Array:
        shocks = self.root @ normals
        return _recur(self.device, shocks[:, 0], self.slope, shocks[:, 1:])


def posterior_chain(
    device: Device, transition: Array, state_cov: Array, cov: Array, transition_score: Array, noise_score: Array
) -> Chain:
    """The simulation smoother: given y the states are still a Markov chain, which can be drawn forwards.

    With zero means the scores hold the posterior moments of the disturbance n_t: its covariance with
    a_t is Q @ transition_score and its variance Q + 2 Q @ noise_score @ Q. Drawing n_t given a_t keeps the
    state equation exact, and needs no root of obs_cov, which may therefore be indefinite.
    """
    xp, m = device.xp, cov.shape[-1]
    cross = state_cov @ transition_score
    variance = state_cov + 2 * state_cov @ noise_score @ state_cov
    joint = join(device, [join(device, [cov, cross.mT], -1), join(device, [cross, variance], -1)], -2)
    terms = join(device, [diagonal(cov)[..., None], diagonal(state_cov)[..., None]], -2)[..., 0]
    lower, pivots = linalg.ldl(device, joint, linalg.rounding(cov.dtype) ** 0.8 * terms)
    root = lower * xp.sqrt(xp.maximum(pivots, 0))[..., None, :]
    slope = transition + lower[..., m:, :m] @ device.invert_lower(lower[..., :m, :m])
    return Chain(device, slope, xp.concatenate([root[:, :1, :m, :m], root[:, :-1, m:, m:]], axis=1))


def _recur(device: Device, first: Array, slope: Array, shocks: Array) -> Array:
    """x_{t+1} = slope_t x_t + shocks_t."""
    path = device.xp.concatenate([first[:, None], shocks], axis=1)
    for t in range(shocks.shape[1]):
        path[:, t + 1] += slope[:, t if slope.shape[1] > 1 else 0] @ path[:, t]
    return path
