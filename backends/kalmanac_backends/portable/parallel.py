"""Filter and smoother as associative scans over time (Sarkka and Garcia-Fernandez 2021).

The depth is logarithmic in T, at the price of about three times the arithmetic and a stack of every
step's matrices. All arrays here have a batch axis and a time axis.
"""

from collections.abc import Callable

from kalmanac_backends import diffuse, linalg
from kalmanac_backends.devices import Device
from kalmanac_backends.linalg import diagonal, join, symmetric
from kalmanac_backends.portable import updates
from kalmanac_backends.portable.ledger import Inputs, Ledger
from kalmanac_backends.portable.outputs import Outputs
from kalmanac_backends.portable.serial import substitute
from kalmanac_backends.portable.steps import Cumulants, smooth_step
from kalmanac_backends.portable.updates import Update
from kalmanac_backends.system import Array, Augmented, Pass, Request

Elements = tuple[Array, ...]
_ALL, _BUT_LAST = slice(None), slice(-1)


def run(inputs: Inputs, request: Request) -> Pass:
    """Filter, and smooth if the request needs it."""
    device, batch = inputs.device, inputs.batch
    elements, failure = _filter_elements(inputs)
    _, columns, cov, _, _ = _scan(device, elements, _chain_filters)
    transition = inputs.at("transition", _BUT_LAST)
    columns = transition @ columns[:, :-1] + inputs.as_columns(inputs.at("state_intercept", _BUT_LAST))
    cov = symmetric(transition @ cov[:, :-1] @ transition.mT + inputs.at("state_cov", _BUT_LAST))
    first_columns, first_cov = inputs.initial_columns(), inputs.system.initial_cov
    predicted = Augmented(_prepend(inputs, first_columns, columns), _prepend(inputs, first_cov, cov))
    update = updates.covariance(device, *predicted, inputs.observation(_ALL))
    weights = update.weights + inputs.zeros(batch, inputs.steps, 1)
    ledger = Ledger(inputs, signed=False)
    rows, failure = update.rows.reshape(batch, inputs.steps * inputs.n, -1), device.xp.maximum(failure, update.failure)
    ledger.add(rows, weights.reshape(batch, -1), update.variances, update.logdet.sum(axis=1), failure.max(axis=1))
    result = ledger.close()
    if request.filtered:
        result.predicted, result.filtered = predicted, Augmented(update.columns, update.spread)
        result.running_evidence = _running_evidence(inputs, update.rows)
    if request.last:
        result.last = Augmented(update.columns[:, -1], update.spread[:, -1])
    if request.backward:
        _smooth(inputs, update, predicted, request, result)
    return result


