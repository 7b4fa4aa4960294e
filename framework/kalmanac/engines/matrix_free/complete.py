"""The likelihood of complete frames and its score, in closed form."""

from typing import cast

import numpy as np

from kalmanac.engines.bound import BoundModel
from kalmanac.engines.matrix_free.filter import WaveFilter
from kalmanac.engines.matrix_free.operators import HasOperators
from kalmanac.engines.sites import NormalAtSites
from kalmanac.spatial.reduction import Pooled
from kalmanac_backends import LOG_2PI, get_device


class CompleteFrames:
    """Each time has a normal reading of the same precision in every cell, or none. The data stay on the device."""

    def __init__(self, model: BoundModel, weight: float) -> None:
        self._dynamics, self._observed = cast(HasOperators, model.dynamics), cast(NormalAtSites, model.observed)
        self._backend, self._weight, pooled = model.options.backend, weight, cast(Pooled, self._observed.reduced)
        self._seen, device = pooled.seen, get_device(self._backend.name)
        self._count, self._columns = int(self._seen.sum()) * pooled.lattice.size, []
        for column in range(pooled.columns.shape[2]):
            means = np.nan_to_num(pooled.means(column), copy=False)
            first = means[self._seen.argmax(), None]
            is_static = column + 1 < pooled.columns.shape[2] and np.allclose(means[self._seen], first, 0, 1e-12)
            self._columns.append(
                device.to_waves(device.put((first if is_static else means)[:, None], self._backend.dtype))
            )

    def evaluate(self, params: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        """At params (p,)."""
        observed, operators = self._observed, self._dynamics.operators(params)
        noise = observed.noise_var(params[None])[0] / self._weight
        waves = WaveFilter(operators, noise, self._seen, self._backend)
        *regressors, frames = self._columns
        frames = frames + sum(
            float(k) * each for k, each in zip(observed.combination(params[None])[0], regressors, strict=False)
        )
        (rest,), (score,) = observed.remainder(params[None])
        if gradient:
            squares, solved, slopes = waves.solve_with_slopes(frames, with_determinant=True)
            score = score + self._dynamics.pull_back(params, operators, slopes)[0]
            over_time = solved.sum(axis=0)
            products = [float(((over_time if len(each) == 1 else solved) * each).sum()) for each in regressors]
            score[observed.beta] += products @ observed.reduced.triangle
            if observed.noise is not None:
                score[observed.noise] += slopes.by_noise[0] / self._weight
        else:
            squares = waves.squares(waves.innovations(frames))
        deviance = self._count * (LOG_2PI + np.log(self._weight)) + waves.log_determinant() + squares[0]
        return float(rest - 0.5 * deviance), score
