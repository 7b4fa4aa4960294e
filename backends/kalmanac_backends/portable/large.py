"""The covariance form for one large state on a GPU, in as few launches as it can be had.

Its arrays are plain matrices, which the libraries take transposed without a copy. Every value has noise of its own, so
no variance can vanish, and the loop needs no test. It keeps a few vectors, which the host checks and sums at the end.
"""

from functools import partial

import numpy as np

from kalmanac_backends import diffuse, linalg
from kalmanac_backends.devices import HOST
from kalmanac_backends.linalg import diagonal, symmetric
from kalmanac_backends.portable.ledger import Inputs, Ledger
from kalmanac_backends.portable.outputs import Outputs
from kalmanac_backends.portable.serial import Step, smooth
from kalmanac_backends.portable.updates import Gain, Observation
from kalmanac_backends.system import Array, Augmented, Failure, Pass, Request, System, map_passes

FEWEST_STATES = 33


def supports(system: System, request: Request) -> bool:
    """Whether the kernel can run this pass."""
    has_noise = system.diagonal_noise and (system.obs_cov > 0).all() and (diagonal(system.state_cov) > 0).all()
    return bool(has_noise and system.design.shape[3] >= FEWEST_STATES and not request.filtered)


def run(inputs: Inputs, request: Request) -> Pass:
    """Filter a batch of one, and smooth it if the request needs that."""
    device, steps, n = inputs.device, inputs.steps, inputs.n
    all_seen, all_noise, all_data = (array[0] for array in inputs.values())
    intercepts = inputs.as_columns(inputs.system.state_intercept)[0]
    columns, cov = inputs.initial_columns()[0], inputs.system.initial_cov[0]
    all_rows, variances, rebuilt, pivots = (
        inputs.zeros(steps, n, 1 + inputs.d),
        *(inputs.zeros(steps, n) for _ in range(3)),
    )
    tape = []
    for t in range(steps):
        if t:
            transition = inputs.at("transition", t - 1)[0]
            columns = transition @ columns + intercepts[min(t, len(intercepts)) - 1]
            cov = symmetric(transition @ cov @ transition.T + inputs.at("state_cov", t - 1)[0])
        design, noise = inputs.at("design", t)[0] * all_seen[t, :, None], all_noise[t]
        cross = design @ cov
        total = cross @ design.T
        on_diagonal = total.reshape(-1)[:: n + 1]
        on_diagonal += noise
        lower = device.cholesky(total)
        whitener = device.invert_lower(lower)
        factor, rows = whitener @ cross, whitener @ (all_data[t] - design @ columns)
        gain, columns, cov = factor.T @ whitener, columns + factor.T @ rows, cov - factor.T @ factor
        cov = symmetric(cov - gain @ (design @ cov - noise[:, None] * gain.T))  # Joseph's form
        all_rows[t], variances[t], rebuilt[t], pivots[t] = (
            rows,
            on_diagonal,
            (lower * lower).sum(axis=-1),
            diagonal(lower),
        )
        if request.backward:
            observation = Observation(design, noise, True, all_data[t], all_seen[t])
            tape.append(Step(columns, cov, partial(_gain, observation, whitener, rows, gain)))

    totals = _totals(inputs, *map(device.get, (all_rows, variances, rebuilt, pivots, all_seen)))
    result = map_passes(device.put, totals)
    if request.last:
        result.last = Augmented(columns[None], cov[None])
    if request.backward:
        effects = device.put(diffuse.posterior(HOST, totals.evidence)[0]) if inputs.d else None
        smooth(
            inputs,
            reversed(tape),
            effects,
            request.moments | set(request.score),
            Outputs(inputs, request, result),
            is_lone=True,
        )
    return result


def _gain(observation: Observation, whitener: Array, rows: Array, gain: Array) -> Gain:
    return Gain(observation, whitener.T @ rows, gain, whitener.T @ whitener)


def _totals(inputs: Inputs, rows: Array, variances: Array, rebuilt: Array, pivots: Array, seen: Array) -> Pass:
    """On the host, from arrays with a row for each step."""
    is_valid = linalg.is_factor(HOST, variances, rebuilt, pivots).all()
    ledger, squared = Ledger(inputs.sizes_on(HOST), signed=False), np.where(is_valid, pivots**2, 1.0)
    logdet, failure = np.log(squared).sum(dtype=float), np.array([0 if is_valid else int(Failure.SINGULAR)])
    rows = np.where(is_valid, rows, 0.0).reshape(1, -1, rows.shape[-1])
    ledger.add(rows, seen.reshape(1, -1), (squared * seen)[None], logdet, failure)
    return ledger.close()
