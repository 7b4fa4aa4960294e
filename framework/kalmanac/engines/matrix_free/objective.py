"""The likelihood of a field of pixels: in closed form if the frames are complete, and otherwise sampled."""

from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from kalmanac.base import DataError, results_in_order
from kalmanac.engines.bound import BoundModel
from kalmanac.engines.matrix_free.complete import CompleteFrames
from kalmanac.engines.matrix_free.conditional import PixelConditional
from kalmanac.engines.matrix_free.krylov import MOST_ITERATIONS
from kalmanac.engines.matrix_free.sampled import PartialFrames
from kalmanac.engines.protocols import Conditional, Evaluation, Objective, SampledScore
from kalmanac.engines.sites import AtSites
from kalmanac.spatial.reduction import Pooled

_PILOT_FRAMES, _PILOT_VALUES = 4, 2**17
_LEAST_FOR_TASKS, _MOST_FOR_TASKS = 2**16, 2**23  # values: fewer are not worth a thread, and more need its memory


class PixelObjective:
    """It `HasSampledScore` unless it is `exact`."""

    approximation: Objective | None = None
    searches_per_task = 1

    def __init__(self, model: BoundModel) -> None:
        self.model, self._pooled = model, cast(Pooled, cast(AtSites, model.observed).reduced)
        self.exact = model.observed.family is None and self._pooled.common_weight is not None
        self.relative_error = 4 * float(np.finfo(model.options.backend.dtype).eps) if self.exact else 1e-10

    @cached_property
    def pilot(self) -> Objective | None:
        """The middle frames."""
        steps, length = self._pooled.frames[0], max(_PILOT_FRAMES, _PILOT_VALUES // self._pooled.lattice.size)
        if steps < 3 * length:
            return None
        records = self.model.observed.data.between((steps - length) // 2, (steps + length) // 2)
        if len(records.z) < 0.5 * length / steps * self.model.n_obs[0]:
            return None
        try:
            (pilot := self.with_data(records)).model.observed.check()
        except DataError:  # a covariate, or the field itself, does not vary there
            return None
        return pilot

    def with_data(self, data: Any, **changes: Any) -> Objective:
        return PixelObjective(self.model.with_data(data, **changes))

    def condition(self, params: np.ndarray, loglik: float = np.nan) -> Conditional:
        return PixelConditional(self, params, loglik)

    def evaluate(self, params: np.ndarray, datasets: np.ndarray, gradient: bool = True) -> Evaluation:
        one = partial(self._evaluate, gradient=gradient)
        in_tasks = self.exact and len(params) > 1 and _LEAST_FOR_TASKS <= self._pooled.weights.size <= _MOST_FOR_TASKS
        with self.model.threads():
            values, scores = zip(*(results_in_order(one, params) if in_tasks else map(one, params)), strict=True)
        return Evaluation(
            np.array(values), np.array(scores), np.full(len(params), -1), np.full((len(params), 2), np.nan)
        )

    def explain_failure(self, params: np.ndarray, dataset: int) -> str:
        if self.exact or not np.isfinite(self._partial.mode(params).value):
            return "the filter overflowed: the field grows beyond the range of floating-point numbers"
        return f"the iterative solver did not converge in {MOST_ITERATIONS:,} steps"

    @property
    def linear(self) -> np.ndarray:
        return cast(AtSites, self.model.observed).beta

    @property
    def differenced(self) -> list[int]:
        """A family's own arguments, which do not act through the field."""
        family = self.model.observed.family
        return [] if family is None else list(family.estimated.values())

    def sampled_score(self, params: np.ndarray, previous: SampledScore | None, client: Any) -> SampledScore:
        with self.model.threads():
            return self._partial.score(params, None if previous is None else previous.solved, client)

    def information(self, at: SampledScore, moved: np.ndarray, client: Any) -> np.ndarray:
        with self.model.threads():
            return self._partial.information(at, moved, client)

    def sampled_loglik(self, params: np.ndarray, previous: SampledScore | None, client: Any) -> np.ndarray:
        with self.model.threads():
            return self._partial.loglik(params, None if previous is None else previous.solved, client)

    @np.errstate(all="ignore")
    def _evaluate(self, params: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        if self.exact:
            return self._complete.evaluate(params, gradient)
        score = self._partial.score(params).gradient if gradient else np.zeros(len(params))
        return float(self.sampled_loglik(params, None, None).mean()), score

    @cached_property
    def _complete(self) -> CompleteFrames:
        return CompleteFrames(self.model, cast(float, self._pooled.common_weight))

    @cached_property
    def _partial(self) -> PartialFrames:
        return PartialFrames(self.model)
