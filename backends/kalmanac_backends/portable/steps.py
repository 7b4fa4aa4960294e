"""The time update, and one step of the smoother. Arrays have any leading axes, which broadcast."""

from typing import NamedTuple

from kalmanac_backends import linalg
from kalmanac_backends.devices import Device
from kalmanac_backends.linalg import diagonal, join, symmetric
from kalmanac_backends.portable.updates import Gain
from kalmanac_backends.system import Array


class RootPrediction(NamedTuple):
    """The next root. Standard errors now = carried @ standard errors next + lost @ independent noise."""

    root: Array
    carried: Array
    lost: Array


def predict_root(device: Device, root: Array, transition: Array, noise_root: Array) -> RootPrediction:
    """Rotate [T L, root of Q] to [next L, 0]."""
    m = root.shape[-1]
    rotation, triangle = device.xp.linalg.qr(join(device, [transition @ root, noise_root], -1).mT, mode="complete")
    return RootPrediction(triangle[..., :m, :].mT, rotation[..., :m, :m], rotation[..., :m, m:])


class Cumulants(NamedTuple):
    """Durbin and Koopman's r (m, K) and N (m, m): the score of a predicted state, and its variance."""

    r: Array
    N: Array

    def noise_score(self) -> Array:
        """The gradient for the covariance of that state's noise."""
        return 0.5 * (self.r @ self.r.mT - self.N)


def smooth_step(
    device: Device, later: Cumulants, transition: Array, columns: Array, cov: Array, gain: Gain, wanted: set[str]
) -> tuple[Cumulants, dict[str, Array]]:
    """Go back through one transition and one update, whose result was `columns` and `cov`.

    The columns are the posterior mean and the independent errors of the diffuse effects, so the expectation of a
    product is a sum over them. Returns the wanted parts of the score, and "columns", "cov" and "carried".
    """
    observation, out = gain.observation, {}
    design, weighed = observation.design, later.N @ transition
    r, N = transition.mT @ later.r, transition.mT @ weighed
    out["columns"] = smoothed = columns + cov @ r
    if "cov" in wanted:
        out["cov"] = cov - cov @ N @ cov
    if "lag_cov" in wanted:
        out["carried"] = weighed @ cov
    if "transition" in wanted:
        out["transition"] = later.r @ smoothed.mT - weighed @ cov
    if "state_cov" in wanted:
        out["state_cov"] = later.noise_score()
    if "state_intercept" in wanted:
        out["state_intercept"] = later.r[..., 0]

    u, spread = gain.weighted - gain.gain.mT @ r, gain.gain.mT @ N
    if gain.weighted_design is None:
        variance = gain.precision + spread @ gain.gain
        variance_design = variance @ design
        variance = diagonal(variance) if observation.diagonal else variance
    else:
        variance_design = gain.weighted_design + spread @ (gain.gain @ design)
        added = (spread * gain.gain.mT).sum(axis=-1) if observation.diagonal else spread @ gain.gain
        variance = gain.precision + added
    seen = observation.seen
    if "obs_cov" in wanted and observation.diagonal:
        out["obs_cov"] = 0.5 * ((u * u).sum(axis=-1) - variance) * seen
    elif "obs_cov" in wanted:
        out["obs_cov"] = 0.5 * (u @ u.mT - variance) * seen[..., None] * seen[..., None, :]
    if "design" in wanted:
        out["design"] = u @ smoothed.mT - gain.gain.mT + spread @ cov
    if "obs_intercept" in wanted:
        out["obs_intercept"] = u[..., 0]
    return Cumulants(r + design.mT @ u, symmetric(N + design.mT @ (variance_design - 2 * spread))), out


def total_cov(device: Device, cov: Array, errors: Array, filtered: Array) -> tuple[Array, Array]:
    """A smoothed covariance with the diffuse errors added, and whether most of a variance cancelled."""
    cov = symmetric(cov + errors @ errors.mT)
    variances, before = diagonal(cov), diagonal(filtered)
    known = device.xp.abs(variances) <= linalg.rounding(cov.dtype) * before
    if device.may_hold(known):
        cov = cov * ~(known[..., None] | known[..., None, :])
    return cov, (variances < linalg.rounding(cov.dtype) ** 0.45 * before).any(axis=-1)
