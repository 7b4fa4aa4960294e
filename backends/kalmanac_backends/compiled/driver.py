"""Allocate the memory of a compiled pass, and loop over the series of a batch."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numba
import numpy as np

from kalmanac_backends.compiled.backward import smooth_span
from kalmanac_backends.compiled.backward_states import Smoothed
from kalmanac_backends.compiled.forward import (
    CANCELLATION,
    COUNT,
    FAILURE,
    LOGDET,
    NEGATIVES,
    NO_FAILURE,
    SQUARES,
    TALLY,
    Tape,
    filter_span,
    finish_filter,
    start_filter,
)
from kalmanac_backends.compiled.jit import EntryPoint, inline, reads, routine, writes
from kalmanac_backends.compiled.lanes import at
from kalmanac_backends.compiled.memory import aligned, scratch
from kalmanac_backends.compiled.rows import clear, copy, copy_cells
from kalmanac_backends.compiled.workspace import Sizes, carve, scratch_shapes
from kalmanac_backends.system import DIFFERENTIABLE, Array, Augmented, Pass, Request, System

_TAPE_BYTES = 2**27
_NO_SLOTS = np.empty(0, np.int64)
_AXES = System(4, 4, 4, 4, 3, 3, 2, 3, 3)
_UNWANTED = {axes: np.empty((1,) + (0,) * (axes - 1)) for axes in (2, 3, 4)}
_NO_SCORES = {name: _UNWANTED[axes] for name, axes in zip(DIFFERENTIABLE, _AXES, strict=False)}


def run(system: System, y: Array, request: Request) -> Pass:
    """One pass over y (N or 1, T, n); `system` holds contiguous float64 arrays."""
    _, steps, n = y.shape
    _, m, d = system.diffuse.shape
    batch = max(system.batch, len(y))
    diagonal = system.diagonal_noise
    *shapes, integer_shape = scratch_shapes(n, m, d, not diagonal)
    width, backward = shapes[0][1], request.backward

    # The tape of states is returned if it was asked for; otherwise all series reuse one.
    kept = batch if request.filtered or request.last else 1
    needs_states = request.filtered or request.last or request.smooths_states
    span = steps
    if backward and not (request.filtered or request.last):
        span = min(steps, max(_TAPE_BYTES // (8 * width * (m * needs_states + n)), math.isqrt(steps) + 1))
    history, spans = span if backward or request.filtered else 1, -(-steps // span)
    sets = min(spans, 2)  # the smoother has scratch of its own if the filter must run again
    wide, square, narrow, filtered, gains, precisions, folded, checkpoints = (aligned if request.filtered else scratch)(
        *[(sets, *shape) for shape in shapes], (kept, history * needs_states, m, width), (history, n, width),
        (history, n), (m, d), (spans - 1, m + d + 1, max(width, TALLY)),
    )  # fmt: skip
    predicted = np.empty_like(filtered) if request.filtered else _UNWANTED[4]
    running = np.empty((batch, steps, d, d + 1)) if request.filtered else _UNWANTED[4]
    evidence, tally = np.zeros((batch, d, d + 1)), np.zeros((batch, TALLY))
    min_innovation_var = np.empty((batch, n))

    slots = _NO_SLOTS if request.cov_slots is None else request.cov_slots
    mean = np.empty((batch, steps, m)) if request.mean else None
    cov = None
    if request.cov:
        cov = np.zeros((batch, slots.max() + 1, m, m)) if len(slots) else np.empty((batch, steps, m, m))
    lag_cov = np.empty((batch, steps - 1, m, m)) if request.lag_cov else None
    score = {name: np.zeros(request.score_shape(system, name, batch, steps)) for name in request.score}
    scores = list((_NO_SCORES | score).values())
    if diagonal:
        system = system._replace(obs_cov=system.obs_cov[..., None])
        if "obs_cov" in score:
            scores[3] = scores[3][..., None]

    _kernel(
        *system, y, request.signed, backward, span, wide, square, narrow, np.zeros((sets, *integer_shape), np.int64),
        checkpoints, predicted, filtered, running, gains, precisions, folded, evidence, min_innovation_var,
        tally, _UNWANTED[3] if mean is None else mean, _or_unwanted(cov), slots, _or_unwanted(lag_cov),
        free_listing(request, m), *scores,
    )  # fmt: skip

    sums = tally.T
    result = Pass(
        sums[FAILURE].astype(int), sums[COUNT], sums[LOGDET], sums[SQUARES], min_innovation_var, evidence,
        sums[NEGATIVES], mean=mean, cov=cov, lag_cov=lag_cov, cancellation=sums[CANCELLATION] > 0, score=score,
    )  # fmt: skip
    if request.filtered:
        result.predicted, result.filtered = (_split(tape, m, 1 + d) for tape in (predicted, filtered))
        result.running_evidence = running
    if request.last:
        result.last = _split(filtered[:, -1].copy(), m, 1 + d)
    return result


def free_listing(request: Request, m: int) -> Array:
    """`Request.free` as two rows of a listing."""
    return _listing(m, *(request.free or [range(m)] * 2)[:2])


@lru_cache(64)
def _listing(m: int, *rows: Sequence[int]) -> Array:
    return np.array([[len(states), *states] + [0] * (m - len(states)) for states in rows], np.int64)


def _or_unwanted(array: Array | None) -> Array:
    return _UNWANTED[4] if array is None else array


def _split(rows: Array, m: int, columns: int) -> Augmented:
    cov = rows[..., :m]
    return Augmented(rows[..., m : m + columns], 0.5 * (cov + cov.mT))


@inline
def _of_series(arrays: System, s: int) -> System:
    return System(
        at(arrays[0], s), at(arrays[1], s), at(arrays[2], s), at(arrays[3], s), at(arrays[4], s),
        at(arrays[5], s), at(arrays[6], s), at(arrays[7], s), at(arrays[8], s),
    )  # fmt: skip


@routine
def _is_correlated(obs_cov: Array) -> bool:
    for t in range(obs_cov.shape[0]):
        for i in range(obs_cov.shape[2]):
            for j in range(i):
                if obs_cov[t, i, j] != 0.0:
                    return True
    return False


@routine
def _fill(matrix: Array, value: float) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = value


@inline
def _save(checkpoint: Array, state: Array, tape: Tape, size: Sizes) -> None:
    """The rows of a checkpoint are the state, the evidence and the tally."""
    copy(checkpoint, state, size.m, size.width)
    copy_cells(checkpoint[size.m :], tape.evidence)
    for entry in range(TALLY):
        checkpoint[-1, entry] = tape.tally[entry]


@inline
def _resume(checkpoint: Array, state: Array, tape: Tape, size: Sizes) -> Tape:
    """A tape whose sums are the checkpoint's own, so that the results stay as they are."""
    copy(state, checkpoint, size.m, size.width)
    return Tape(
        tape.predicted, tape.filtered, tape.running_evidence, tape.gains, tape.precisions, tape.folded,
        checkpoint[size.m :], tape.min_innovation_var, checkpoint[-1],
    )  # fmt: skip


