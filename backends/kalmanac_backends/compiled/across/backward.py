"""The smoother and the score over a block of series. The recursions are those of `compiled.backward`."""

from typing import NamedTuple

from kalmanac_backends.compiled.across.forward import Tape
from kalmanac_backends.compiled.across.staging import FOLD_TIME, Block, clear, require, scatter, stage, transform
from kalmanac_backends.compiled.effects import dot_cells, posterior, substitute_cells
from kalmanac_backends.compiled.folding import unfold
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import any_nonzero, cell, put, where
from kalmanac_backends.compiled.workspace import MOSTLY_CANCELLED
from kalmanac_backends.system import Array, System


class Outputs(NamedTuple):
    """Where the results go, each shaped (B, S, rows, columns). One with S = 0 is not wanted; with S = 1, is summed."""

    mean: Array
    cov: Array
    score: System
    free: Array  # a listing of the rows of state_cov, and one of the columns of transition, whose score is wanted


@routine
def smooth_block(
    system: System, first: int, varies: bool, quiet_from: int, tape: Tape, out: Outputs, block: Block
) -> None:
    """Run back over the tape of the series from `first` on."""
    steps, n, _ = tape.y.shape
    _, _, m, d = system.diffuse.shape
    state, score = block.state, out.score
    per_step = _any_per_step(score)
    posterior(block.effects, block.evidence, m, d)
    clear(state, m, m + 1 + d)
    for t in range(steps - 1, -1, -1):
        width = m + 1 + d if t < quiet_from else m + 1
        if t < quiet_from:
            due = where(cell(block.sums, FOLD_TIME, 0) == float(t + 1), 1.0, 0.0)
            if any_nonzero(due):
                unfold(state, block.folded, block.effects, block.first, block.second, due, m, d)
        if varies:
            stage(system, first, t, False, block)
        if score.state_cov.shape[1]:
            _add_noise_score(block.noise_score, state, out.free, m, width)
        for j in range(m if score.state_intercept.shape[1] else 0):
            put(block.noise_score, j, m, cell(block.noise_score, j, m) + cell(state, j, m))
        for j in range(m if score.transition.shape[1] else 0):
            for c in range(m, width):
                put(block.second, j, c, cell(state, j, c))
        transform(block, block.transposed, block.transposed_cells, False, m, width)
        if len(tape.filtered):
            _use_state(tape.filtered[t * m :], first, t, out, block, m, width)
        for i in range(n - 1, -1, -1):
            _undo_value(tape.gains, t * n + i, i, score.design.shape[1] > 0, block, m, d, width)
        if per_step or t == 0:
            _emit_scores(score, first, t, block, m)
    if score.initial_mean.shape[1]:
        scatter(score.initial_mean, first, 0, state, m, 1.0)
    if score.initial_cov.shape[1]:
        for i in range(m):
            for j in range(m):
                put(block.first, i, j, cell(state, i, j) + dot_cells(state, i, state, j, m, m + 1 + d))
        scatter(score.initial_cov, first, 0, block.first, 0, 0.5)


@inline
def _any_per_step(score: System) -> bool:
    longest = max(score.transition.shape[1], score.state_cov.shape[1], score.state_intercept.shape[1])
    return max(longest, score.design.shape[1], score.obs_cov.shape[1], score.obs_intercept.shape[1]) > 1


@inline
def _weigh(weights: Array, i: int, matrix: Array, c: int, m: int) -> float:
    """weights[i, :m] @ matrix[:, c]."""
    total = 0.0
    for j in range(m):
        total += cell(weights, i, j) * cell(matrix, j, c)
    return total


@inline
def _add_noise_score(total: Array, state: Array, free: Array, m: int, width: int) -> None:
    """total += r r' - N, on and below the diagonal, among the states that free[0] lists."""
    for a in range(cell(free, 0, 0)):
        i = cell(free, 0, a + 1)
        for b in range(a + 1):
            j = cell(free, 0, b + 1)
            put(total, i, j, cell(total, i, j) + (cell(state, i, j) + dot_cells(state, i, state, j, m, width)))


