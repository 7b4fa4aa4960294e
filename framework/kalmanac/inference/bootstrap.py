"""Parametric and innovations bootstraps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, generator, results_in_order, tail_shares, warn
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import Conditional, Objective
from kalmanac.estimation.maximise import maximise
from kalmanac.inference.residuals import resample_innovations
from kalmanac.inference.simulation import simulate_data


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
        """The standard deviation of each parameter over the replicates.

        Returns
        -------
        pandas.Series
        """
        return self.params[self.converged].std().rename("se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per parameter: `lower` and `upper`.
        """
        return self.params[self.converged].quantile(tail_shares(level)).set_axis(["lower", "upper"]).T


def bootstrap(
    conditional: Conditional, scale: np.ndarray, replicates: int, seed: int, kind: str, client: Any
) -> Bootstrap:
    """Replicate i depends on the seed and on i alone. `scale` is (1, p)."""
    objective, size = conditional.objective, 4 * conditional.objective.searches_per_task
    if kind not in ("parametric", "innovations"):
        raise ModelError(f"Unknown kind of bootstrap {kind!r}: choose 'parametric' or 'innovations'.")
    if kind == "innovations" and (objective.model.observed.is_reduced or not objective.exact):
        raise ModelError("A field, or a model with a family, has no innovations to resample; use kind='parametric'.")
    chunks = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]
    done = results_in_order(partial(_refit, objective, conditional.params, scale, seed, kind), chunks, client)
    params, converged, on_data = map(np.concatenate, zip(*done, strict=True))
    if not converged.all():
        warn(f"{(~converged).sum()} of {replicates} bootstrap fits did not converge.")
    index = pd.RangeIndex(replicates, name="replicate")
    penalty = 4 * np.mean(conditional.loglik - on_data[converged]) if converged.any() else np.nan
    table = pd.DataFrame(params, index, pd.Index(objective.model.space.names, name="parameter"))
    return Bootstrap(table, pd.Series(converged, index, name="converged"), float(penalty - 2 * conditional.loglik))


def _refit(
    objective: Objective, params: np.ndarray, scale: np.ndarray, seed: int, kind: str, numbers: range
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates from some replicates, whether they converged, and their likelihood on the real data."""
    model, conditional, rngs = objective.model, objective.condition(params), [generator(seed, i) for i in numbers]
    if kind == "parametric":
        copies = [simulate_data(conditional, rng)[0] for rng in rngs]
    else:
        copies = [replace(model.observed.rows, y=resample_innovations(conditional.source, rng)) for rng in rngs]
    options, estimates = replace(model.options, method="lbfgs", restarts=0, max_iter=None, tol=None), []
    for data in model.observed.batched(copies):
        resampled = objective.with_data(data, options=options, pooled=model.replicates > 1)
        count = resampled.model.n_datasets
        start = Start(np.tile(params, (count, 1, 1)), np.tile(scale, (count, 1)))
        estimates.append(maximise(resampled, start, explores=False))
    found = np.concatenate([estimate.params for estimate in estimates])
    with np.errstate(all="ignore"):
        on_data = objective.evaluate(found, np.zeros(len(found), int), gradient=False).loglik
    return found, np.array([status.converged for estimate in estimates for status in estimate.status]), on_data
