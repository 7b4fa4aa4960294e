"""The time loops of the forms that take one step after another."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from kalmanac_backends import diffuse, linalg
from kalmanac_backends.linalg import diagonal, join, symmetric
from kalmanac_backends.portable import updates
from kalmanac_backends.portable.ledger import Inputs, Ledger
from kalmanac_backends.portable.outputs import Outputs
from kalmanac_backends.portable.steps import Cumulants, RootPrediction, predict_root, smooth_step
from kalmanac_backends.portable.updates import Gain, Update
from kalmanac_backends.system import Array, Augmented, Pass, Request


class Form(NamedTuple):
    """A measurement update, and whether it works on a root of the covariance."""

    update: Callable[..., Update]
    rooted: bool

    def cov(self, spread: Array) -> Array:
        """The covariance that `spread` stands for."""
        return spread @ spread.mT if self.rooted else spread


class Step(NamedTuple):
    """What the smoother needs of one step of a filter."""

    columns: Array
    cov: Array
    gain: Callable[[], Gain]


FORMS = {
    "sequential": Form(updates.sequential, rooted=False),
    "covariance": Form(updates.covariance, rooted=False),
    "information": Form(updates.information, rooted=False),
    "sqrt": Form(updates.sqrt, rooted=True),
    "sqrt_information": Form(updates.sqrt_information, rooted=True),
}


def run(form: Form, inputs: Inputs, request: Request) -> Pass:
    """Filter, and smooth if the request needs it."""
    device, batch, steps, m = inputs.device, inputs.batch, inputs.steps, inputs.m
    width, ledger = 1 + inputs.d, Ledger(inputs, request.signed)
    columns, spread = inputs.initial_columns(), inputs.system.initial_cov
    if form.rooted:
        spread = linalg.root(device, spread)
    if request.filtered:
        shapes = ((batch, steps, m, width), (batch, steps, m, m))
        predicted, filtered = (Augmented(*(inputs.zeros(*shape) for shape in shapes)) for _ in range(2))
        running = inputs.zeros(batch, steps, inputs.d, width)
    tape: list[Update] = []
    predictions: list[RootPrediction] = []
    for t in range(steps):
        update = form.update(device, columns, spread, inputs.observation(t))
        ledger.add_step(update)
        if request.filtered:
            predicted.columns[:, t], predicted.cov[:, t] = columns, form.cov(spread)
            filtered.columns[:, t], filtered.cov[:, t] = update.columns, form.cov(update.spread)
            running[:, t] = ledger.evidence()
        if request.backward:
            tape.append(update)
        if t == steps - 1:
            break
        transition = inputs.at("transition", t)
        columns = transition @ update.columns + inputs.as_columns(inputs.at("state_intercept", t))
        if not form.rooted:
            spread = _predict_cov(inputs, t, update.spread)
            continue
        if t == 0 or inputs.system.state_cov.shape[1] > 1:
            noise_root = linalg.root(device, inputs.at("state_cov", t))
        prediction = predict_root(device, update.spread, transition, noise_root)
        spread = prediction.root
        if request.backward:
            predictions.append(prediction)

    result = ledger.close()
    if request.filtered:
        result.predicted, result.filtered, result.running_evidence = predicted, filtered, running
    if request.last:
        everyone = inputs.zeros(batch, 1, 1)
        result.last = Augmented(update.columns + everyone, form.cov(update.spread) + everyone)
    if request.backward:
        outputs = Outputs(inputs, request, result)
        effects = diffuse.posterior(device, result.evidence) if inputs.d else None
        if form.rooted and request.moments:
            _smooth_roots(inputs, tape, predictions, effects, request, outputs)
        if request.score or not form.rooted:
            wanted = set(request.score) | (set() if form.rooted else request.moments)
            smooth(inputs, _handed_over(form, tape), effects, wanted, outputs)
    return result


def substitute(columns: Array, effects: Array | None) -> Array:
    """Put the posterior of the diffuse effects, if there are any, into [mean | responses]."""
    return columns if effects is None else columns @ effects


def _predict_cov(inputs: Inputs, t: int, cov: Array) -> Array:
    transition = inputs.at("transition", t)
    terms = ((transition * transition) @ diagonal(cov)[..., None])[..., 0]
    cov = symmetric(transition @ cov @ transition.mT + inputs.at("state_cov", t))
    return updates.zero_known_states(inputs.device, cov, terms)


def _handed_over(form: Form, tape: list[Update]) -> Iterator[Step]:
    """The steps from the last to the first, each leaving the tape as it goes."""
    while tape:
        update = tape.pop()
        yield Step(update.columns, form.cov(update.spread), update.gain)


def smooth(
    inputs: Inputs,
    backwards: Iterable[Step],
    effects: Array | None,
    wanted: set[str],
    outputs: Outputs,
    is_lone: bool = False,
) -> None:
    """The recursion for r and N, which gives the score and the moments. A lone series' steps have no batch axis."""
    batch = () if is_lone else (1,)
    later = Cumulants(inputs.zeros(*batch, inputs.m, 1 + inputs.d), inputs.zeros(*batch, inputs.m, inputs.m))
    next_columns = None
    for t, step in zip(reversed(range(inputs.steps)), backwards, strict=True):
        transition, gain, cov = inputs.at("transition", t), step.gain(), step.cov
        transition = transition[0] if is_lone else transition
        gain = gain._replace(weighted=substitute(gain.weighted, effects))
        columns = substitute(step.columns, effects)
        later, parts = smooth_step(inputs.device, later, transition, columns, cov, gain, wanted)
        outputs.score(t, parts)
        if wanted & {"mean", "cov"}:
            outputs.state(t, parts["columns"], parts.get("cov"), cov)
        if "lag_cov" in wanted and next_columns is not None:
            lag = transition @ cov - _predict_cov(inputs, t, cov) @ parts["carried"]
            outputs.lag(t, lag, next_columns, parts["columns"])
        next_columns = parts["columns"]
    outputs.start(later)


def _smooth_roots(
    inputs: Inputs,
    tape: list[Update],
    predictions: list[RootPrediction],
    effects: Array | None,
    request: Request,
    outputs: Outputs,
) -> None:
    """Smooth the standardised error of each filtered state. Nothing is subtracted and nothing inverted."""
    device, m = inputs.device, inputs.m
    mean, root = inputs.zeros(1, m, 1 + inputs.d), linalg.identity(device, m, tape[0].spread)
    later = None
    for t in reversed(range(inputs.steps)):
        update = tape[t]
        columns = substitute(update.columns, effects) + update.spread @ mean
        smoothed_root = update.spread @ root
        cov = smoothed_root @ smoothed_root.mT
        outputs.state(t, columns, cov, cov)
        if request.lag_cov and later is not None:
            outputs.lag(t, later[1] @ update.spread.mT, later[0], columns)
        if t:
            prediction = predictions[t - 1]
            mean = prediction.carried @ (substitute(update.shift, effects) + update.rotation @ mean)
            carried = prediction.carried @ (update.rotation @ root)
            later = columns, smoothed_root @ carried.mT
            root = device.xp.linalg.qr(join(device, [carried, prediction.lost], -1).mT, mode="r").mT
