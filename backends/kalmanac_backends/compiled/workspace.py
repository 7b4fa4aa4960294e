"""The memory of one pass, and the staging of a step's system arrays in it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kalmanac_backends import linalg
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, put
from kalmanac_backends.compiled.rows import multiply, symmetrise
from kalmanac_backends.compiled.sparse import SPARSE_SHARE, SPARSE_STATES, list_nonzero, sandwich
from kalmanac_backends.system import Array, System

ROUNDING = linalg.rounding(np.float64)
"""A difference this small beside its terms is what rounding leaves of zero."""

MOSTLY_CANCELLED = 1e-6
"""A smoothed variance this small beside the filtered one may have left its covariance indefinite."""


class Sizes(NamedTuple):
    """Lengths of the axes. The columns of a state are [covariance (m) | mean | diffuse responses (d)]."""

    steps: int
    n: int
    m: int
    effects: int  # d
    width: int  # m + 1 + d
    correlated: bool
    signed: bool


class Work(NamedTuple):
    """Scratch matrices, each padded to whole lanes."""

    state: Array  # [P | a] going forward, [-N | r] going back
    product: Array
    turned: Array  # its transpose
    zero: Array
    transition: Array
    transposed: Array
    noise: Array  # [state_cov | state_intercept]
    earlier: Array  # forward: an earlier P; back: the smoothed state of the later step
    smoothed: Array
    first: Array
    second: Array
    transition_score: Array
    noise_score: Array
    row: Array  # three single rows
    spare: Array  # (1 + d rows)
    effects: Array  # (d rows) posterior of the diffuse effects
    design: Array  # (n rows) decorrelated
    influence: Array  # (n rows) [-N k | -u] of each value
    design_score: Array  # (n rows)
    values: Array  # (n,) decorrelated data less their intercept
    variance: Array  # (n,) decorrelated noise variances
    seen: Array  # (n,) 1 where observed in the staged step
    lower: Array  # (n, n) unit triangle that decorrelates
    obs_score: Array  # (n, n) or (n, 1)
    intercept_score: Array  # (n,)
    coupling: Array  # (m + 1 + d, n) Cov(r, u), then spare rows
    transition_cells: Array  # listings: see `sparse`
    transposed_cells: Array
    design_cells: Array
    copies: Array  # see `find_copies`
    structure: Array  # one cell: 1 if the staged transition is sparse


@lru_cache(64)
def scratch_shapes(n: int, m: int, effects: int, full: bool) -> tuple[tuple[int, int], ...]:
    """The shapes of the wide, the per-series, the narrow and the integer block that `carve` divides."""
    pad = LANES - 1
    width = (m + 1 + effects + pad) & -LANES
    width |= LANES * (m > 4 * LANES)  # rows that lie a power of two apart would compete for places in the cache
    wide = (13 * m + 2 * LANES + 4 + 2 * effects + 3 * n, width)
    square = (2 * n + m + 1 + effects, (n + pad) & -LANES) if full else (2 * n, 1)
    return wide, square, (4, n), (3 + (2 * m + n) * (m >= SPARSE_STATES), m + 1)


@inline
def carve(wide: Array, square: Array, narrow: Array, integers: Array, n: int, m: int, effects: int) -> Work:
    """Divide zeroed blocks into the scratch matrices."""
    turned, rows = 12 * m + LANES, 13 * m + 2 * LANES
    per_value = rows + 4 + 2 * effects
    return Work(
        wide[:m], wide[11 * m :], wide[turned:], wide[m:], wide[2 * m :], wide[3 * m :], wide[4 * m :],
        wide[5 * m :], wide[6 * m :], wide[7 * m :], wide[8 * m :], wide[9 * m :], wide[10 * m :],
        wide[rows:], wide[rows + 3 :], wide[rows + 4 + effects :],
        wide[per_value:], wide[per_value + n :], wide[per_value + 2 * n :],
        narrow[3], narrow[0], narrow[1], square[:n], square[n:], narrow[2], square[2 * n :],
        integers[3:], integers[3 + m :], integers[3 + 2 * m :], integers[1:], integers,
    )  # fmt: skip


@inline
def state_equation_varies(system: System) -> bool:
    """Whether `stage_state` is needed at every step."""
    return len(system.transition) > 1 or len(system.state_cov) > 1 or len(system.state_intercept) > 1


@inline
def stage_state(system: System, t: int, everything: bool, work: Work, size: Sizes) -> None:
    """Copy the state equation of step t to padded rows: all of it, or what varies in time."""
    m = size.m
    if everything or len(system.transition) > 1:
        transition = at(system.transition, t)
        for i in range(m):
            for j in range(m):
                put(work.transition, i, j, cell(transition, i, j))
                put(work.transposed, j, i, cell(transition, i, j))
        if m >= SPARSE_STATES:
            list_nonzero(work.transposed_cells, work.transposed, m, m)
            put(work.structure, 0, 0, list_nonzero(work.transition_cells, transition, m, m) <= SPARSE_SHARE * m * m)
    if everything or len(system.state_cov) > 1:
        state_cov = at(system.state_cov, t)
        for i in range(m):
            for j in range(m):
                put(work.noise, i, j, cell(state_cov, i, j))
    intercept = at(system.state_intercept, t)
    for i in range(m):
        put(work.noise, i, m, intercept[i])


@inline
def transform(added: Array, matrix: Array, transposed: Array, listing: Array, work: Work, m: int, width: int) -> None:
    """The state [P | a] becomes added + [M P M' | M a], for M the transition or its transpose.

    M [P | a] is left in `work.product`.
    """
    if cell(work.structure, 0, 0):
        sandwich(work.state, added, matrix, listing, work.product, work.turned, m, width)
        return
    multiply(work.product, work.zero, matrix, work.state, m, width, width)
    multiply(work.state, added, work.product, transposed, m, m, width)
    symmetrise(work.state, m)


@inline
def observations_differ(system: System, y: Array, work: Work, size: Sizes) -> bool:
    """Whether the staged design and noise cannot serve the step whose data are y."""
    if len(system.design) > 1 or len(system.obs_cov) > 1:
        return True
    if size.correlated:
        for i in range(size.n):
            if np.isnan(y[i]) == (work.seen[i] == 1.0):
                return True
    return False


@inline
def stage_observations(system: System, t: int, y: Array, work: Work, size: Sizes) -> None:
    """Copy the design and noise of step t, and make the noise of its observed values independent."""
    design, obs_cov = at(system.design, t), at(system.obs_cov, t)
    for i in range(size.n):
        work.variance[i] = cell(obs_cov, i, i if obs_cov.shape[1] > 1 else 0)
        for j in range(size.m):
            put(work.design, i, j, cell(design, i, j))
    if size.correlated:
        _decorrelate(obs_cov, y, work.design, work.variance, work.seen, work.lower, size.m)
    if size.m >= SPARSE_STATES:
        list_nonzero(work.design_cells, work.design, size.n, size.m)


@routine
def _decorrelate(obs_cov: Array, y: Array, design: Array, variance: Array, seen: Array, lower: Array, m: int) -> None:
    """Factor the observed block of obs_cov as L diag(variance) L', and replace the design by L^-1 design."""
    for i in range(len(seen)):
        seen[i] = 0.0 if np.isnan(y[i]) else 1.0
        for k in range(i):
            entry = 0.0
            if seen[i] * seen[k] * variance[k] != 0.0:
                entry = cell(obs_cov, i, k)
                for j in range(k):
                    entry -= cell(lower, i, j) * cell(lower, k, j) * variance[j]
                variance[i] -= entry * entry / variance[k]
                entry /= variance[k]
            put(lower, i, k, entry)
        if variance[i] <= ROUNDING * cell(obs_cov, i, i):
            variance[i] = 0.0
        for j in range(m):
            entry = cell(design, i, j)
            for k in range(i):
                entry -= cell(lower, i, k) * cell(design, k, j)
            put(design, i, j, entry if abs(entry) > ROUNDING * abs(cell(design, i, j)) else 0.0)


@inline
def stage_value(centred: float, i: int, work: Work, size: Sizes) -> float:
    """Decorrelate observed value i, less its intercept, from the values before it."""
    if size.correlated:
        for j in range(i):
            centred -= cell(work.lower, i, j) * work.values[j]
        work.values[i] = centred
    return centred
