"""The smoother over one series, and with it the score (Durbin and Koopman 2012, sections 4.4 and 6.4).

`work.state` holds [-N | r]. Once the diffuse effects are substituted, every quantity has a column for
its posterior mean and one for each of its errors, so the expectation of a product is a sum over columns.
"""

from typing import NamedTuple

from kalmanac_backends.compiled.effects import posterior, substitute
from kalmanac_backends.compiled.forward import CANCELLATION, Tape
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, put, splice, spread, store
from kalmanac_backends.compiled.rows import (
    add_column_products,
    add_outer,
    clear,
    copy,
    dot,
    multiply,
    symmetrise,
    weigh,
)
from kalmanac_backends.compiled.workspace import (
    ROUNDING,
    Sizes,
    Work,
    observations_differ,
    stage_observations,
    stage_state,
    state_equation_varies,
)
from kalmanac_backends.system import Array, System


class Smoothed(NamedTuple):
    """Where the results of one series go. A first axis of length 0 is not wanted; of length 1, is summed."""

    mean: Array  # (T, m)
    cov: Array  # (slots, m, m)
    slots: Array  # (T,), or empty for a slot per step
    lag_cov: Array  # (T - 1, m, m)


@inline
def smooth_series(
    system: System, y: Array, tape: Tape, quiet_from: int, out: Smoothed, score: System, work: Work, size: Sizes
) -> None:
    """Run back over the tape of y (T, n), adding to `out` and `score`."""
    m, d, last = size.m, size.effects, size.steps - 1
    wants_cov = len(out.cov) + len(out.lag_cov) > 0
    wants_state = wants_cov or len(out.mean) + len(score.transition) + len(score.design) > 0
    wants_obs = len(score.design) + len(score.obs_cov) + len(score.obs_intercept) > 0
    obs_per_step = max(len(score.design), len(score.obs_cov)) > 1
    varies = state_equation_varies(system)
    if d:
        posterior(work.effects, tape.evidence, m, d, size.width)
    clear(work.state, m, size.width)
    clear(work.earlier, m, size.width)
    for t in range(last, -1, -1):
        width = size.width if t < quiet_from else m + 1
        filtered, gains, precisions = at(tape.filtered, t), at(tape.gains, t), at(tape.precisions, t)
        if t < quiet_from:
            for j in range(m):
                substitute(filtered, j, work.effects, work.row, m, d)
        if varies:
            stage_state(system, t, False, work, size)
        if len(score.state_cov):
            _add_noise_score(work.noise_score, work.state, work.spare, m, width)
            if len(score.state_cov) > 1 or t == 0:
                _move(at(score.state_cov, t), work.noise_score, 0.5, m, m)
        if len(score.state_intercept):
            for j in range(m):
                at(score.state_intercept, t)[j] += cell(work.state, j, m)
        if len(out.lag_cov):
            multiply(work.first, work.zero, work.transition, filtered, m, m, m)  # T P
            multiply(work.second, work.zero, work.state, work.first, m, m, width)  # [-N T P | r]
        elif len(score.transition):
            copy(work.second, work.state, m, width)

        multiply(work.product, work.zero, work.transposed, work.state, m, width, width)
        if len(score.transition):  # it is r E(a)' - N T P, and summed as its transpose
            multiply(work.transition_score, work.transition_score, filtered, work.product, m, m, m)
        multiply(work.state, work.zero, work.product, work.transition, m, m, width)
        symmetrise(work.state, m)

        if wants_state:
            _smooth_state(filtered, wants_cov, work, m, width)
            _emit_state(t, filtered, out, tape.tally, work, size, width)
        if len(score.transition):
            add_column_products(work.transition_score, work.smoothed, work.second, work.spare, m, m, m, width)
            if len(score.transition) > 1 or t == 0:
                _transpose(work.transition_score, m)
                _move(at(score.transition, t), work.transition_score, 1.0, m, m)
        if len(out.lag_cov):
            if t < last:
                _emit_lag_cov(out.lag_cov[t], work, m, width)
            copy(work.earlier, work.smoothed, m, width)

        values = at(y, t)
        if observations_differ(system, values, work, size):
            if wants_obs and size.correlated and t < last:
                _move_obs_scores(score, t + 1, work, size)
            stage_observations(system, t, values, work, size)
        _undo_observations(gains, precisions, filtered, t < quiet_from, score, work, size, width)
        if len(score.obs_intercept):
            _move_intercept_score(at(score.obs_intercept, t), precisions, work, size)
        if wants_obs and (obs_per_step or t == 0):
            _move_obs_scores(score, t, work, size)
    if len(score.initial_mean):
        for j in range(m):
            score.initial_mean[j] = cell(work.state, j, m)
    if len(score.initial_cov):
        _add_noise_score(work.noise_score, work.state, work.spare, m, size.width)
        _move(score.initial_cov, work.noise_score, 0.5, m, m)


