"""The smoother over one series, and with it the score (Durbin and Koopman 2012, sections 4.4 and 6.4).

`work.state` holds [-N | r]. Once the diffuse effects are substituted, every quantity has a column for
its posterior mean and one for each of its errors, so the expectation of a product is a sum over columns.
"""

from kalmanac_backends.compiled.backward_states import (
    Smoothed,
    emit_lag_cov,
    emit_state,
    smooth_all,
    smooth_by_copies,
    smooth_rows,
)
from kalmanac_backends.compiled.backward_values import move_intercept_score, move_obs_scores, undo_observations
from kalmanac_backends.compiled.effects import posterior
from kalmanac_backends.compiled.folding import unfold
from kalmanac_backends.compiled.forward import FOLDED, QUIET_FROM, Tape
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, store
from kalmanac_backends.compiled.rows import (
    add_column_products,
    add_row,
    clear,
    copy,
    move,
    multiply,
    transpose,
    weigh_into,
)
from kalmanac_backends.compiled.sparse import SPARSE_STATES, add_listed_products, find_copies
from kalmanac_backends.compiled.workspace import (
    Sizes,
    Work,
    observations_differ,
    stage_observations,
    stage_state,
    state_equation_varies,
    transform,
)
from kalmanac_backends.system import Array, System


@inline
def smooth_span(
    system: System, y: Array, start: int, stop: int, tape: Tape, out: Smoothed, score: System, work: Work, size: Sizes
) -> None:
    """Run back over the tape of some steps of y (T, n), adding to `out` and `score`. Later steps come first."""
    m, d, last, quiet_from = size.m, size.effects, size.steps - 1, int(tape.tally[QUIET_FROM])
    wants_states = len(out.cov) + len(out.lag_cov) + len(out.mean) + len(score.design) > 0
    wants_obs = len(score.design) + len(score.obs_cov) + len(score.obs_intercept) > 0
    obs_per_step = max(len(score.design), len(score.obs_cov)) > 1
    few_columns = _are_few(out.free, 1, m)
    varies = state_equation_varies(system)
    if stop == size.steps:
        posterior(work.effects, tape.evidence, m, d)
        clear(work.state, m, size.width)
        clear(work.earlier, m, size.width)
        stage_state(system, last, True, work, size)
    by_copies = False
    if wants_states and cell(work.structure, 0, 0) and not varies and not len(out.lag_cov):
        find_copies(work.copies, work.transition, work.transition_cells, work.noise, m)
        by_copies = _are_few(work.copies, 0, m)
    for t in range(stop - 1, start - 1, -1):
        diffuse = t < quiet_from
        width = size.width if diffuse else m + 1
        filtered = at(tape.filtered, t - start)
        gains, precisions = at(tape.gains, t - start), at(tape.precisions, t - start)
        if t == quiet_from - 1 and tape.tally[FOLDED]:
            unfold(work.state, tape.folded, work.effects, work.first, work.second, 1.0, m, d)
        if varies:
            stage_state(system, t, False, work, size)
        if len(score.state_cov):
            _add_noise_score(work.noise_score, work.state, out.free, work.spare, m, width)
            if len(score.state_cov) > 1 or t == 0:
                move(at(score.state_cov, t), work.noise_score, 0.5, m, m)
        if len(score.state_intercept):
            for j in range(m):
                at(score.state_intercept, t)[j] += cell(work.state, j, m)
        if len(out.lag_cov):
            multiply(work.first, work.zero, work.transition, filtered, m, m, m)  # T P
            multiply(work.second, work.zero, work.state, work.first, m, m, width)  # [-N T P | r]
        elif len(score.transition):
            for j in range(m):
                for c in range(m & -LANES, width, LANES):
                    store(work.second, j, c, load(work.state, j, c))

        transform(work.zero, work.transposed, work.transition, work.transposed_cells, work, m, width)
        if len(score.transition):  # it is r E(a)' - N T P, and summed as its transpose
            if few_columns:
                _add_rows_of_product(work.transition_score, out.free, filtered, work.product, work.row, m)
            else:
                multiply(work.transition_score, work.transition_score, filtered, work.product, m, m, m)

        if by_copies and t != last and t != quiet_from - 1:
            smooth_by_copies(filtered, len(out.cov) > 0, work, size, width)
        elif wants_states or (len(score.transition) and not few_columns):
            smooth_all(filtered, len(out.cov) > 0, len(out.cov) + len(out.lag_cov) > 0, work, size, width)
        elif len(score.transition):
            smooth_rows(filtered, out.free, 1, False, work, size, width)
        if wants_states:
            emit_state(t, filtered, out, tape.tally, work, m)
        if len(score.transition):
            if few_columns:
                add_listed_products(
                    work.transition_score, work.smoothed, work.second, out.free, 1, work.spare, m, m, width
                )
            else:
                add_column_products(work.transition_score, work.smoothed, work.second, work.spare, m, m, m, width)
            if len(score.transition) > 1 or t == 0:
                transpose(work.transition_score, m)
                move(at(score.transition, t), work.transition_score, 1.0, m, m)
        if len(out.lag_cov) and t < last:
            emit_lag_cov(out.lag_cov[t], work, m, width)
        if len(out.lag_cov) or by_copies:
            copy(work.earlier, work.smoothed, m, width)

        values = at(y, t)
        if t == last or observations_differ(system, values, work, size):
            if wants_obs and size.correlated and t < last:
                move_obs_scores(score, t + 1, work, size)
            stage_observations(system, t, values, work, size)
        undo_observations(gains, precisions, filtered, diffuse, score, work, size, width)
        if len(score.obs_intercept):
            move_intercept_score(at(score.obs_intercept, t), precisions, work, size)
        if wants_obs and (obs_per_step or t == 0):
            move_obs_scores(score, t, work, size)
    if start == 0 and len(score.initial_mean):
        for j in range(m):
            score.initial_mean[j] = cell(work.state, j, m)
    if start == 0 and len(score.initial_cov):
        add_column_products(work.state, work.state, work.state, work.spare, m, m, m, size.width)
        move(score.initial_cov, work.state, 0.5, m, m)


@inline
def _are_few(listing: Array, i: int, m: int) -> bool:
    """Whether row i of a listing names so few states that it pays to take them one by one."""
    return m >= SPARSE_STATES and 4 * cell(listing, i, 0) <= m


@routine
def _add_rows_of_product(total: Array, free: Array, left: Array, right: Array, row: Array, m: int) -> None:
    """total += left @ right, in the rows that free[1] lists."""
    for k in range(cell(free, 1, 0)):
        j = cell(free, 1, k + 1)
        weigh_into(row, 0, left, j, right, m, m)
        add_row(total, j, total, 1.0, row, 0, m)


@inline
def _add_noise_score(total: Array, state: Array, free: Array, spare: Array, m: int, width: int) -> None:
    """total += r r' - N, at least in the rows that free[0] lists."""
    if _are_few(free, 0, m):
        for k in range(cell(free, 0, 0)):
            add_row(total, cell(free, 0, k + 1), total, 1.0, state, cell(free, 0, k + 1), m)
        add_listed_products(total, state, state, free, 0, spare, m, m, width)
        return
    for i in range(m):
        add_row(total, i, total, 1.0, state, i, m)
    add_column_products(total, state, state, spare, m, m, m, width)
