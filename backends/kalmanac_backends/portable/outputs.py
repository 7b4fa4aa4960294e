"""Collect what the steps of a portable smoother produce."""

from kalmanac_backends.portable.ledger import Inputs
from kalmanac_backends.portable.steps import Cumulants, total_cov
from kalmanac_backends.system import TIMED, Array, Pass, Request


class Outputs:
    """Fills a `Pass` on the device. `t` is one step, or a slice whose values have a time axis."""

    def __init__(self, inputs: Inputs, request: Request, result: Pass) -> None:
        self._inputs, self._request, self._result = inputs, request, result
        batch, steps, m = inputs.batch, inputs.steps, inputs.m
        if request.mean:
            result.mean = inputs.zeros(batch, steps, m)
        if request.cov:
            slots = steps if request.cov_slots is None else int(request.cov_slots.max()) + 1
            result.cov = inputs.zeros(batch, slots, m, m)
        if request.lag_cov:
            result.lag_cov = inputs.zeros(batch, steps - 1, m, m)
        result.cancellation = inputs.zeros(batch) != 0
        for name in request.score:
            result.score[name] = inputs.zeros(*request.score_shape(inputs.system, name, batch, steps))

    def state(self, t: int | slice, columns: Array, cov: Array | None, filtered: Array) -> None:
        """A smoothed state, whose `cov` is conditional on the diffuse effects."""
        result, slots = self._result, self._request.cov_slots
        if result.mean is not None:
            result.mean[:, t] = columns[..., 0]
        if result.cov is None:
            return
        cov, cancellation = total_cov(self._inputs.device, cov, columns[..., 1:], filtered)
        result.cancellation = result.cancellation | (cancellation if isinstance(t, int) else cancellation.any(axis=-1))
        if slots is None:
            result.cov[:, t] = cov
        elif isinstance(t, int):
            result.cov[:, int(slots[t])] += cov
        else:
            for step, slot in enumerate(slots):
                result.cov[:, int(slot)] += cov[:, step]

    def lag(self, t: int | slice, cov: Array, later: Array, earlier: Array) -> None:
        """Cov(a_{t+1}, a_t) given the effects, with the smoothed columns of both states."""
        assert self._result.lag_cov is not None
        self._result.lag_cov[:, t] = cov + later[..., 1:] @ earlier[..., 1:].mT

    def score(self, t: int | slice, parts: dict[str, Array]) -> None:
        """The gradients of a step."""
        for name, total in self._result.score.items():
            if name not in TIMED:
                continue
            if total.shape[1] > 1:
                total[:, t] = parts[name]
            else:
                total[:, 0] += parts[name] if isinstance(t, int) else parts[name].sum(axis=1)

    def start(self, first: Cumulants) -> None:
        """The gradients for the initial state."""
        score = self._result.score
        if "initial_mean" in score:
            score["initial_mean"] += first.r[..., 0]
        if "initial_cov" in score:
            score["initial_cov"] += first.noise_score()