@inline
def _undo_observations(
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
        for c in range(0, width, LANES):
            gain = load(gains, i, c)
            store(work.row, 0, c, splice(gain, zero, m - c))
            store(influence, i, c, precision * (weigh(gains, i, state, m, c) + splice(zero, gain, m - c)))
        variance = precision - precision * dot(work.row, 0, influence, i, m)
        for c in range(0, width, LANES):
            z = load(work.design, i, c)
            along = load(influence, i, c) + variance * z
            for j in range(m):
                change = cell(work.design, i, j) * along + cell(influence, i, j) * z
                store(state, j, c, load(state, j, c) - change)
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
def _add_noise_score(total: Array, state: Array, spare: Array, m: int, width: int) -> None:
    """total += r r' - N."""
    for i in range(m):
        for c in range(0, m, LANES):
            store(total, i, c, load(total, i, c) + load(state, i, c))
    add_column_products(total, state, state, spare, m, m, m, width)


@inline
def _smooth_state(filtered: Array, with_cov: bool, work: Work, m: int, width: int) -> None:
    """smoothed = [P | a] + P [-N P | r], or only the columns of its mean."""
    if with_cov:
        multiply(work.product, work.zero, work.state, filtered, m, m, width)
        multiply(work.smoothed, filtered, filtered, work.product, m, width, width)
        return
    for c in range(m & -LANES, width, LANES):
        for j in range(m):
            store(work.smoothed, j, c, load(filtered, j, c) + weigh(filtered, j, work.state, m, c))


@inline
def _emit_state(t: int, filtered: Array, out: Smoothed, tally: Array, work: Work, size: Sizes, width: int) -> None:
    m, smoothed = size.m, work.smoothed
    if len(out.mean):
        mean = at(out.mean, t)
        for i in range(m):
            mean[i] = cell(smoothed, i, m)
    if not len(out.cov):
        return
    if width > m + 1:
        add_column_products(smoothed, smoothed, smoothed, work.spare, m, m, m + 1, width)
    cov = at(out.cov, out.slots[t] if len(out.slots) else t)
    for i in range(m):
        if cell(smoothed, i, i) < 1e-6 * cell(filtered, i, i):
            tally[CANCELLATION] = 1.0
            if abs(cell(smoothed, i, i)) <= ROUNDING * cell(filtered, i, i):
                for j in range(m):
                    put(smoothed, i, j, 0.0)
                    put(smoothed, j, i, 0.0)
    for i in range(m):
        for j in range(i + 1):
            value = cell(smoothed, i, j) + cell(cov, i, j) if len(out.slots) else cell(smoothed, i, j)
            put(cov, i, j, value)
            put(cov, j, i, value)


@inline
def _emit_lag_cov(lag_cov: Array, work: Work, m: int, width: int) -> None:
    """Cov(a_{t+1}, a_t) = T P - P_{t+1} N T P, from `first` = T P and `second` = -N T P."""
    multiply(work.product, work.noise, work.first, work.transposed, m, m, m)
    multiply(work.first, work.first, work.product, work.second, m, m, m)
    add_column_products(work.first, work.earlier, work.smoothed, work.spare, m, m, m + 1, width)
    for i in range(m):
        for j in range(m):
            put(lag_cov, i, j, cell(work.first, i, j))


@routine
def _move(out: Array, total: Array, factor: float, rows: int, columns: int) -> None:
    """Add factor * total to out, and start the total afresh."""
    for i in range(rows):
        for j in range(columns):
            put(out, i, j, cell(out, i, j) + factor * cell(total, i, j))
            put(total, i, j, 0.0)


@inline
def _move_intercept_score(out: Array, precisions: Array, work: Work, size: Sizes) -> None:
    u = work.intercept_score
    for i in range(size.n - 1, -1, -1):
        u[i] = -cell(work.influence, i, size.m) if precisions[i] != 0.0 else 0.0
        if size.correlated:
            for k in range(i + 1, size.n):
                u[i] -= cell(work.lower, k, i) * u[k]
        out[i] += u[i]


@inline
def _move_obs_scores(score: System, t: int, work: Work, size: Sizes) -> None:
    """Add the totals of the decorrelated values to the score of step t."""
    n = size.n
    if len(score.design):
        if size.correlated:
            _recorrelate(work.design_score, work.lower, n, size.m)
        _move(at(score.design, t), work.design_score, 1.0, n, size.m)
    if len(score.obs_cov):
        if score.obs_cov.shape[2] > 1:
            _complete_obs_score(work.obs_score, work.lower, n, size.correlated)
        _move(at(score.obs_cov, t), work.obs_score, 0.5, n, score.obs_cov.shape[2])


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
        _transpose(total, n)
        _recorrelate(total, lower, n, n)


@routine
def _transpose(matrix: Array, size: int) -> None:
    for i in range(size):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
