"""The present flow, where it has drifted from the one that suits the whole record, as a storm's does."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from kalmanac.engines.matrix_free.filter import WaveFilter
from kalmanac.engines.matrix_free.mode import Mode
from kalmanac.engines.matrix_free.operators import HasOperators

_LEAST_GAIN = 0.002  # in log-likelihood for each cell of the frame that is held out
_LEAST_TOTAL_GAIN = 10.0


class PresentFlow(NamedTuple):
    """Parameters whose offsets suit the latest frames, and the last field under them."""

    params: np.ndarray
    field: np.ndarray


def present_flow(dynamics: HasOperators, mode: Mode) -> PresentFlow | None:
    """The flow of the latest frames, if that of the frames a step earlier forecasts the last one better than the fit's.

    The change has a normal prior of one cell in root mean square, which holds it where the field shows no movement.
    """
    changes, memory, waves = dynamics.flow_changes, dynamics.flow_memory, mode.completion.waves
    if not len(changes) or waves.steps <= memory or not all(waves.seen[-memory - 1 :]):
        return None
    frames, cells = waves.device.to_waves(mode.filled.frames[-memory - 1 :]), dynamics.lattice.size

    def filter_at(change: np.ndarray, steps: int) -> WaveFilter:
        operators = dynamics.operators(mode.params + change @ changes)._replace(first=mode.operators.first)
        return WaveFilter(operators, waves.noise, [True] * steps, mode.backend)

    def cost(change: np.ndarray, window: slice) -> tuple[float, np.ndarray]:
        moved = filter_at(change, memory)
        squares, _, slopes = moved.solve_with_slopes(frames[window], with_determinant=True)
        slopes = slopes._replace(by_first=np.zeros_like(slopes.by_first))  # which is held
        [gradient] = dynamics.pull_back(mode.params + change @ changes, moved.operators, slopes)
        deviance = squares[0] + moved.log_determinant() + len(change) * change @ change
        return 0.5 * deviance / cells, (len(change) * change - changes @ gradient) / cells

    def likeliest(start: np.ndarray, window: slice) -> np.ndarray:
        options = {"gtol": 1e-3, "ftol": 0.0, "maxiter": 60}
        return np.asarray(minimize(cost, start, (window,), "L-BFGS-B", True, options=options).x)

    def last_frame_loglik(change: np.ndarray) -> float:
        whole = filter_at(change, memory + 1)
        error, weight = waves.get(whole.innovations(frames)[-1]), waves.get(whole.weights[-1])
        return float(0.5 * (np.log(weight) - weight * error**2).sum())

    steady = np.zeros(len(changes))
    earlier = likeliest(steady, slice(None, -1))
    if not last_frame_loglik(earlier) - last_frame_loglik(steady) > max(_LEAST_GAIN * cells, _LEAST_TOTAL_GAIN):
        return None
    change = likeliest(earlier, slice(1, None))
    last = filter_at(change, memory + 1).smooth(frames)[-1]
    return PresentFlow(mode.params + change @ changes, waves.get(waves.device.from_waves(last))[0])