@routine
def _use_state(filtered: Array, first: int, t: int, out: Outputs, block: Block, m: int, width: int) -> None:
    """Smooth the filtered state of step t, for the outputs and for the score of the transition and the design."""
    state, smoothed = block.state, block.smoothed
    wants_all = out.mean.shape[1] + out.cov.shape[1] + out.score.design.shape[1] > 0
    for position in range(m if wants_all else cell(out.free, 1, 0)):
        j = position if wants_all else cell(out.free, 1, position + 1)
        if width > m + 1:
            substitute_cells(filtered, j, block.effects, block.row, m, width)
        for c in range(m, width):
            put(smoothed, j, c, cell(filtered, j, c) + _weigh(filtered, j, state, c, m))
    if out.mean.shape[1]:
        scatter(out.mean, first, t, smoothed, m, 1.0)
    if out.cov.shape[1]:
        for i in range(m):
            for c in range(m):
                put(block.row, 0, c, _weigh(filtered, i, state, c, m))
            for j in range(i + 1):
                cov = cell(filtered, i, j) + dot_cells(block.row, 0, filtered, j, 0, m)
                cov += dot_cells(smoothed, i, smoothed, j, m + 1, width)
                put(smoothed, i, j, cov)
                put(smoothed, j, i, cov)
            require(block.sums, where(cell(smoothed, i, i) < MOSTLY_CANCELLED * cell(filtered, i, i), 0.0, 1.0) > 0.0)
        scatter(out.cov, first, t, smoothed, 0, 1.0)
    for position in range(cell(out.free, 1, 0) if out.score.transition.shape[1] else 0):
        j = cell(out.free, 1, position + 1)
        for i in range(m):  # r E(a)' - N T P
            change = _weigh(filtered, j, block.product, i, m) + dot_cells(block.second, i, smoothed, j, m, width)
            put(block.transition_score, i, j, cell(block.transition_score, i, j) + change)
    for i in range(m if out.score.design.shape[1] else 0):
        for j in range(m):
            put(block.first, i, j, cell(filtered, i, j))


@inline
def _undo_value(gains: Array, place: int, i: int, with_design: bool, block: Block, m: int, d: int, width: int) -> None:
    """Take [-N | r] back through value i, adding up its part of the score."""
    state, design, total, influence = block.state, block.design, block.design_score, block.row
    precision = cell(gains, place, m + 1 + d)
    if width > m + 1:
        substitute_cells(gains, place, block.effects, block.row, m, width)
    for c in range(width):  # [-N k | -u], with k = P z / F and u = v / F - k'r
        weighed = _weigh(gains, place, state, c, m)
        put(influence, 0, c, precision * (weighed + cell(gains, place, c) if c >= m else weighed))
    variance = precision - precision * dot_cells(gains, place, influence, 0, 0, m)  # of u
    for k in range(cell(block.design_cells, i, 0)):
        j = cell(block.design_cells, i, k + 1)
        for c in range(width):
            put(state, j, c, cell(state, j, c) - cell(design, i, j) * cell(influence, 0, c))
    for k in range(cell(block.design_cells, i, 0)):
        j = cell(block.design_cells, i, k + 1)
        for c in range(m):
            along = cell(influence, 0, c) + variance * cell(design, i, c)
            put(state, c, j, cell(state, c, j) - cell(design, i, j) * along)
    put(total, i, m, cell(total, i, m) + (dot_cells(influence, 0, influence, 0, m, width) - variance))
    put(total, i, m + 1, cell(total, i, m + 1) - cell(influence, 0, m))
    if with_design:
        _add_design_score(gains, place, i, precision, block, m, width)


@routine
def _add_design_score(gains: Array, place: int, i: int, precision: float, block: Block, m: int, width: int) -> None:
    """E(u a') = E(u) E(a)' - k' + k'N P, with P as value i left it. `block.first` holds it, then the one before."""
    cov, influence = block.first, block.row
    for j in range(m):
        change = precision * cell(gains, place, j) + _weigh(influence, 0, cov, j, m)
        change += dot_cells(influence, 0, block.smoothed, j, m, width)
        put(block.design_score, i, j, cell(block.design_score, i, j) - change)
    for j in range(m):
        for c in range(m):
            put(cov, j, c, cell(cov, j, c) + precision * cell(gains, place, j) * cell(gains, place, c))


@routine
def _emit_scores(score: System, first: int, t: int, block: Block, m: int) -> None:
    """Write out the totals that are complete at step t, and start them afresh."""
    for i in range(m):
        for j in range(i):
            put(block.noise_score, j, i, cell(block.noise_score, i, j))
    for array, total, column, factor in (
        (score.transition, block.transition_score, 0, 1.0),
        (score.state_cov, block.noise_score, 0, 0.5),
        (score.state_intercept, block.noise_score, m, 1.0),
        (score.design, block.design_score, 0, 1.0),
        (score.obs_cov, block.design_score, m, 0.5),
        (score.obs_intercept, block.design_score, m + 1, 1.0),
    ):
        if array.shape[1] > 1 or (array.shape[1] and t == 0):
            scatter(array, first, t, total, column, factor)
            for i in range(array.shape[2]):
                for j in range(array.shape[3]):
                    put(total, i, column + j, 0.0)
