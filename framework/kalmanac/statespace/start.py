"""The automatic start: stationary where the transition is stable, diffuse elsewhere."""

import numpy as np

from kalmanac.statespace.arrays import diffuse_columns
from kalmanac_backends import System, diagonal, stationary, symmetric

_UNIT_ROOT = 1 - 1e-10
_EPS = np.finfo(float).eps


def unstable_states(transition: np.ndarray) -> np.ndarray:
    """(B, m): the strongly connected blocks with a unit or explosive root, and the states that they drive."""
    m = transition.shape[-1]
    reach = (transition != 0) | np.eye(m, dtype=bool)
    for _ in range(m.bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    together = reach & reach.mT
    unstable = np.abs(diagonal(transition)) >= _UNIT_ROOT
    for block in np.unique(together[together.sum(axis=-1) > 1], axis=0):
        rows = np.flatnonzero((together[:, block.argmax()] == block).all(axis=-1))
        roots = np.linalg.eigvals(transition[np.ix_(rows, block, block)])
        unstable[np.ix_(rows, block)] = np.abs(roots).max(axis=-1, keepdims=True) >= _UNIT_ROOT
    return (reach & unstable[:, None, :]).any(axis=-1)


def stationary_cov(transition: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Solve P = T P T' + Q for stacks, doubling the number of terms of its series; NaN if that diverges."""
    is_small = noise.ndim == 3 and noise.shape[-1] <= stationary.MOST_STATES
    cov, added = (stationary.sum_series if is_small else _sum_series)(transition, noise)
    settled = (np.abs(added) <= _EPS * np.abs(cov)).all(axis=(-2, -1)) & np.isfinite(cov).all(axis=(-2, -1))
    return np.where(settled[..., None, None], symmetric(cov), np.nan)


@np.errstate(all="ignore")
def _sum_series(transition: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cov, power = noise, transition
    for _ in range(stationary.DOUBLINGS):
        added = power @ cov @ power.mT
        cov, power = cov + added, power @ power
        if not (np.abs(added) > _EPS**2 * np.abs(cov)).any():
            break
    return cov, added


def stationary_cov_adjoint(
    transition: np.ndarray, cov: np.ndarray, cov_score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a gradient for the stationary covariance back to the transition and the noise."""
    noise_score = stationary_cov(transition.mT, cov_score)
    return 2 * noise_score @ transition @ cov, noise_score


def start_automatically(system: System) -> System:
    """Replace the initial state by the one that the arrays of the first step imply."""
    system = system._replace(diffuse=diffuse_columns(unstable_states(system.transition[:, 0])))
    stable, block, transition = _stable_part(system)
    intercept = stable * system.state_intercept[:, 0]
    mean = np.linalg.solve(np.eye(stable.shape[1]) - transition, intercept[..., None])[..., 0]
    return system._replace(initial_mean=mean, initial_cov=stationary_cov(transition, block * system.state_cov[:, 0]))


def automatic_start_adjoint(system: System, score: dict[str, np.ndarray]) -> None:
    """Add to `score` what the arrays of the first step contribute through the automatic start."""
    stable, block, transition = _stable_part(system)
    by_transition, by_noise = stationary_cov_adjoint(transition, system.initial_cov, block * score["initial_cov"])
    by_intercept = np.linalg.solve(np.eye(stable.shape[1]) - transition.mT, (stable * score["initial_mean"])[..., None])
    score["transition"][:, 0] += by_transition + by_intercept * system.initial_mean[:, None, :]
    score["state_cov"][:, 0] += by_noise
    score["state_intercept"][:, 0] += by_intercept[..., 0]


def _stable_part(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    stable = ~system.diffuse.any(axis=-1)
    block = stable[:, :, None] & stable[:, None, :]
    return stable, block, block * system.transition[:, 0]
