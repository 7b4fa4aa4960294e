"""Parametric and innovations bootstraps."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.checks import normal_quantile
from kalmanac.base.errors import KalmanacWarning, ModelError
from kalmanac.base.seeds import generator
from kalmanac.base.tasks import run_tasks
from kalmanac.estimation.loop import maximise
from kalmanac.estimation.mapping import Start

if TYPE_CHECKING:
    from kalmanac.estimation.problem import Problem
    from kalmanac.results.posterior import Posterior


@dataclass(frozen=True)
class Bootstrap:
    """Refits to resampled data. Those that did not converge are left out of every summary.

    Attributes
    ----------
    params : DataFrame
        A row of estimates per replicate.
    converged : Series
    aic : float
        Cavanaugh and Shumway's (1997) AICb, whose penalty is measured instead of counted.
    """

    params: pd.DataFrame
    converged: pd.Series
    aic: float

    def std_errors(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        return self.params[self.converged].std().rename("se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals."""
        normal_quantile(level)
        ends = self.params[self.converged].quantile([0.5 - level / 2, 0.5 + level / 2])
        return ends.set_axis(["lower", "upper"]).T


def bootstrap(
    posterior: "Posterior", scale: np.ndarray, replicates: int, seed: int, kind: str, client: Any
) -> Bootstrap:
    """Replicate i depends on the seed and on i alone."""
    if kind not in ("parametric", "innovations"):
        raise ModelError(f"Unknown kind of bootstrap {kind!r}: choose 'parametric' or 'innovations'.")
    problem, size = posterior.problem, 4 * posterior.problem.chunk
    chunks = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]
    done = dict(run_tasks(partial(_refit, problem, posterior.params, scale, seed, kind), chunks, client))
    params, converged, on_data = (np.concatenate(parts) for parts in zip(*(done[i] for i in sorted(done)), strict=True))
    if not converged.all():
        warnings.warn(f"{(~converged).sum()} of {replicates} bootstrap fits did not converge.", KalmanacWarning, 3)
    index = pd.RangeIndex(replicates, name="replicate")
    penalty = 4 * np.mean(posterior.loglik - on_data[converged]) if converged.any() else np.nan
    table = pd.DataFrame(params, index, pd.Index(problem.space.names, name="parameter"))
    return Bootstrap(table, pd.Series(converged, index, name="converged"), float(penalty - 2 * posterior.loglik))


def _refit(
    problem: "Problem", params: np.ndarray, scale: np.ndarray, seed: int, kind: str, numbers: range
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates from some replicates, whether they converged, and their likelihood on the real data."""
    estimates = []
    for replica in problem.posterior(params, np.nan).replicas([generator(seed, i) for i in numbers], kind):
        replica.settings = replace(replica.settings, method="lbfgs", restarts=0, max_iter=None, tol=None)
        start = Start(np.tile(params, (replica.size, 1, 1)), np.tile(scale, (replica.size, 1)))
        estimates.append(maximise(replica, start))
    found = np.concatenate([estimate.params for estimate in estimates])
    with np.errstate(all="ignore"):
        on_data = problem.exact().evaluate(found, np.zeros(len(found), int), gradient=False).loglik
    return found, np.concatenate([estimate.converged for estimate in estimates]), on_data