def _scan(device: Device, elements: Elements, chain: Callable[[Device, Elements, Elements], Elements]) -> Elements:
    """Every prefix under `chain`, by pairing neighbours: linear work and logarithmic depth."""
    steps = elements[0].shape[1]
    if steps == 1:
        return elements

    def part(arrays: Elements, *bounds: int | None) -> Elements:
        return tuple(array[:, slice(*bounds)] for array in arrays)

    odd = _scan(device, chain(device, part(elements, 0, -1, 2), part(elements, 1, None, 2)), chain)
    result = tuple(array.copy() for array in elements)
    for array, values in zip(result, odd, strict=True):
        array[:, 1::2] = values
    if steps > 2:
        even = chain(device, part(odd, (steps - 1) // 2), part(elements, 2, None, 2))
        for array, values in zip(result, even, strict=True):
            array[:, 2::2] = values
    return result


def _prepend(inputs: Inputs, first: Array, others: Array) -> Array:
    result = inputs.zeros(inputs.batch, inputs.steps, *first.shape[1:])
    result[:, 0], result[:, 1:] = first, others
    return result


def _filter_elements(inputs: Inputs) -> tuple[Elements, Array]:
    """Each step given the state before: a_t ~ N(A a_{t-1} + b, C), with likelihood exp(e'a - a'Ja / 2)."""
    device, m = inputs.device, inputs.m
    slope = _prepend(inputs, inputs.zeros(1, m, m), inputs.at("transition", _BUT_LAST))
    offset = _prepend(inputs, inputs.initial_columns(), inputs.as_columns(inputs.at("state_intercept", _BUT_LAST)))
    cov = _prepend(inputs, inputs.system.initial_cov, inputs.at("state_cov", _BUT_LAST))
    observation = inputs.observation(_ALL)
    observation = observation._replace(data=join(device, [inputs.zeros(inputs.n, m), observation.data], -1))
    step = updates.covariance(device, join(device, [slope, offset], -1), cov, observation)
    products = step.rows[..., :m].mT @ step.rows
    elements = (step.columns[..., :m], step.columns[..., m:], step.spread, -products[..., m:], products[..., :m])
    return elements, step.failure


def _chain_filters(device: Device, earlier: Elements, later: Elements) -> Elements:
    (A1, b1, C1, e1, J1), (A2, b2, C2, e2, J2) = earlier, later
    xp = device.xp
    # Pivoting looks at magnitudes, so the states are first brought to comparable units.
    units = xp.where(diagonal(C1) > 0, diagonal(C1), linalg.reciprocal(device, diagonal(J2)))
    units = xp.sqrt(xp.where(units > 0, units, 1))
    ratios = units[..., None] / units[..., None, :]
    damping = xp.linalg.inv((linalg.identity(device, C1.shape[-1], C1) + C1 @ J2) / ratios) * ratios
    forward, back = A2 @ damping, (damping @ A1).mT
    return (
        forward @ A1,
        forward @ (b1 + C1 @ e2) + b2,
        symmetric(forward @ C1 @ A2.mT + C2),
        back @ (e2 - J2 @ b1) + e1,
        symmetric(back @ J2 @ A1 + J1),
    )


def _running_evidence(inputs: Inputs, rows: Array) -> Array:
    def chain(device: Device, earlier: Elements, later: Elements) -> Elements:
        return (device.xp.linalg.qr(join(device, [earlier[0], later[0]], -2), mode="r"),)

    device, width = inputs.device, 1 + inputs.d
    nothing = inputs.zeros(inputs.batch, inputs.steps, width, width)
    if not inputs.d:
        return nothing[..., :0, :]
    rows = join(device, [rows[..., 1:], rows[..., :1]], -1)
    (roots,) = _scan(device, chain(device, (rows,), (nothing,)), chain)
    return diffuse.absorb(device, nothing[..., : inputs.d, :], roots, inputs.zeros(width) + 1)[0]


def _chain_smoothers(device: Device, later: Elements, earlier: Elements) -> Elements:
    """Each step maps r to b + L'r and N to J + L'NL."""
    (L2, b2, J2), (L1, b1, J1) = later, earlier
    return L2 @ L1, b1 + L1.mT @ b2, J1 + L1.mT @ J2 @ L1


def _smooth(inputs: Inputs, update: Update, predicted: Augmented, request: Request, result: Pass) -> None:
    device, transition, gain = inputs.device, inputs.at("transition", _ALL), update.gain()
    effects = diffuse.posterior(device, result.evidence)[:, None] if inputs.d else None
    gain, design = gain._replace(weighted=substitute(gain.weighted, effects)), gain.observation.design
    closed_loop = transition - transition @ gain.gain @ design
    elements = (closed_loop, design.mT @ gain.weighted, design.mT @ gain.precision @ design)
    _, r, N = _scan(device, tuple(array[:, ::-1] for array in elements), _chain_smoothers)
    zeros_like = inputs.device.xp.zeros_like
    later = Cumulants(*(_prepend(inputs, zeros_like(array[:, 0]), array[:, :-1])[:, ::-1] for array in (r, N)))
    wanted = set(request.score) | request.moments
    columns = substitute(update.columns, effects)
    _, parts = smooth_step(device, later, transition, columns, update.spread, gain, wanted)
    outputs = Outputs(inputs, request, result)
    outputs.score(_ALL, parts)
    outputs.state(_ALL, parts["columns"], parts.get("cov"), update.spread)
    outputs.start(Cumulants(r[:, -1], N[:, -1]))
    if request.lag_cov:
        lag = (transition @ update.spread)[:, :-1] - predicted.cov[:, 1:] @ parts["carried"][:, :-1]
        outputs.lag(_ALL, lag, parts["columns"][:, 1:], parts["columns"][:, :-1])