def _define(digest: int) -> Callable[..., int]:
    def run_batch(
        transition: Array, state_cov: Array, design: Array, obs_cov: Array, state_intercept: Array,
        obs_intercept: Array, initial_mean: Array, initial_cov: Array, diffuse: Array,
        y: Array, signed: bool, backward: bool, span: int,
        wide: Array, square: Array, narrow: Array, integers: Array, checkpoints: Array,
        predicted: Array, filtered: Array, running: Array, gains: Array, precisions: Array, folded: Array,
        evidence: Array, min_innovation_var: Array, tally: Array,
        mean: Array, cov: Array, slots: Array, lag_cov: Array, free: Array,
        d_transition: Array, d_state_cov: Array, d_design: Array, d_obs_cov: Array,
        d_state_intercept: Array, d_obs_intercept: Array, d_initial_mean: Array, d_initial_cov: Array,
    ) -> int:  # fmt: skip
        systems = System(
            transition, state_cov, design, obs_cov, state_intercept, obs_intercept,
            initial_mean, initial_cov, diffuse,
        )  # fmt: skip
        scores = System(
            d_transition, d_state_cov, d_design, d_obs_cov, d_state_intercept, d_obs_intercept,
            d_initial_mean, d_initial_cov, diffuse,
        )  # fmt: skip
        _, steps, n = y.shape
        _, m, d = diffuse.shape
        ahead = carve(wide[0], square[0], narrow[0], integers[0], n, m, d)
        back = carve(at(wide, 1), at(square, 1), at(narrow, 1), at(integers, 1), n, m, d)
        _fill(min_innovation_var, np.inf)
        for s in range(len(tally)):
            for k in range(len(wide)):
                clear(wide[k], wide.shape[1], wide.shape[2])
                _fill(square[k], 0.0)
                _fill(narrow[k], 0.0)
            system, values = _of_series(systems, s), at(y, s)
            size = Sizes(steps, n, m, d, m + 1 + d, _is_correlated(system.obs_cov), signed)
            tape = Tape(
                at(predicted, s), at(filtered, s), at(running, s), gains, precisions, folded,
                evidence[s], min_innovation_var[s], tally[s],
            )  # fmt: skip
            out = Smoothed(at(mean, s), at(cov, s), slots, at(lag_cov, s), free)
            may_fold = lag_cov.shape[1] == 0  # which needs the errors of the effects on both sides of each step
            start_filter(system, tape.tally, may_fold, ahead.state, size)
            # The tape holds one span. The filter visits the spans in order, and then again on the way back.
            last = len(checkpoints)
            for visit in range(2 * last + 1):
                k, recording = min(visit, 2 * last - visit), tape
                start, stop = k * span, min(steps, (k + 1) * span)
                if visit < last:
                    _save(checkpoints[k], ahead.state, tape, size)
                elif visit > last:
                    recording = _resume(checkpoints[k], ahead.state, tape, size)
                filter_span(system, values, start, stop, recording, ahead, size)
                if visit == last:
                    finish_filter(tape, ahead, size)
                if visit >= last and backward and tape.tally[FAILURE] == NO_FAILURE:
                    smooth_span(system, values, start, stop, tape, out, _of_series(scores, s), back, size)
        return digest

    return run_batch


_kernel = EntryPoint(
    _define,
    *map(reads, _AXES), reads(3), numba.boolean, numba.boolean, numba.int64,
    *map(writes, (3, 3, 3)), writes(3, numba.int64), *map(writes, (3, 4, 4, 4, 3, 2, 2, 3, 2, 2)),
    writes(3), writes(4), reads(1, numba.int64), writes(4), writes(2, numba.int64), *map(writes, _AXES[:8]),
)  # fmt: skip
