"""The smoother's way back through the observed values of one step, and the score of the observation equation."""

from kalmanac_backends.compiled.effects import substitute
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, put, splice, spread, store
from kalmanac_backends.compiled.rows import (
    add_column_products,
    add_outer,
    add_row,
    clear,
    copy,
    dot,
    move,
    transpose,
    weigh,
    weigh_into,
)
from kalmanac_backends.compiled.sparse import is_sparse_row
from kalmanac_backends.compiled.workspace import Sizes, Work
from kalmanac_backends.system import Array, System


@inline
def undo_observations(
    gains: Array, precisions: Array, filtered: Array, diffuse: bool, score: System, work: Work, size: Sizes, width: int
) -> None:
    """Take [-N | r] back through the values of one step, adding up their part of the score."""
    m, state, influence, zero = size.m, work.state, work.influence, spread(0.0)
    full = len(score.obs_cov) > 0 and score.obs_cov.shape[2] > 1
    if len(score.design):
        copy(work.first, filtered, m, m)
    if full:
        clear(work.coupling, m, size.n)
    for i in range(size.n - 1, -1, -1):
        precision = precisions[i]
        if precision == 0.0:
            if full or len(score.design):
                for c in range(0, width, LANES):
                    store(influence, i, c, zero)
            continue
        if diffuse:
            substitute(gains, i, work.effects, work.row, m, size.effects)
        # With k = P z / F: u = v / F - k'r has variance D = 1 / F + k'N k.
        is_large = m > 4 * LANES
        if is_large:
            weigh_into(influence, i, gains, i, state, m, width)
        for c in range(0, width, LANES):
            gain, weighed = load(gains, i, c), load(influence, i, c) if is_large else weigh(gains, i, state, m, c)
            store(work.row, 0, c, splice(gain, zero, m - c))
            store(influence, i, c, precision * (weighed + splice(zero, gain, m - c)))
        variance = precision - precision * dot(work.row, 0, influence, i, m)
        _take_back(i, variance, work, m, width)
        if full:
            _add_noise_covariances(gains, i, precision, variance, work, size)
        elif len(score.obs_cov):
            for k in range(m, width):
                variance -= cell(influence, i, k) ** 2
            put(work.obs_score, i, 0, cell(work.obs_score, i, 0) - variance)
        if len(score.design):  # -Cov(u, a) = -k' + k'N P, with P as value i left it
            for c in range(0, m, LANES):
                change = precision * load(work.row, 0, c) + weigh(influence, i, work.first, m, c)
                store(work.design_score, i, c, load(work.design_score, i, c) - change)
            add_outer(work.first, gains, i, precision, work.row, 0, m, m)
    if full:
        add_column_products(work.obs_score, influence, influence, work.coupling[m:], size.n, size.n, m, width)
    if len(score.design):
        for j in range(m):  # `influence` holds -u
            for c in range(m & -LANES, width, LANES):
                store(work.product, j, c, -1.0 * load(work.smoothed, j, c))
        add_column_products(work.design_score, influence, work.product, work.spare, size.n, m, m, width)


@inline
def _take_back(i: int, variance: float, work: Work, m: int, width: int) -> None:
    """With w the influence of value i, [-N | r] loses z (w + D z)' + w z'."""
    state, design, influence = work.state, work.design, work.influence
    if is_sparse_row(work.design_cells, i, m):
        add_row(work.row, 1, work.zero, variance, design, i, width)
        add_row(work.row, 1, work.row, 1.0, influence, i, width)
        for position in range(cell(work.design_cells, i, 0)):
            j = cell(work.design_cells, i, position + 1)
            add_row(state, j, state, -cell(design, i, j), work.row, 1, width)
            for k in range(m):
                put(state, k, j, cell(state, k, j) - cell(influence, i, k) * cell(design, i, j))
        return
    for c in range(0, width, LANES):
        z = load(design, i, c)
        along = load(influence, i, c) + variance * z
        for j in range(m):
            store(state, j, c, load(state, j, c) - (cell(design, i, j) * along + cell(influence, i, j) * z))


@inline
def _add_noise_covariances(gains: Array, i: int, precision: float, variance: float, work: Work, size: Sizes) -> None:
    """Subtract Cov(u_i, u_j) for j >= i from row i of the score, and carry Cov(r, u) back over value i."""
    m, coupling, zero = size.m, work.coupling, spread(0.0)
    for c in range(i & -LANES, size.n, LANES):
        own = splice(zero, splice(spread(1.0), zero, i + 1 - c), i - c)
        covariance = variance * own - precision * weigh(gains, i, coupling, m, c)
        store(work.obs_score, i, c, load(work.obs_score, i, c) - covariance)
        for j in range(m):
            change = cell(work.design, i, j) * covariance + cell(work.influence, i, j) * own
            store(coupling, j, c, load(coupling, j, c) + change)


@inline
def move_intercept_score(out: Array, precisions: Array, work: Work, size: Sizes) -> None:
    """Add the score of a step's obs_intercept to `out`."""
    u = work.intercept_score
    for i in range(size.n - 1, -1, -1):
        u[i] = -cell(work.influence, i, size.m) if precisions[i] != 0.0 else 0.0
        if size.correlated:
            for k in range(i + 1, size.n):
                u[i] -= cell(work.lower, k, i) * u[k]
        out[i] += u[i]


@inline
def move_obs_scores(score: System, t: int, work: Work, size: Sizes) -> None:
    """Add the totals of the decorrelated values to the score of step t."""
    n = size.n
    if len(score.design):
        if size.correlated:
            _recorrelate(work.design_score, work.lower, n, size.m)
        move(at(score.design, t), work.design_score, 1.0, n, size.m)
    if len(score.obs_cov):
        if score.obs_cov.shape[2] > 1:
            _complete_obs_score(work.obs_score, work.lower, n, size.correlated)
        move(at(score.obs_cov, t), work.obs_score, 0.5, n, score.obs_cov.shape[2])


@routine
def _recorrelate(matrix: Array, lower: Array, n: int, width: int) -> None:
    """matrix = L^-T matrix."""
    for k in range(n - 1, 0, -1):
        add_outer(matrix, lower, k, -1.0, matrix, k, k, width)


@routine
def _complete_obs_score(total: Array, lower: Array, n: int, correlated: bool) -> None:
    """Mirror the upper triangle; under correlated noise, total = L^-T total L^-1."""
    for i in range(n):
        for j in range(i):
            put(total, i, j, cell(total, j, i))
    if correlated:
        _recorrelate(total, lower, n, n)
        transpose(total, n)
        _recorrelate(total, lower, n, n)
