"""Counts that a diffuse state can fit perfectly, such as a season that has only zeros.

The mode then lies at infinity, as for a separated GLM. In that limit those counts have probability one and say
nothing about the others. So the directions that run off are fixed far out, and the others stay diffuse.
"""

import numpy as np
from scipy.linalg import null_space

from kalmanac.families.density import Density
from kalmanac.statespace.moments import open_states
from kalmanac_backends import System

_CERTAIN = 1e-6  # the curvature of a count that has become all but certain
_RANK_TOLERANCE = 1e-9


def with_runaway_states_fixed(
    system: System, density: Density, x: np.ndarray, rows: np.ndarray
) -> tuple[System, np.ndarray]:
    """The system and the (N, T, n) cells that are certain, from a signal x that ran off in these rows."""
    (batch, steps, n), (_, m, d) = x.shape, system.diffuse.shape
    curvature, certain = density.derivatives(x)[1], np.zeros(x.shape, bool)
    paths = open_states(system, np.broadcast_to(np.eye(d), (1, steps, d, d))) if d else None
    if paths is None or curvature.ndim == 4:
        return system, certain
    effects = np.broadcast_to(system.design @ paths, (batch, steps, n, d))  # of each diffuse direction on the signal
    observed = np.broadcast_to(~np.isnan(density.y), x.shape)
    far_out = x + (x - density.guess()) - system.obs_intercept
    mean, diffuse = system.initial_mean + np.zeros((batch, m)), system.diffuse + np.zeros((batch, m, d))
    for row in rows:
        gone = observed[row] & (np.abs(curvature[row]) < _CERTAIN)
        kept, lost = effects[row][observed[row] & ~gone], effects[row][gone]
        if not (len(kept) and len(lost)) or not (running := _only_seen_by(lost, kept)).size:
            continue
        others = null_space(running.T)
        targets = np.column_stack([far_out[row][gone], lost @ others])
        solved = running @ np.linalg.lstsq(lost @ running, targets)[0]
        mean[row] += diffuse[row] @ solved[:, 0]
        others = others - solved[:, 1:]  # so that they cannot bring those cells back; this shear keeps the volume
        diffuse[row] = diffuse[row] @ np.pad(others, ((0, 0), (0, running.shape[1])))
        certain[row] = gone
    return system._replace(initial_mean=mean, diffuse=diffuse), certain


def _only_seen_by(lost: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(d, k) directions that move the rows of `lost` and none of `kept`."""
    sizes = np.linalg.norm(np.vstack([kept, lost]), axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    unseen = null_space(np.linalg.qr(kept / sizes, mode="r"), _RANK_TOLERANCE)
    if not unseen.size:
        return unseen
    _, strengths, directions = np.linalg.svd(lost / sizes @ unseen, full_matrices=False)
    return np.asarray(unseen @ directions[strengths > _RANK_TOLERANCE].T / sizes[:, None])
